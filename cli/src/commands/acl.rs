//! `acl`: reading and changing a node's ACL names.

use clap::{ArgGroup, Args, Subcommand};
use rimlock_client::{AclChange, Client, Error, Stat};
use rimlock_partition_map::{ACL_DIRECTORY, Path};
use serde_json::{Value, json};

use crate::{
    common::Common,
    exit::Result,
    log::say,
    output::{print, print_line, row, table},
};

#[derive(Args, Debug)]
pub struct Acl {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand, Debug)]
enum Action {
    /// Print a node's ACL names
    #[command(after_help = "Example:\n  rimlock acl get /config")]
    Get {
        /// An absolute path
        path: Path,
    },
    /// Change the ACL names of a node, and of the descendants that had its old ones
    ///
    /// Descendants with no name get the new one too, if their names were never set or the directory
    /// has the new name already. The directory changes last, so a run that was cut short can be
    /// repeated.
    #[command(after_help = "Example:\n  rimlock acl set /config --write deployers")]
    Set(Set),
}

#[derive(Args, Debug)]
#[command(group = ArgGroup::new("names").required(true).multiple(true))]
struct Set {
    /// An absolute path
    path: Path,
    /// The file under /acl that lists who may read, or '' for anyone. The file must exist
    #[arg(long, value_name = "NAME", group = "names")]
    read: Option<String>,
    /// The file under /acl that lists who may write and lock, or '' for anyone
    #[arg(long, value_name = "NAME", group = "names")]
    write: Option<String>,
    /// The file under /acl that lists who may change these names, or '' for whoever may both read
    /// and write
    #[arg(long, value_name = "NAME", group = "names")]
    change: Option<String>,
    /// Change only this node. The nodes that are already in a directory keep their names
    #[arg(long)]
    no_recursive: bool,
}

impl Acl {
    pub async fn run(self) -> Result {
        let Self { action, common } = self;
        let act = async |client: &Client| match &action {
            Action::Get { path } => {
                let stat = client.stat(path.as_str()).await?;
                if common.json {
                    print_line(to_json(path, &stat)).await
                } else {
                    print(to_table(path, &stat.acl)).await
                }
            }
            Action::Set(set) => {
                let stat = set.run(client).await?;
                if common.json { print_line(to_json(&set.path, &stat)).await } else { Ok(()) }
            }
        };
        common.run(act).await
    }
}

impl Set {
    async fn run(&self, client: &Client) -> Result<Stat> {
        let mut change = AclChange::new().recursive(!self.no_recursive);
        if let Some(name) = &self.read {
            change = change.read(name);
        }
        if let Some(name) = &self.write {
            change = change.write(name);
        }
        if let Some(name) = &self.change {
            change = change.change(name);
        }
        let path = self.path.as_str();
        let stat = client.set_acl(path, change).await?;
        if stat.is_directory()
            && !self.no_recursive
            && matches!(client.stat(path).await, Err(Error::Denied(_)))
        {
            say(format_args!(
                "you may no longer list {path}, so a node that was created in it at the last moment \
                 may have the old names"
            ));
        }
        Ok(stat)
    }
}

fn to_json(path: &Path, stat: &Stat) -> Value {
    json!({
        "path": path.as_str(),
        "read": stat.acl.read,
        "write": stat.acl.write,
        "change": stat.acl.change,
        "acl_generation": stat.acl_generation,
    })
}

/// Formats a node's ACL names. For a right that has no name, the table says who has that right.
fn to_table(path: &Path, acl: &rimlock_client::Acl) -> String {
    const ANYONE: &str = "(anyone)";
    const ADMINS: &str = "(admins)";
    let among_acl_files = path.as_str().split('/').nth(1) == ACL_DIRECTORY.strip_prefix('/');
    let default_writers = if among_acl_files { ADMINS } else { ANYONE };
    let default_changers = if among_acl_files {
        ADMINS
    } else if acl.read.is_empty() && acl.write.is_empty() {
        ANYONE
    } else {
        "(whoever may read and write)"
    };
    let line = |right: &str, name: &str, default: &str| {
        row![right, if name.is_empty() { default } else { name }]
    };
    table([
        line("read", &acl.read, ANYONE),
        line("write", &acl.write, default_writers),
        line("change", &acl.change, default_changers),
    ])
}

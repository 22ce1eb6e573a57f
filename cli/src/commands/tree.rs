//! `ls` and `rm`, which can walk a tree of nodes. Both read a directory a page at a time, so they
//! work on a directory of any size.

use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use rimlock_client::{Client, DeleteOptions, Entry, Error, ListOptions, Sequencer, Stat};
use rimlock_partition_map::Path;
use serde_json::json;

use crate::{
    common::Common,
    escape::{escape, escape_controls},
    exit::{Failure, Result},
    output::{changed_at, leader_note, print, print_line, stat_json, with_value},
};

/// How many deletions `rm -r` has under way at once.
const DELETES_AT_ONCE: usize = 64;
/// `ls` prints its output whenever this much has gathered.
const PRINT_BYTES: usize = 64 * 1024;

#[derive(Args, Debug)]
pub struct Ls {
    /// A directory, or one file
    #[arg(default_value = "/")]
    path: Path,
    /// Also print each node's kind, lock, size and content generation, and when and by whom it was
    /// last changed
    #[arg(short, long)]
    long: bool,
    /// List all descendants, with their whole paths
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Also print each file's contents, escaped, after a tab. The value of a leader that has gone
    /// is marked
    #[arg(long)]
    values: bool,
    #[command(flatten)]
    common: Common,
}

/// The output of `ls` so far.
#[derive(Default)]
struct Listing {
    /// The text that is yet to be printed.
    text: String,
    /// How many nodes have been listed, with those that have been printed.
    nodes: usize,
}

impl Ls {
    pub async fn run(self) -> Result {
        self.common.run(async |client| self.list(client).await).await
    }

    async fn list(&self, client: &Client) -> Result {
        let mut listing = Listing::default();
        if self.long && !self.common.json {
            listing.text = long_columns(["KIND", "LOCK", "SIZE", "GENERATION", "CHANGED", "BY"]);
            listing.text += if self.values { "NAME\tVALUE\n" } else { "NAME\n" };
        }
        let path = self.path.as_str();
        match self.walk(client, path, &mut listing).await? {
            Ok(()) => {}
            Err(Error::WrongKind(_)) => {
                let file = client.get(path).await?;
                let contents = self.values.then_some(&file.contents[..]);
                self.add(&mut listing, path, path, &file.stat, contents);
            }
            Err(error) => return Err(error.into()),
        }
        if self.common.json {
            listing.text += if listing.nodes == 0 { "[]\n" } else { "]\n" };
        }
        print(listing.text).await
    }

    /// Lists `directory`, and with `-R` its descendants. The inner error says that `directory` is
    /// missing or is a file, which the caller may be able to deal with. The outer error ends the
    /// command.
    async fn walk(
        &self,
        client: &Client,
        directory: &str,
        listing: &mut Listing,
    ) -> Result<Result<(), Error>> {
        let mut options = ListOptions::new().contents(self.values);
        loop {
            let page = match client.read_dir(directory, options.clone()).await {
                Err(error @ (Error::NotFound(_) | Error::WrongKind(_))) => return Ok(Err(error)),
                page => page?,
            };
            for Entry { name, stat, contents, .. } in &page.entries {
                let path = child_path(directory, name);
                let shown = if self.recursive { &path } else { name };
                self.add(listing, &path, shown, stat, contents.as_deref());
                if listing.text.len() >= PRINT_BYTES {
                    print(std::mem::take(&mut listing.text)).await?;
                }
                if self.recursive && stat.is_directory() {
                    // The inner error is ignored, because the directory may have been deleted since
                    // it was listed.
                    let _ = Box::pin(self.walk(client, &path, listing)).await?;
                }
            }
            let Some(last) = page.next else { return Ok(Ok(())) };
            options = options.after(last);
        }
    }

    /// Adds the node at `path` to the listing. Plain output names the node as `shown`.
    fn add(&self, to: &mut Listing, path: &str, shown: &str, stat: &Stat, contents: Option<&[u8]>) {
        to.nodes += 1;
        if self.common.json {
            let mut node = with_value(stat_json(path, stat), contents);
            node["name"] = path.rsplit('/').next().into();
            to.text += &format!("{}{node}", if to.nodes == 1 { '[' } else { ',' });
            return;
        }
        if self.long {
            let kind = if stat.is_directory() { 'd' } else { '-' };
            let ephemeral = if stat.ephemeral { 'e' } else { '-' };
            let lock = stat.lock.map_or("-".into(), |mode| mode.to_string());
            let at = changed_at(stat).unwrap_or("-".into());
            let by = escape_controls(stat.changed_by.as_deref().unwrap_or("-"));
            let generation = stat.content_generation.to_string();
            let kind = format!("{kind}{ephemeral}");
            to.text += &long_columns([&kind, &lock, &stat.size.to_string(), &generation, &at, &by]);
        }
        to.text += shown;
        if let Some(contents) = contents {
            to.text += &format!("\t{}", escape(contents));
        }
        if self.long || self.values {
            to.text += leader_note(stat);
        }
        to.text.push('\n');
    }
}

/// The columns of `ls -l` before the name. Their widths are fixed, since lines are printed before
/// the later ones are known.
fn long_columns([kind, lock, size, generation, at, by]: [&str; 6]) -> String {
    format!("{kind:4} {lock:9} {size:>6} {generation:>10} {at:20} {by:13} ")
}

#[derive(Args, Debug)]
pub struct Rm {
    /// A file or an empty directory
    path: Path,
    /// Delete all descendants too, one node at a time
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Delete only this content generation
    #[arg(long, value_name = "N")]
    if_generation: Option<u64>,
    /// Delete only if this sequencer is valid. That of the node's own exclusive lock lets the node
    /// be deleted while it is locked
    #[arg(long, value_name = "S")]
    sequencer: Option<Sequencer>,
    #[command(flatten)]
    common: Common,
}

impl Rm {
    pub async fn run(self) -> Result {
        if self.path.is_root() {
            return Err(Failure::usage("/ cannot be deleted"));
        }
        self.common.run(async |client| self.delete(client).await).await
    }

    async fn delete(&self, client: &Client) -> Result {
        let path = self.path.as_str();
        let mut options = DeleteOptions::new();
        if let Some(sequencer) = &self.sequencer {
            options = options.sequencer(sequencer.clone());
        }
        let mut deleted = 1;
        if self.recursive && client.stat(path).await?.is_directory() {
            if self.if_generation.is_some() {
                let why = "--if-generation cannot guard a whole tree: use it without -r";
                return Err(Failure::usage(why));
            }
            deleted += delete_descendants(client, path, &options).await?;
        }
        if let Some(generation) = self.if_generation {
            options = options.if_generation(generation);
        }
        client.delete_with(path, options).await?;
        if self.common.json {
            print_line(json!({"path": path, "deleted": deleted})).await?;
        }
        Ok(())
    }
}

/// Deletes every node under `directory`, and returns how many there were. A node that somebody else
/// deletes meanwhile is not counted, and is no error.
async fn delete_descendants(
    client: &Client,
    directory: &str,
    options: &DeleteOptions,
) -> Result<u64, Error> {
    let mut deleted = 0;
    let mut listing = ListOptions::new();
    loop {
        let page = match client.read_dir(directory, listing.clone()).await {
            Err(Error::NotFound(_)) => return Ok(deleted),
            page => page?,
        };
        for entry in page.entries.iter().filter(|entry| entry.stat.is_directory()) {
            deleted +=
                Box::pin(delete_descendants(client, &child_path(directory, &entry.name), options))
                    .await?;
        }
        let delete = async |entry: &Entry| {
            let path = child_path(directory, &entry.name);
            match client.delete_with(&path, options.clone()).await {
                Ok(()) => Ok(1),
                Err(Error::NotFound(_)) => Ok(0),
                Err(error) => Err(error),
            }
        };
        let deletes = stream::iter(&page.entries).map(delete).buffer_unordered(DELETES_AT_ONCE);
        deleted = deletes.try_fold(deleted, async |sum, one| Ok(sum + one)).await?;
        let Some(last) = page.next else { return Ok(deleted) };
        listing = listing.after(last);
    }
}

pub fn child_path(directory: &str, name: &str) -> String {
    format!("{}/{name}", directory.trim_end_matches('/'))
}

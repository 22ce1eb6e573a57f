//! Commands on one node: `put`, `get`, `stat` and `mkdir`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read},
    os::unix::ffi::OsStrExt,
};

use clap::Args;
use rimlock_client::{Client, Create, MAX_FILE_BYTES, PutOptions, Sequencer, SequentialOptions};
use rimlock_partition_map::Path;

use crate::{
    common::Common,
    exit::{Failure, Result},
    log::say,
    output::{
        changed_at, kind, print, print_contents, print_line, row, stat_json, table, with_value,
    },
    values::{PathOrPrefix, check_size},
};

#[derive(Args, Debug)]
pub struct Put {
    /// The file. It is created if it is missing, with its parents
    path: PathOrPrefix,
    /// The contents. Without it, or with -, standard input is read, which may be empty only with -
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Write only over this content generation
    #[arg(long, value_name = "N")]
    if_generation: Option<u64>,
    /// Write only if there is no such file
    #[arg(long, conflicts_with = "if_generation")]
    if_absent: bool,
    /// Create a new file whose path is PATH and then a rising number, and print that path
    #[arg(long, conflicts_with_all = ["if_generation", "if_absent"])]
    sequential: bool,
    /// Write only if this sequencer is valid
    #[arg(long, value_name = "S")]
    sequencer: Option<Sequencer>,
    #[command(flatten)]
    common: Common,
}

impl Put {
    pub async fn run(self) -> Result {
        let contents = self.contents()?;
        check_size(contents.len())?;
        if self.sequential {
            return self
                .common
                .run(async |client| self.put_sequential(client, contents).await)
                .await;
        }
        let mut options = PutOptions::new();
        if self.if_absent {
            options = options.create(Create::Must);
        }
        if let Some(generation) = self.if_generation {
            options = options.if_generation(generation);
        }
        if let Some(sequencer) = self.sequencer {
            options = options.sequencer(sequencer);
        }
        let path = self.path.path.as_str();
        let json = self.common.json;
        let put = async |client: &Client| {
            let stat = client.put_with(path, contents, options).await?;
            if json { print_line(stat_json(path, &stat)).await } else { Ok(()) }
        };
        self.common.run(put).await
    }

    async fn put_sequential(&self, client: &Client, contents: Vec<u8>) -> Result {
        let mut options = SequentialOptions::new();
        if let Some(sequencer) = &self.sequencer {
            options = options.sequencer(sequencer.clone());
        }
        let file = client.put_sequential_with(&self.path.prefix, contents, options).await?;
        if self.common.json {
            return print_line(stat_json(&file.path, &file.stat)).await;
        }
        print_line(file.path).await
    }

    fn contents(&self) -> Result<Vec<u8>> {
        if let Some(value) = self.value.as_ref().filter(|value| *value != "-") {
            return Ok(value.as_bytes().to_vec());
        }
        if io::stdin().is_terminal() {
            say("reading the contents from the terminal: end them with Ctrl-D");
        }
        let mut contents = Vec::new();
        // Reading one byte more than a file holds shows that the input is too large.
        let read = io::stdin().take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut contents);
        read.map_err(|error| Failure::usage(format!("cannot read standard input: {error}")))?;
        // A pipeline whose first command failed must not wipe the file.
        if contents.is_empty() && self.value.is_none() {
            let why = "standard input is empty: to write an empty file, give - or '' as the value";
            return Err(Failure::usage(why));
        }
        Ok(contents)
    }
}

/// The arguments of a command that takes only a path.
#[derive(Args, Debug)]
pub struct Node {
    /// An absolute path
    path: Path,
    #[command(flatten)]
    common: Common,
}

impl Node {
    pub async fn get(self) -> Result {
        let path = self.path.as_str();
        let get = async |client: &Client| {
            let file = client.get(path).await?;
            if self.common.json {
                print_line(with_value(stat_json(path, &file.stat), Some(&file.contents))).await
            } else {
                print_contents(&file.contents).await
            }
        };
        self.common.run(get).await
    }

    pub async fn stat(self) -> Result {
        let path = self.path.as_str();
        let stat = async |client: &Client| {
            let stat = client.stat(path).await?;
            if self.common.json {
                return print_line(stat_json(path, &stat)).await;
            }
            print(table([
                row!["path", path],
                row!["kind", kind(&stat)],
                row!["ephemeral", stat.ephemeral],
                row!["size", stat.size],
                row!["partition", stat.partition],
                row!["instance", stat.instance],
                row!["content_generation", stat.content_generation],
                row!["lock_generation", stat.lock_generation],
                row!["acl_generation", stat.acl_generation],
                row!["checksum", format!("{:016x}", stat.checksum)],
                row!["lock", stat.lock.map_or("free".into(), |mode| mode.to_string())],
                row!["changed_at", changed_at(&stat).as_deref().unwrap_or("-")],
                row!["changed_by", stat.changed_by.as_deref().unwrap_or("-")],
            ]))
            .await
        };
        self.common.run(stat).await
    }
}

#[derive(Args, Debug)]
pub struct Mkdir {
    /// The new directory
    path: Path,
    /// Create its parents too, and succeed if it exists
    #[arg(short, long)]
    parents: bool,
    #[command(flatten)]
    common: Common,
}

impl Mkdir {
    pub async fn run(self) -> Result {
        let path = self.path.as_str();
        let json = self.common.json;
        let mkdir = async |client: &Client| {
            let stat = if self.parents {
                client.mkdir_all(path).await?;
                if !json {
                    return Ok(());
                }
                client.stat(path).await?
            } else {
                client.mkdir(path).await?
            };
            if json { print_line(stat_json(path, &stat)).await } else { Ok(()) }
        };
        self.common.run(mkdir).await
    }
}

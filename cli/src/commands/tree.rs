//! Commands that walk a tree: `ls` and `rm`. Both go a page at a time, so any size will do.

use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use rimlock_client::{Client, DeleteOptions, Entry, Error, ListOptions, Sequencer, Stat};
use rimlock_partition_map::Path;
use serde_json::json;

use crate::{
    common::Common,
    exit::{Failure, Result},
    output::{escape, leader_note, print, print_line, stat_json, with_value},
};

const DELETES_AT_ONCE: usize = 64;
const PRINT_BYTES: usize = 64 * 1024;

#[derive(Args, Debug)]
pub struct Ls {
    /// A directory, or one file
    #[arg(default_value = "/")]
    path: Path,
    /// Also print each one's kind, lock, size and content generation
    #[arg(short, long)]
    long: bool,
    /// List everything under it, by whole path
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Also print each file's contents, escaped, after a tab. A past leader's are marked
    #[arg(long)]
    values: bool,
    #[command(flatten)]
    common: Common,
}

/// Output that is yet to be printed.
#[derive(Default)]
struct Listing {
    text: String,
    nodes: usize,
}

impl Ls {
    pub async fn run(self) -> Result {
        self.common.run(async |client| self.list(client).await).await
    }

    async fn list(&self, client: &Client) -> Result {
        let (mut listing, path) = (Listing::default(), self.path.as_str());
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

    /// The inner error says that `directory` is missing or is a file.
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
                let path = child(directory, name);
                let shown = if self.recursive { &path } else { name };
                self.add(listing, &path, shown, stat, contents.as_deref());
                if listing.text.len() >= PRINT_BYTES {
                    print(std::mem::take(&mut listing.text)).await?;
                }
                if self.recursive && stat.is_directory() {
                    // It may have gone since it was listed.
                    let _ = Box::pin(self.walk(client, &path, listing)).await?;
                }
            }
            let Some(last) = page.next else { return Ok(Ok(())) };
            options = options.after(last);
        }
    }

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
            let life = if stat.ephemeral { 'e' } else { '-' };
            let lock = stat.lock.map_or("-".into(), |mode| mode.to_string());
            let (size, generation) = (stat.size, stat.content_generation);
            to.text += &format!("{kind}{life} {lock:9} {size:6} {generation:8} ");
        }
        to.text += shown;
        to.text.extend(contents.map(|contents| format!("\t{}", escape(contents))));
        if self.long || self.values {
            to.text += leader_note(stat);
        }
        to.text.push('\n');
    }
}

#[derive(Args, Debug)]
pub struct Rm {
    /// A file or an empty directory
    path: Path,
    /// Delete everything under it too, one node at a time
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Delete only this content generation
    #[arg(long, value_name = "N")]
    if_generation: Option<u64>,
    /// Delete only if this sequencer is valid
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
        let fenced = self.sequencer.clone().into_iter();
        let fenced = fenced.fold(DeleteOptions::new(), DeleteOptions::sequencer);
        let mut deleted = 1;
        if self.recursive && client.stat(path).await?.is_directory() {
            if self.if_generation.is_some() {
                let why = "--if-generation cannot guard a whole tree: use it without -r";
                return Err(Failure::usage(why));
            }
            deleted += empty(client, path, &fenced).await?;
        }
        let options = self.if_generation.into_iter().fold(fenced, DeleteOptions::if_generation);
        client.delete_with(path, options).await?;
        if self.common.json {
            print_line(json!({"path": path, "deleted": deleted})).await?;
        }
        Ok(())
    }
}

/// Deletes all that is under `directory`, and returns how many nodes that was.
async fn empty(client: &Client, directory: &str, options: &DeleteOptions) -> Result<u64, Error> {
    let (mut deleted, mut listing) = (0, ListOptions::new());
    loop {
        let page = match client.read_dir(directory, listing.clone()).await {
            Err(Error::NotFound(_)) => return Ok(deleted),
            page => page?,
        };
        for entry in page.entries.iter().filter(|entry| entry.stat.is_directory()) {
            deleted += Box::pin(empty(client, &child(directory, &entry.name), options)).await?;
        }
        let delete = async |entry: &Entry| match client
            .delete_with(&child(directory, &entry.name), options.clone())
            .await
        {
            Err(Error::NotFound(_)) => Ok(0),
            result => result.map(|()| 1),
        };
        let deletes = stream::iter(&page.entries).map(delete).buffer_unordered(DELETES_AT_ONCE);
        deleted = deletes.try_fold(deleted, async |sum, one| Ok(sum + one)).await?;
        let Some(last) = page.next else { return Ok(deleted) };
        listing = listing.after(last);
    }
}

pub fn child(directory: &str, name: &str) -> String {
    format!("{}/{name}", directory.trim_end_matches('/'))
}

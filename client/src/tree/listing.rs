//! Reads whole directories, each as it was at one moment, and walks a subtree of them.
//!
//! The pages of a large directory are read at different moments, so a transaction can fall between
//! two of them. They are therefore followed by the children that have changed since before the first
//! page. The result is the directory as it was when those changes were read.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_carrier::{Detail, Query};
use rimlock_partition_map::Path;
use rimlock_proto::v1::ReadDirReply;
use rimlock_transport::Backoff;

use crate::{Client, Entry, Error, Page, Result, session::CacheUse};

/// The most directories that are read at once.
pub(super) const LISTINGS_AT_ONCE: usize = 32;

/// A directory's children as they all were at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Listing {
    pub entries: BTreeMap<String, Entry>,
    /// The partition's version at that moment.
    pub version: u64,
}

/// How a directory stands, compared with an earlier listing of it.
pub(super) enum Reading {
    Absent,
    Whole(Listing),
    /// These children have changed, and one that has no entry is gone.
    Changes {
        entries: Vec<(String, Option<Entry>)>,
        version: u64,
    },
}

/// Reads one directory. The reads bypass the cache, so that this process's death delays no writer.
pub(super) struct Reader<'a> {
    pub client: &'a Client,
    pub directory: &'a Path,
    pub detail: Detail,
}

impl Reader<'_> {
    /// Reads what has changed after the version `since`, or else the whole directory.
    pub async fn read_since(&self, since: Option<u64>) -> Result<Reading> {
        if let Some(since) = since
            && let Some(changes) = self.changes_in(&*self.ask_for_changes(since).await?)
        {
            return Ok(changes);
        }
        Ok(self.read().await?.map_or(Reading::Absent, Reading::Whole))
    }

    /// Reads the whole directory. Returns `None` if there is none.
    pub async fn read(&self) -> Result<Option<Listing>> {
        let first = self.ask_for_page(String::new()).await?;
        if !first.more {
            let mut listing = Listing { version: first.version, ..Listing::default() };
            self.add_page(&mut listing, &first);
            return Ok(first.found.then_some(listing));
        }
        let env = self.client.router().env();
        let deadline = self.client.limit().deadline();
        let mut backoff = Backoff::default();
        // The master keeps a directory's changes from the first time that it is asked for them.
        let mut since = self.ask_for_changes(first.version).await?.version;
        let mut earlier = None;
        loop {
            let Some(mut listing) = self.read_pages().await? else { return Ok(None) };
            let reply = self.ask_for_changes(since).await?;
            match self.changes_in(&reply) {
                Some(Reading::Changes { entries, version }) => {
                    listing.apply(entries, version);
                    return Ok(Some(listing));
                }
                Some(_) => return Ok(None),
                // A proxy of release 0.1.0 tells no changes, so two readings must agree instead.
                None if reply.changes.is_none() && earlier.as_ref() == Some(&listing.entries) => {
                    return Ok(Some(listing));
                }
                None => earlier = reply.changes.is_none().then_some(listing.entries),
            }
            if env.clock.now() >= deadline {
                let why =
                    format!("gave up on {}: it changes faster than it is read", self.directory);
                return Err(Error::Unavailable(why));
            }
            env.clock.sleep(backoff.next(env)).await;
            since = self.ask_for_changes(reply.version).await?.version;
        }
    }

    /// Reads all the pages. The listing's version is left at 0, since it is of no one moment.
    async fn read_pages(&self) -> Result<Option<Listing>> {
        let mut listing = Listing::default();
        loop {
            let after = listing.entries.keys().next_back().cloned().unwrap_or_default();
            let page = self.ask_for_page(after).await?;
            self.add_page(&mut listing, &page);
            if !page.more {
                return Ok(page.found.then_some(listing));
            }
        }
    }

    fn add_page(&self, listing: &mut Listing, page: &ReadDirReply) {
        let entries = Page::from_wire(page, self.detail).entries;
        listing.entries.extend(entries.into_iter().map(|entry| (entry.name.clone(), entry)));
    }

    /// What `reply` says has changed, or `None` if it does not know.
    fn changes_in(&self, reply: &ReadDirReply) -> Option<Reading> {
        if !reply.found {
            return Some(Reading::Absent);
        }
        let changes = reply.changes.as_ref().filter(|changes| changes.complete)?;
        let removed = changes.removed.iter().map(|name| (name.clone(), None));
        let present = Page::from_wire(reply, self.detail).entries.into_iter();
        let entries = removed.chain(present.map(|entry| (entry.name.clone(), Some(entry))));
        Some(Reading::Changes { entries: entries.collect(), version: reply.version })
    }

    async fn ask_for_page(&self, after: String) -> Result<Arc<ReadDirReply>> {
        self.ask(Query::page(self.directory.clone(), after, self.detail)).await
    }

    async fn ask_for_changes(&self, since: u64) -> Result<Arc<ReadDirReply>> {
        self.ask(Query::changes(self.directory.clone(), since, self.detail)).await
    }

    async fn ask(&self, query: Query) -> Result<Arc<ReadDirReply>> {
        self.client.session()?.read_page(&query, CacheUse::Bypassed, self.client.limit()).await
    }
}

impl Listing {
    fn apply(&mut self, entries: Vec<(String, Option<Entry>)>, version: u64) {
        self.version = version;
        for (name, entry) in entries {
            match entry {
                Some(entry) => self.entries.insert(name, entry),
                None => self.entries.remove(&name),
            };
        }
    }
}

/// Reads `root` and the directories under it that are `wanted`, and hands each to `visit`, parents
/// first. A directory that may not be read comes with its refusal, and a missing one is left out.
pub(super) async fn walk(
    client: &Client,
    root: &Path,
    detail: Detail,
    wanted: impl Fn(&Path) -> bool,
    mut visit: impl FnMut(Path, Result<Listing, String>) -> Result<()>,
) -> Result<()> {
    let mut unread = vec![root.clone()];
    let mut reads = FuturesUnordered::new();
    loop {
        while reads.len() < LISTINGS_AT_ONCE
            && let Some(directory) = unread.pop()
        {
            reads.push(async move {
                let listing = Reader { client, directory: &directory, detail }.read().await;
                (directory, listing)
            });
        }
        match reads.next().await {
            None => return Ok(()),
            Some((_, Ok(None))) => {}
            Some((directory, Ok(Some(listing)))) => {
                for entry in listing.entries.values().filter(|entry| entry.stat.is_directory()) {
                    unread.extend(Some(child(&directory, &entry.name)?).filter(&wanted));
                }
                visit(directory, Ok(listing))?;
            }
            Some((directory, Err(Error::Denied(why)))) => visit(directory, Err(why))?,
            Some((_, Err(error))) => return Err(error),
        }
    }
}

/// The path of the child that a listing of `directory` names. A name is checked again here, since
/// it may become a part of a local path.
pub(super) fn child(directory: &Path, name: &str) -> Result<Path> {
    directory.child(name).map_err(Error::invalid_path)
}

/// The part of `path` that is below `root`, with no slash at its start.
pub(super) fn relative<'a>(root: &Path, path: &'a Path) -> &'a str {
    path.as_str()[root.as_str().len()..].trim_start_matches('/')
}

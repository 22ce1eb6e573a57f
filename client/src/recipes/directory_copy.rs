//! A copy of a large directory that is never stale, and fetches only what has changed.
//!
//! Each read asks for the children that have changed since the copy's version. That is a read of
//! the listing like any other: it is linearizable, it is cached, and a change to the directory
//! invalidates it. So the copy relies on no event.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
    time::Duration,
};

use parking_lot::RwLock;
use rimlock_carrier::{Detail, Query};
use rimlock_partition_map::Path;
use rimlock_proto::{CellId, v1::ReadDirReply};

use super::child_access::ChildAccess;
use crate::{Client, Entry, Error, ListOptions, Page, Result, arguments::parse_path};

/// How long a read that has its result waits to fill the cache for the next one.
const REFILL_WAIT: Duration = Duration::from_millis(100);

/// A copy of a directory's listing that is never stale, for a directory that is large and busy.
///
/// [`Client::list`] fetches the whole directory again after any change. A copy fetches only the
/// children that have changed, and costs no call while the cache shows that none has. Any number of
/// tasks may read one copy at once.
///
/// ```no_run
/// # use rimlock_client::recipes::DirectoryCopy;
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let web = DirectoryCopy::new("/svc/web")?.contents(true);
/// let count = web.read(&client, |children| children.iter().len()).await?;
/// # Ok(()) }
/// ```
///
/// The directory is listed whole at the first read, after a fail-over, and if more than a page of
/// children has changed since the last read.
pub struct DirectoryCopy {
    path: Path,
    detail: Detail,
    max_bytes: usize,
    children: RwLock<Children>,
    /// Held by the read that is altering `children`, so that many reads share one listing.
    turn: tokio::sync::Mutex<()>,
}

/// The children of a [`DirectoryCopy`].
#[derive(Default)]
pub struct Children {
    entries: BTreeMap<String, Entry>,
    bytes: usize,
    access: ChildAccess,
    /// If the directory is too large, the last name that the copy covers. Following that part is
    /// enough to show that the directory is still too large.
    covers_through: Option<String>,
    /// The cell that the versions belong to. It is `None` until the first listing.
    cell: Option<CellId>,
    /// The copy has every change up to this version.
    version: u64,
    /// The version to ask for the changes since. It lags behind `version` while nothing changes,
    /// since the cache answers only the same question.
    since: u64,
    revision: u64,
}

impl DirectoryCopy {
    /// Makes an empty copy of the directory at `path`. This makes no call.
    pub fn new(path: &str) -> Result<Self> {
        Ok(Self {
            path: parse_path(path)?,
            detail: Detail::Stat,
            max_bytes: usize::MAX,
            children: RwLock::default(),
            turn: tokio::sync::Mutex::default(),
        })
    }

    /// Sets whether the copy has the contents of the directory's files. By default it has not.
    #[must_use]
    pub fn contents(self, contents: bool) -> Self {
        Self { detail: Detail::from_flag(contents), children: RwLock::default(), ..self }
    }

    /// Makes reads fail with [`Error::Limit`] while the children take more memory than this.
    #[must_use]
    pub fn max_bytes(self, max_bytes: usize) -> Self {
        Self { max_bytes, ..self }
    }

    /// Returns roughly how much memory the children take.
    pub fn memory_bytes(&self) -> usize {
        self.children.read().bytes
    }

    /// Brings the copy up to date, and returns what `look` makes of it. The call fails as
    /// [`Client::list`] does.
    ///
    /// Give every call a client with the same principal, since the copy keeps what was read.
    pub async fn read<T>(&self, client: &Client, look: impl FnOnce(&Children) -> T) -> Result<T> {
        let cell = client.session()?.map.cell();
        let clock = &client.router().env().clock;
        loop {
            let (since, version, revision) = {
                let children = self.children.read();
                (children.since, children.version, children.revision)
            };
            let reply = self.read_changes(client, since).await?;
            if !reply.found {
                return Err(client.why_no_directory(&self.path).await);
            }
            let samples = {
                let removed = reply.changes.iter().flat_map(|changes| &changes.removed);
                let changed = reply.children.iter().map(|child| &child.name).chain(removed);
                let changed = BTreeSet::from_iter(changed);
                self.children.read().access.samples(|name| changed.contains(name))
            };
            // The children's ACLs are checked whenever a listing would have been fetched.
            let checker = if reply.version > version { client.uncached() } else { client.clone() };
            let has_new_access =
                samples.have_changed(&checker, &self.path, &reply.read_acl).await?;
            if !has_new_access {
                let children = self.children.read();
                if children.covers(cell, reply.version) {
                    return self.show(&children, look);
                }
            }

            // The read that has the turn may have a longer timeout than this one.
            let Some(turn) = clock.before(client.limit().deadline(), self.turn.lock()).await else {
                let path = &self.path;
                return Err(Error::Unavailable(format!(
                    "gave up on {path}: no listing came in time"
                )));
            };
            if has_new_access && self.children.read().revision != revision {
                continue;
            }
            if has_new_access || !self.catch_up(cell, since, &reply) {
                self.list(client, cell, &reply).await?;
            }
            let next_since = self.children.read().since;
            let result = self.show(&self.children.read(), look);
            drop(turn);
            if next_since != since {
                // This puts the next read's answer in the cache. If it fails, that read asks again.
                clock.within(REFILL_WAIT, self.read_changes(client, next_since)).await;
            }
            return result;
        }
    }

    async fn read_changes(&self, client: &Client, since: u64) -> Result<Arc<ReadDirReply>> {
        let query = Query::changes(self.path.clone(), since, self.detail);
        client.session()?.read_page(&query, client.cache_use, client.limit()).await
    }

    fn show<T>(&self, children: &Children, look: impl FnOnce(&Children) -> T) -> Result<T> {
        if children.bytes > self.max_bytes {
            let Self { path, max_bytes, .. } = self;
            return Err(Error::Limit(format!("{path} is too large: it exceeds {max_bytes} bytes")));
        }
        Ok(look(children))
    }

    /// Applies `reply`, which has the changes after the version `since`. Returns false if the
    /// directory must be listed.
    fn catch_up(&self, cell: CellId, since: u64, reply: &ReadDirReply) -> bool {
        let mut children = self.children.write();
        if children.covers(cell, reply.version) {
            return true;
        }
        let Some(changes) = &reply.changes else { return false };
        if !changes.complete || !children.covers(cell, since) {
            return false;
        }
        for name in &changes.removed {
            children.remove(name);
        }
        for entry in Page::from_wire(reply, self.detail).entries {
            children.insert(entry, self.detail);
        }
        children.version = reply.version;
        if !changes.removed.is_empty() || !reply.children.is_empty() {
            children.since = reply.version;
            children.revision += 1;
        }
        children.trim(self.max_bytes.saturating_add(self.max_bytes / 8));
        if children.covers_through.is_some() && children.bytes <= self.max_bytes {
            // No read may take a part of the directory for the whole, even if the listing fails.
            children.cell = None;
        }
        children.cell.is_some()
    }

    /// Replaces the copy with a listing. The listing is read after `reply`, so it has every change
    /// up to that reply's version. Any later changes that it has are applied again, which is
    /// harmless.
    async fn list(&self, client: &Client, cell: CellId, reply: &ReadDirReply) -> Result<()> {
        let mut new = Children { cell: Some(cell), version: reply.version, ..Children::default() };
        let mut options = ListOptions::new().contents(self.detail == Detail::Contents);
        loop {
            let page = client.read_dir(self.path.as_str(), options.clone()).await?;
            for entry in page.entries {
                new.insert(entry, self.detail);
            }
            match page.next {
                Some(last) if new.bytes <= self.max_bytes => options = options.after(last),
                last => {
                    new.covers_through = last;
                    break;
                }
            }
        }
        // Where the cell tells no changes, a new question would only miss the cache.
        if reply.changes.is_some() {
            new.since = reply.version;
        }
        let mut children = self.children.write();
        new.revision = children.revision + 1;
        *children = new;
        Ok(())
    }
}

impl Children {
    /// Returns the children, in byte order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.values()
    }

    /// Returns the child that has this name.
    pub fn get(&self, name: &str) -> Option<&Entry> {
        self.entries.get(name)
    }

    /// Returns a number that rises whenever this copy's children may have changed. Whatever was
    /// computed from the children holds for as long as the number stays the same.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    fn covers(&self, cell: CellId, version: u64) -> bool {
        self.cell == Some(cell) && self.version >= version
    }

    fn insert(&mut self, entry: Entry, detail: Detail) {
        if self.covers_through.as_ref().is_some_and(|last| entry.name > *last) {
            return;
        }
        self.remove(&entry.name);
        self.bytes += memory_bytes(&entry);
        if detail == Detail::Contents {
            self.access.insert(&entry);
        }
        self.entries.insert(entry.name.clone(), entry);
    }

    fn remove(&mut self, name: &str) {
        if let Some(entry) = self.entries.remove(name) {
            self.bytes -= memory_bytes(&entry);
            self.access.remove(name);
        }
    }

    /// Stops covering the last children, until the rest take no more than `max_bytes`.
    fn trim(&mut self, max_bytes: usize) {
        while self.bytes > max_bytes
            && let Some(last) = self.entries.keys().next_back().cloned()
        {
            self.remove(&last);
            self.covers_through =
                Some(self.entries.keys().next_back().cloned().unwrap_or_default());
        }
    }
}

fn memory_bytes(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.name.len() + entry.contents.as_ref().map_or(0, |bytes| bytes.len())
}

impl fmt::Debug for DirectoryCopy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DirectoryCopy").field("path", &self.path).finish_non_exhaustive()
    }
}

impl fmt::Debug for Children {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

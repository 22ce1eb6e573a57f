//! Follows a subtree, with one signal for each of its directories.
//!
//! A directory is read again whenever its signal is raised, and the changes are the difference from
//! its last listing. A signal is also raised when it comes into force and after a fail-over, so the
//! last state of each directory is always seen.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt,
    stream::{self, AbortHandle, BoxStream, SelectAll, abortable},
};
use rimlock_carrier::Detail;
use rimlock_partition_map::Path;
use rimlock_proto::time::Time;

use super::{
    change::{TreeChange, TreeChangeKind},
    listing::{LISTINGS_AT_ONCE, Listing, Reader, Reading, child},
};
use crate::{Client, Entry, Error, Result, Stat, arguments::parse_path, recipes::support::recover};

/// No event says that an ACL file has let the caller in, so what was denied is tried this often.
const RETRY_DENIED_EVERY: Duration = Duration::from_secs(5);

/// The changes to a directory and to all that is under it.
///
/// ```no_run
/// # use rimlock_client::tree::TreeWatch;
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let mut watch = TreeWatch::new(&client, "/config")?;
/// loop {
///     for change in watch.next().await? {
///         println!("{:?} {}", change.kind, change.path);
///     }
/// }
/// # }
/// ```
///
/// Changes may merge, but the last state is always reported. The watch keeps the tree's contents in
/// memory, and no writer ever waits for it. If the session expires, the watch starts another.
pub struct TreeWatch {
    client: Client,
    root: Path,
    /// The root's metadata, while it is a directory.
    root_stat: Option<Stat>,
    directories: BTreeMap<Path, Directory>,
    /// Yields the path of a directory each time that its signal is raised.
    signals: SelectAll<BoxStream<'static, Result<Path>>>,
    /// The directories whose signals have been raised since they were last read.
    outdated: BTreeSet<Path>,
    /// The directories that must be read before the changes are reported.
    awaited: BTreeSet<Path>,
    /// The directories that could not be read, or that have a file that could not.
    denied: BTreeSet<Path>,
    retry_denied_at: Time,
    /// The changes that have yet to be reported.
    changes: Vec<TreeChange>,
    has_reported: bool,
}

struct Directory {
    listing: Listing,
    /// Whether the listing's version is of the present cell, and nothing in it was denied.
    can_catch_up: bool,
    is_denied: bool,
    _subscription: Subscription,
}

/// Ends a directory's signal when it is dropped.
struct Subscription(AbortHandle);

impl Drop for Subscription {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl TreeWatch {
    /// Starts to watch the directory at `path`, which need not exist yet.
    pub fn new(client: &Client, path: &str) -> Result<Self> {
        let mut watch = Self {
            // A read that gave up would start again with no back-off, and add to an overload.
            client: client.uncached().with_timeout(None),
            root: parse_path(path)?,
            root_stat: None,
            directories: BTreeMap::new(),
            signals: SelectAll::new(),
            outdated: BTreeSet::new(),
            awaited: BTreeSet::new(),
            denied: BTreeSet::new(),
            retry_denied_at: Time::ZERO,
            changes: Vec::new(),
            has_reported: false,
        };
        watch.follow(watch.root.clone())?;
        Ok(watch)
    }

    /// Waits for changes. The first call returns the whole tree as added, starting with the watched
    /// directory, and is empty if there is no such directory. Dropping the future loses nothing.
    ///
    /// The changes of one call leave each directory as it was at one moment, so they never end with
    /// half of a transaction.
    ///
    /// An outage causes no error. An error means that the client has been closed, that the watched
    /// directory may not be read, or that the path was a file's at the start.
    pub async fn next(&mut self) -> Result<Vec<TreeChange>> {
        loop {
            let Err(error) = self.gather().await else {
                self.has_reported = true;
                return Ok(std::mem::take(&mut self.changes));
            };
            let mut client = self.client.clone();
            let has_expired = matches!(error, Error::Expired(_));
            recover(&mut client, error).await?;
            if has_expired {
                self.follow_again(client)?;
            }
        }
    }

    /// Reads directories until there are changes to report, and every new directory has been read.
    async fn gather(&mut self) -> Result<()> {
        loop {
            self.client.session()?.check()?;
            while let Some(Some(raised)) = self.signals.next().now_or_never() {
                self.outdated.insert(raised?);
            }
            let now = self.client.router().env().clock.now();
            if now >= self.retry_denied_at {
                self.outdated.extend(self.denied.iter().cloned());
                self.retry_denied_at = now + RETRY_DENIED_EVERY;
            }
            if self.awaited.is_empty() {
                if !self.changes.is_empty() || !self.has_reported {
                    return Ok(());
                }
                self.outdated.retain(|path| self.directories.contains_key(path));
                self.awaited = self.outdated.clone();
            }
            // A new directory is read only once its signal is in force, or a change could be missed.
            let due = Vec::from_iter(self.awaited.intersection(&self.outdated).cloned());
            if due.is_empty() {
                self.await_signal().await?;
            } else {
                self.read(due).await?;
            }
        }
    }

    async fn await_signal(&mut self) -> Result<()> {
        let clock = &self.client.router().env().clock;
        let retry_at = if self.denied.is_empty() { Time::NEVER } else { self.retry_denied_at };
        if let Some(raised) = clock.before(retry_at, self.signals.next()).await {
            self.outdated.insert(raised.expect("the root always has a signal")?);
        }
        Ok(())
    }

    /// Reads the `due` directories. No signal is taken meanwhile, so none is taken for answered by
    /// a read that began before it was raised.
    async fn read(&mut self, due: Vec<Path>) -> Result<()> {
        if due.contains(&self.root) {
            self.read_root().await?;
        }
        let since = |path: &Path| {
            let known = self.directories.get(path).filter(|known| known.can_catch_up);
            known.map(|known| known.listing.version)
        };
        let client = self.client.clone();
        let client = &client;
        let reads = Vec::from_iter(due.into_iter().map(|directory| {
            let since = since(&directory);
            async move {
                let reader = Reader { client, directory: &directory, detail: Detail::Contents };
                let reading = reader.read_since(since).await;
                (directory, reading)
            }
        }));
        // The readings are taken in order of their paths, so a parent's comes before its children's.
        let mut readings = stream::iter(reads).buffered(LISTINGS_AT_ONCE);
        while let Some((directory, reading)) = readings.next().await {
            // The parent's reading may have removed the directory, or replaced it with a new one.
            if !self.outdated.contains(&directory) {
                continue;
            }
            match reading {
                Err(Error::Denied(_)) if directory != self.root => {
                    self.set_denied(&directory, true)
                }
                reading => self.take_reading(&directory, reading?)?,
            }
            self.outdated.remove(&directory);
            self.awaited.remove(&directory);
        }
        Ok(())
    }

    async fn read_root(&mut self) -> Result<()> {
        let stat = self.client.read_node(&self.root, Detail::Stat).await?.map(|node| node.stat);
        if !self.has_reported && stat.as_ref().is_some_and(|stat| !stat.is_directory()) {
            return Err(Error::not_a_directory(&self.root));
        }
        let stat = stat.filter(Stat::is_directory);
        let root = self.root.clone();
        if self.root_stat.is_some() && stat.is_none() {
            self.replace_entries(&root, BTreeMap::new())?;
            self.report(TreeChangeKind::Removed, &root, None, None);
        } else if self.root_stat.is_none() && stat.is_some() {
            self.report(TreeChangeKind::Added, &root, stat.clone(), None);
        }
        self.root_stat = stat;
        Ok(())
    }

    fn take_reading(&mut self, directory: &Path, reading: Reading) -> Result<()> {
        self.set_denied(directory, false);
        let version = match reading {
            // The root may have been made since it was looked for. Its signal will say so.
            _ if self.root_stat.is_none() => None,
            Reading::Absent => self.replace_entries(directory, BTreeMap::new()).map(|()| None)?,
            Reading::Whole(Listing { entries, version }) => {
                self.replace_entries(directory, entries)?;
                Some(version)
            }
            Reading::Changes { entries, version } => {
                for (name, entry) in entries {
                    self.set_entry(directory, &name, entry)?;
                }
                Some(version)
            }
        };
        let known = self.directories.get_mut(directory).expect(FOLLOWED);
        let has_denied_file = known.listing.entries.values().any(is_denied);
        known.listing.version = version.unwrap_or_default();
        known.can_catch_up = version.is_some() && !has_denied_file;
        if has_denied_file {
            self.denied.insert(directory.clone());
        }
        Ok(())
    }

    fn set_denied(&mut self, directory: &Path, is_denied: bool) {
        let known = self.directories.get_mut(directory).expect(FOLLOWED);
        known.can_catch_up &= !is_denied;
        let has_changed = std::mem::replace(&mut known.is_denied, is_denied) != is_denied;
        if is_denied {
            self.denied.insert(directory.clone());
        } else {
            self.denied.remove(directory);
        }
        if has_changed {
            let (parent, name) = directory.split();
            let stat = Some(self.directories[parent].listing.entries[name].stat.clone());
            let path = directory.to_string();
            self.changes.push(TreeChange {
                kind: TreeChangeKind::Changed,
                path,
                stat,
                contents: None,
                is_denied,
            });
        }
    }

    fn replace_entries(
        &mut self,
        directory: &Path,
        entries: BTreeMap<String, Entry>,
    ) -> Result<()> {
        let known = &self.directories[directory].listing.entries;
        for name in Vec::from_iter(known.keys().filter(|it| !entries.contains_key(*it)).cloned()) {
            self.set_entry(directory, &name, None)?;
        }
        entries.into_iter().try_for_each(|(name, it)| self.set_entry(directory, &name, Some(it)))
    }

    /// Records that the child `name` is now as in `new`, and notes how that differs from before.
    fn set_entry(&mut self, directory: &Path, name: &str, new: Option<Entry>) -> Result<()> {
        let path = child(directory, name)?;
        let mut old =
            self.directories.get_mut(directory).expect(FOLLOWED).listing.entries.remove(name);
        let is_gone =
            |old: &mut Entry| new.as_ref().is_none_or(|new| new.stat.kind != old.stat.kind);
        if let Some(gone) = old.take_if(is_gone) {
            if gone.stat.is_directory() {
                self.stop_following(&path)?;
            }
            self.report(TreeChangeKind::Removed, &path, None, None);
        }
        let Some(new) = new else { return Ok(()) };
        if old.is_none() && new.stat.is_directory() {
            self.follow(path.clone())?;
        }
        let version =
            |it: &Entry| (it.stat.content_generation, it.stat.leader_gone(), is_denied(it));
        let kind = match &old {
            None => Some(TreeChangeKind::Added),
            Some(old) if !new.stat.is_directory() && version(old) != version(&new) => {
                Some(TreeChangeKind::Changed)
            }
            Some(_) => None,
        };
        if let Some(kind) = kind {
            self.report(kind, &path, Some(new.stat.clone()), new.contents.clone());
        }
        self.directories
            .get_mut(directory)
            .expect(FOLLOWED)
            .listing
            .entries
            .insert(name.to_owned(), new);
        Ok(())
    }

    fn report(
        &mut self,
        kind: TreeChangeKind,
        path: &Path,
        stat: Option<Stat>,
        contents: Option<Bytes>,
    ) {
        let is_denied = contents.is_none() && stat.as_ref().is_some_and(|it| !it.is_directory());
        self.changes.push(TreeChange { kind, path: path.to_string(), stat, contents, is_denied });
    }

    /// Starts to follow a directory. Its listing is empty until it has been read.
    fn follow(&mut self, path: Path) -> Result<()> {
        let _subscription = self.subscribe(&path)?;
        let directory = Directory {
            listing: Listing::default(),
            can_catch_up: false,
            is_denied: false,
            _subscription,
        };
        self.directories.insert(path, directory);
        Ok(())
    }

    fn stop_following(&mut self, directory: &Path) -> Result<()> {
        self.replace_entries(directory, BTreeMap::new())?;
        self.directories.remove(directory);
        for set in [&mut self.outdated, &mut self.awaited, &mut self.denied] {
            set.remove(directory);
        }
        Ok(())
    }

    /// Follows every directory in the new session of `client`, which may be with a restored cell.
    fn follow_again(&mut self, client: Client) -> Result<()> {
        self.client = client;
        self.signals.clear();
        for path in Vec::from_iter(self.directories.keys().cloned()) {
            let subscription = self.subscribe(&path)?;
            let known = self.directories.get_mut(&path).expect(FOLLOWED);
            known._subscription = subscription;
            known.can_catch_up = false;
        }
        Ok(())
    }

    fn subscribe(&mut self, path: &Path) -> Result<Subscription> {
        let signal = self.client.signal_listing(path.as_str())?;
        let raises = stream::unfold((signal, path.clone()), |(mut signal, path)| async {
            let raised = signal.raised().await.map(|()| path.clone());
            Some((raised, (signal, path)))
        });
        let (raises, handle) = abortable(raises);
        self.signals.push(raises.boxed());
        self.outdated.remove(path);
        self.denied.remove(path);
        self.awaited.insert(path.clone());
        Ok(Subscription(handle))
    }
}

const FOLLOWED: &str = "only a directory that is followed is read";

fn is_denied(entry: &Entry) -> bool {
    entry.contents.is_none() && !entry.stat.is_directory()
}

impl fmt::Debug for TreeWatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TreeWatch").field("root", &self.root).finish_non_exhaustive()
    }
}

//! Watches, which report the changes to one node and its children.
//!
//! The link puts notices into the watch's buffer (`buffer.rs`). Nothing else happens until the
//! application asks for the next event. The watch then works through the buffer, reads again
//! whatever it was told to recheck, and shows each new state to its view (`view.rs`). The view
//! turns the differences into events. Every check-in causes a recheck, so no fail-over or move can
//! hide the last state.

mod buffer;
mod signal;
mod view;

use std::{fmt, num::NonZeroU64, sync::Arc};

pub(crate) use buffer::EventBuffer;
use buffer::Rechecks;
use futures_util::Stream;
use rimlock_carrier::{CarrierState, Detail, Query};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{PartitionId, v1};
pub use signal::ChangeSignal;
pub use view::{Event, EventKind};
use view::{ListedChild, View};

use crate::{
    Client, Error, Result, SessionEvent, SessionEvents, Stat,
    arguments::parse_path,
    session::{CacheUse, RetryLimit, Session},
};

/// The events of one path. [`Client::watch`] and [`Handle::watch`](crate::Handle::watch) create
/// one.
///
/// An event says that something has changed. Read the node to get its new contents:
///
/// ```no_run
/// # use rimlock_client::EventKind;
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let mut watch = client.watch("/config/motd").await?;
/// loop {
///     if watch.next().await?.kind == EventKind::ContentsChanged {
///         println!("{:?}", client.get("/config/motd").await?.contents);
///     }
/// }
/// # }
/// ```
///
/// Changes that follow each other quickly may be merged into one event, but the last state is
/// always announced, across fail-overs too. A watch that is not read costs a bounded amount of
/// memory, and delays nobody. Drop the watch to end it.
pub struct Watch {
    session: Arc<Session>,
    buffer: Arc<EventBuffer>,
    view: View,
    session_events: SessionEvents,
    /// For the watch of a handle, the instance of the node that the handle has open.
    instance: Option<NonZeroU64>,
    /// The kinds of event to report, or `None` for all.
    wanted: Option<Vec<EventKind>>,
    /// Whether the watch has subscribed to the listing. It does so once the node is a directory.
    watches_children: bool,
    /// The buffer's counts when the last completed read of the node and of the listing began.
    rechecks_done: Rechecks,
    /// Whether the node is a directory whose children have yet to be listed for the first time.
    needs_first_listing: bool,
    /// The pages of a listing that was interrupted, so that the next attempt goes on from there.
    partial_listing: Option<PartialListing>,
}

struct PartialListing {
    children: Vec<ListedChild>,
    oldest_version: u64,
    /// The buffer's count of the listing's rechecks when the first page was asked for.
    rechecks: u64,
}

impl Client {
    /// Watches the node at `path`, and its children if it is a directory. The node need not exist
    /// yet. Changes further down the tree are not reported.
    ///
    /// Once this returns, no change is missed. [`Watch::stat`] and [`Watch::children`] give the
    /// state that the first event follows.
    pub async fn watch(&self, path: &str) -> Result<Watch> {
        Watch::start(self, parse_path(path)?, None).await
    }
}

impl Watch {
    /// Subscribes, and waits until the view has the node's state.
    pub(crate) async fn start(
        client: &Client,
        path: Path,
        instance: Option<NonZeroU64>,
    ) -> Result<Self> {
        let session = client.session()?;
        let limit = client.limit();
        let mut watch = Self {
            session: session.clone(),
            buffer: Arc::default(),
            view: View::new(path.clone()),
            session_events: client.session_events(),
            instance,
            wanted: None,
            watches_children: false,
            rechecks_done: Rechecks::default(),
            needs_first_listing: false,
            partial_listing: None,
        };
        watch.subscribe(&Key::Node(path.clone()))?;
        let buffer = watch.buffer.clone();
        while watch.rechecks_done.node == 0 || watch.needs_first_listing {
            let arrived = buffer.arrived.raised();
            if watch.catch_up(limit).await? {
                continue;
            }
            let partition = if watch.needs_first_listing {
                session.map.of_directory(path.as_str())
            } else {
                session.map.of_node(&path)
            };
            tokio::select! {
                biased;
                error = session.ended() => return Err(error),
                result = session.await_link(&path, partition, limit, arrived) => result?,
            }
        }
        // The state at the start is no change.
        watch.view.events.clear();
        Ok(watch)
    }

    /// Waits for the next event, through any outage that the session survives. Dropping the future
    /// loses no event, so it can be used in `select!`.
    ///
    /// After the event [`EventKind::Expired`] the call fails with [`Error::Expired`], and after
    /// [`EventKind::HandleInvalid`] it fails with [`Error::InvalidHandle`].
    pub async fn next(&mut self) -> Result<Event> {
        let buffer = self.buffer.clone();
        let session_source = self.session_events.source.clone();
        loop {
            let arrived = buffer.arrived.raised();
            let session_changed = session_source.changed.raised();
            // This is checked before the session's events are taken, so that the event of an expiry
            // is always reported before the error.
            let is_alive = self.session.check();
            if let Some(event) = self.take_event() {
                return Ok(event);
            }
            is_alive?;
            if self.is_invalid() {
                return Err(Error::InvalidHandle(format!("{} has been deleted", self.view.path)));
            }
            let progress = async {
                if !self.catch_up(RetryLimit::UntilSessionEnds).await? {
                    arrived.await;
                }
                Ok::<_, Error>(())
            };
            tokio::select! {
                biased;
                () = session_changed => {}
                result = progress => match result {
                    // The next round reports the end of the session, with its event first.
                    Err(Error::Expired(_) | Error::Closed) => {}
                    result => result?,
                },
            }
        }
    }

    /// Makes the watch report only these kinds of event.
    #[must_use]
    pub fn only(mut self, kinds: &[EventKind]) -> Self {
        self.wanted = Some(kinds.to_vec());
        self
    }

    /// Returns the node's metadata, or `None` if the node does not exist. This makes no call. The
    /// result reflects all the events that have been returned, and perhaps the next few.
    pub fn stat(&self) -> Option<&Stat> {
        self.view.node.as_ref()
    }

    /// Returns the names of a directory's children, in byte order. Like [`stat`](Self::stat), the
    /// result reflects all the events that have been returned, and perhaps the next few.
    pub fn children(&self) -> impl Iterator<Item = &str> {
        self.view.children()
    }

    /// Turns the watch into a stream of its events. The stream ends after the first error.
    pub fn into_stream(self) -> impl Stream<Item = Result<Event>> + Send + Unpin {
        Box::pin(futures_util::stream::unfold(Some(self), |watch| async {
            let mut watch = watch?;
            let event = watch.next().await;
            let rest = event.is_ok().then_some(watch);
            Some((event, rest))
        }))
    }

    /// Makes the watch report a change of a child's ACL names as [`EventKind::ChildChanged`].
    pub(crate) fn with_acls_of_children(mut self) -> Self {
        self.view.announces_acls_of_children = true;
        self
    }

    pub(crate) fn has_child(&self, name: &str) -> bool {
        self.view.has_child(name)
    }

    pub(crate) fn child_count(&self) -> usize {
        self.view.children().len()
    }

    /// Takes the next event that the application wants, if one is ready without a call. The node's
    /// events go before the session's.
    pub(crate) fn take_event(&mut self) -> Option<Event> {
        loop {
            let Some(event) = self.view.events.pop_front() else {
                self.view.announce(kind_of(self.session_events.take()?), None);
                continue;
            };
            if self.wanted.as_ref().is_none_or(|wanted| wanted.contains(&event.kind)) {
                return Some(event);
            }
        }
    }

    /// Whether this is the watch of a handle whose node has been deleted.
    fn is_invalid(&self) -> bool {
        self.instance.is_some_and(|ours| self.stat().is_none_or(|stat| stat.instance != ours.get()))
    }

    fn is_directory(&self) -> bool {
        self.stat().is_some_and(Stat::is_directory)
    }

    fn subscribe(&self, key: &Key) -> Result<()> {
        let (mut state, now) = self.session.carrier.lock_now();
        self.session.use_partition(&mut state, now, self.session.map.of_key(key));
        let CarrierState { links, handler, .. } = &mut *state;
        handler.watch(links, key, &self.buffer)
    }

    /// Takes one step through the buffer. Returns false if there was nothing to do.
    ///
    /// A step records its progress after each read, so only a read that is dropped is repeated.
    /// The reads bypass the cache, which keeps a dead watcher from delaying writers.
    async fn catch_up(&mut self, limit: RetryLimit) -> Result<bool> {
        if self.needs_first_listing && !self.watches_children {
            self.subscribe(&Key::Listing(self.view.path.clone()))?;
            self.watches_children = true;
        }
        let rechecks = self.buffer.rechecks();
        if rechecks.node > self.rechecks_done.node {
            let path = &self.view.path;
            let node =
                self.session.read_node(path, Detail::Stat, CacheUse::Bypassed, limit).await?;
            self.rechecks_done.node = rechecks.node;
            self.see_node(node.stat.as_ref(), node.version);
            return Ok(true);
        }
        // A listing that was read before its subscription was in force could miss a change.
        let is_subscribed = rechecks.listing > 0;
        let is_outdated = self.needs_first_listing || rechecks.listing > self.rechecks_done.listing;
        if self.is_directory() && is_subscribed && is_outdated {
            self.list(rechecks.listing, limit).await?;
            return Ok(true);
        }
        Ok(self.apply_buffered_events())
    }

    /// Shows the buffer's events to the view. Returns whether there were any.
    fn apply_buffered_events(&mut self) -> bool {
        let events = self.buffer.take_events();
        // Before the first listing the children's events are dropped, since that listing covers
        // them.
        if self.is_directory() && !self.needs_first_listing {
            let partition = self.session.map.of_directory(self.view.path.as_str());
            for (child, event) in &events.children {
                let stat = event.stat.as_ref().map(|stat| Stat::from_wire(stat, partition));
                self.view.see_child(child.name(), stat, event.version);
            }
        }
        if let Some(event) = &events.node {
            self.see_node(event.stat.as_ref(), event.version);
        }
        events.node.is_some() || !events.children.is_empty()
    }

    fn see_node(&mut self, stat: Option<&v1::Stat>, version: u64) {
        let partition = self.session.map.of_node(&self.view.path);
        let old_instance = self.stat().map(|stat| stat.instance);
        self.view.see_node(stat.map(|stat| Stat::from_wire(stat, partition)), version);
        if self.stat().map(|stat| stat.instance) != old_instance {
            self.needs_first_listing = self.is_directory();
            self.partial_listing = None;
        }
        if self.is_invalid() {
            // Events after the deletion are about another node of the same name.
            let deleted =
                self.view.events.iter().position(|event| event.kind == EventKind::Deleted);
            self.view.events.truncate(deleted.map_or(0, |index| index + 1));
            self.view.announce(EventKind::HandleInvalid, None);
        }
    }

    /// Reads the remaining pages of the directory, and shows all of them to the view. `rechecks` is
    /// the buffer's present count.
    async fn list(&mut self, rechecks: u64, limit: RetryLimit) -> Result<()> {
        let first = PartialListing { children: Vec::new(), oldest_version: u64::MAX, rechecks };
        let listing = self.partial_listing.get_or_insert(first);
        loop {
            let after = listing.children.last().map(|child| child.name.clone()).unwrap_or_default();
            let query = Query::page(self.view.path.clone(), after, Detail::Stat);
            let page = self.session.read_page(&query, CacheUse::Bypassed, limit).await?;
            listing.oldest_version = listing.oldest_version.min(page.version);
            listing.children.extend(page.children.iter().filter_map(|child| {
                let stat = Stat::from_wire(child.stat.as_ref()?, PartitionId(page.partition));
                Some(ListedChild { name: child.name.clone(), stat, version: page.version })
            }));
            if !page.more {
                break;
            }
        }
        let listing = self.partial_listing.take().expect("the listing has just been read");
        self.view.see_listing(listing.children, listing.oldest_version);
        self.rechecks_done.listing = listing.rechecks;
        self.needs_first_listing = false;
        Ok(())
    }
}

fn kind_of(event: SessionEvent) -> EventKind {
    match event {
        SessionEvent::Jeopardy => EventKind::Jeopardy,
        SessionEvent::Safe => EventKind::Safe,
        SessionEvent::Expired => EventKind::Expired,
        SessionEvent::FailedOver => EventKind::FailedOver,
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let CarrierState { links, handler, .. } = &mut *self.session.carrier.lock();
        handler.unwatch(links, &Key::Node(self.view.path.clone()), &self.buffer);
        handler.unwatch(links, &Key::Listing(self.view.path.clone()), &self.buffer);
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("path", &self.view.path).finish_non_exhaustive()
    }
}

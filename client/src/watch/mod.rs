//! Watches: the events of one node and its children.

mod inbox;
mod view;

use std::{fmt, sync::Arc};

use futures_util::Stream;
pub(crate) use inbox::Inbox;
use rimlock_carrier::{Core, Query};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{PartitionId, v1};
use view::View;
pub use view::{Event, EventKind};

use crate::{
    Client, Error, Result, SessionEvent, SessionEvents, Stat,
    files::parse,
    session::{Limit, Session},
};

/// The events of one path. Made by [`Client::watch`] or [`Handle::watch`](crate::Handle::watch).
///
/// Events may merge, but the last state is always announced, across fail-overs too. A watch that
/// is not read costs bounded memory, and delays nobody.
pub struct Watch {
    session: Arc<Session>,
    inbox: Arc<Inbox>,
    view: View,
    session_events: SessionEvents,
    /// The instance of the watched handle.
    instance: Option<u64>,
    wanted: Option<Vec<EventKind>>,
    watching_children: bool,
    /// The inbox's counts at the start of the last reads that were completed.
    node_rechecks: u64,
    listing_rechecks: u64,
    /// Whether the children are yet to be listed for this instance of the directory.
    unlisted: bool,
}

impl Client {
    /// Watches a node, which need not exist yet, and its children if it is a directory.
    ///
    /// [`Watch::stat`] and [`Watch::children`] give the state that the first event follows.
    pub async fn watch(&self, path: &str) -> Result<Watch> {
        Watch::start(self, parse(path)?, None).await
    }
}

impl Watch {
    pub(crate) async fn start(client: &Client, path: Path, instance: Option<u64>) -> Result<Self> {
        let (session, limit) = client.begin()?;
        let mut watch = Self {
            session: session.clone(),
            inbox: Arc::default(),
            view: View::new(path.clone()),
            session_events: client.session_events(),
            instance,
            wanted: None,
            watching_children: false,
            node_rechecks: 0,
            listing_rechecks: 0,
            unlisted: false,
        };
        watch.subscribe(&Key::Node(path.clone()))?;
        let inbox = watch.inbox.clone();
        while watch.node_rechecks == 0 || watch.unlisted {
            let arrived = inbox.arrived.raised();
            if !watch.catch_up(limit).await? {
                let partition = match watch.unlisted {
                    true => session.map.of_directory(path.as_str()),
                    false => session.map.of_node(&path),
                };
                tokio::select! {
                    biased;
                    ended = session.ended() => return Err(ended),
                    arrived = session.await_lease(&path, partition, limit, arrived) => arrived?,
                }
            }
        }
        watch.view.events.clear();
        Ok(watch)
    }

    /// Leaves out all other kinds of event.
    #[must_use]
    pub fn only(mut self, kinds: &[EventKind]) -> Self {
        self.wanted = Some(kinds.to_vec());
        self
    }

    /// The node's metadata, as of the events so far and perhaps the next few.
    pub fn stat(&self) -> Option<&Stat> {
        self.view.node.as_ref()
    }

    /// The names of a directory's children, in order, as of the same moment.
    pub fn children(&self) -> impl Iterator<Item = &str> {
        self.view.children()
    }

    /// Waits for the next event, through any outage that the session survives. Dropping the
    /// future loses none.
    ///
    /// After [`EventKind::Expired`] or [`EventKind::HandleInvalid`] it fails with the error of that
    /// name.
    pub async fn next(&mut self) -> Result<Event> {
        let (inbox, bulletin) = (self.inbox.clone(), self.session_events.bulletin.clone());
        loop {
            let (arrived, posted) = (inbox.arrived.raised(), bulletin.changed.raised());
            let ended = self.session.check();
            while self.view.events.is_empty()
                && let Some(event) = self.session_events.take()
            {
                self.view.announce(kind_of(event), None);
            }
            if let Some(event) = self.view.events.pop_front() {
                if self.wanted.as_ref().is_none_or(|wanted| wanted.contains(&event.kind)) {
                    return Ok(event);
                }
                continue;
            }
            ended?;
            if self.is_invalid() {
                return Err(Error::InvalidHandle(format!("{} has been deleted", self.view.path)));
            }
            let work = async {
                if !self.catch_up(Limit::NONE).await? {
                    arrived.await;
                }
                Ok::<_, Error>(())
            };
            tokio::select! {
                biased;
                () = posted => {}
                result = work => match result {
                    Err(Error::Expired(_) | Error::Closed) => {}
                    result => result?,
                },
            }
        }
    }

    /// The same events as a stream, which ends after the first error.
    pub fn into_stream(self) -> impl Stream<Item = Result<Event>> + Send + Unpin {
        Box::pin(futures_util::stream::unfold(Some(self), |watch| async {
            let mut watch = watch?;
            let event = watch.next().await;
            let rest = event.is_ok().then_some(watch);
            Some((event, rest))
        }))
    }

    fn is_invalid(&self) -> bool {
        self.instance.is_some_and(|ours| self.stat().is_none_or(|stat| stat.instance != ours))
    }

    fn subscribe(&self, key: &Key) -> Result<()> {
        let (mut core, now) = self.session.carrier.lock_now();
        self.session.use_partition(&mut core, now, self.session.map.of_key(key));
        let Core { uplink, rider, .. } = &mut *core;
        rider.watch(uplink, key, &self.inbox)
    }

    /// Takes one step through the inbox. Returns false if there was nothing to do.
    async fn catch_up(&mut self, limit: Limit) -> Result<bool> {
        let path = self.view.path.clone();
        if self.unlisted && !self.watching_children {
            self.subscribe(&Key::Listing(path.clone()))?;
            self.watching_children = true;
        }
        let (node_rechecks, listing_rechecks) = {
            let mail = self.inbox.mail.lock();
            (mail.node_rechecks, mail.listing_rechecks)
        };
        if node_rechecks > self.node_rechecks {
            // Reading past the cache keeps a dead watcher from delaying writers.
            let found = self.session.read(&Query::node(path, false), false, limit).await?;
            let node = found.into_node().map_err(Error::of)?;
            self.node_rechecks = node_rechecks;
            self.see_node(node.stat.as_ref(), node.version);
            return Ok(true);
        }
        let is_directory = self.stat().is_some_and(Stat::is_directory);
        if is_directory
            && listing_rechecks > 0
            && (self.unlisted || listing_rechecks > self.listing_rechecks)
        {
            self.list(limit).await?;
            (self.listing_rechecks, self.unlisted) = (listing_rechecks, false);
            return Ok(true);
        }
        let (node, children) = {
            let mut mail = self.inbox.mail.lock();
            (mail.node.take(), std::mem::take(&mut mail.children))
        };
        // Without a listing to apply them to they are not needed, since one is still to come.
        let partition = self.session.map.of_directory(path.as_str());
        for (child, event) in children.iter().filter(|_| is_directory && !self.unlisted) {
            let stat = event.stat.as_ref().map(|stat| Stat::from_wire(stat, partition));
            self.view.see_child(child.name(), stat, event.version);
        }
        if let Some(event) = &node {
            self.see_node(event.stat.as_ref(), event.version);
        }
        Ok(node.is_some() || !children.is_empty())
    }

    fn see_node(&mut self, stat: Option<&v1::Stat>, version: u64) {
        let partition = self.session.map.of_node(&self.view.path);
        let before = self.stat().map(|stat| stat.instance);
        self.view.see_node(stat.map(|stat| Stat::from_wire(stat, partition)), version);
        if self.stat().map(|stat| stat.instance) != before {
            self.unlisted = self.stat().is_some_and(Stat::is_directory);
        }
        if self.is_invalid() {
            let deleted =
                self.view.events.iter().position(|event| event.kind == EventKind::Deleted);
            self.view.events.truncate(deleted.map_or(0, |place| place + 1));
            self.view.announce(EventKind::HandleInvalid, None);
        }
    }

    async fn list(&mut self, limit: Limit) -> Result<()> {
        let (mut children, mut oldest) = (Vec::<(String, Stat, u64)>::new(), u64::MAX);
        loop {
            let after = children.last().map(|child| child.0.clone()).unwrap_or_default();
            let query = Query::page(self.view.path.clone(), after, false);
            let page =
                self.session.read(&query, false, limit).await?.into_page().map_err(Error::of)?;
            oldest = oldest.min(page.version);
            children.extend(page.children.iter().filter_map(|child| {
                let stat = Stat::from_wire(child.stat.as_ref()?, PartitionId(page.partition));
                Some((child.name.clone(), stat, page.version))
            }));
            if !page.more {
                self.view.see_listing(children, oldest);
                return Ok(());
            }
        }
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
        let Core { uplink, rider, .. } = &mut *self.session.carrier.lock();
        for key in [Key::Node, Key::Listing].map(|key| key(self.view.path.clone())) {
            rider.unwatch(uplink, &key, &self.inbox);
        }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("path", &self.view.path).finish_non_exhaustive()
    }
}

//! Rebuilds a watched node from its events, to check that no event is early or missing.

use std::{collections::BTreeMap, time::Duration};

use rimlock_client::{Event, EventKind, Watch};

use crate::{
    history::{History, at},
    report::{Promise, Verdict, ensure},
};

/// A watched node, rebuilt from nothing but the events.
#[derive(Debug)]
pub(super) struct WatchModel {
    path: String,
    began: Duration,
    /// The node's content generation, which tells instances apart too. `None` means absent.
    node: Option<u64>,
    locked: bool,
    /// Each child's content generation, which is unknown until the child has had an event.
    children: BTreeMap<String, Option<u64>>,
}

impl WatchModel {
    pub fn new(path: &str, watch: &Watch, began: Duration) -> Self {
        Self {
            path: path.to_owned(),
            began,
            node: watch.stat().map(|stat| stat.content_generation),
            locked: watch.stat().is_some_and(|stat| stat.lock.is_some()),
            children: watch.children().map(|name| (name.to_owned(), None)).collect(),
        }
    }

    /// Applies an event, and checks that the event's change has committed.
    pub fn apply(&mut self, event: &Event, history: &History) -> Verdict {
        let generation = event.stat.as_ref().map(|stat| stat.content_generation);
        let name = event.path.rsplit('/').next().unwrap_or_default();
        match event.kind {
            EventKind::Created | EventKind::Deleted => {
                self.node = generation;
                self.locked = false;
            }
            EventKind::ContentsChanged => self.node = generation,
            EventKind::LockAcquired => self.locked = true,
            EventKind::LockReleased => self.locked = false,
            EventKind::ChildAdded | EventKind::ChildChanged => {
                self.children.insert(name.to_owned(), generation);
            }
            EventKind::ChildRemoved => drop(self.children.remove(name)),
            _ => {}
        }
        // A state that was replaced within its own entry shows only as a later one, or as none.
        let last = history.versions(&event.path).last().map(|(_, node)| node.as_ref());
        let reached = |generation| {
            last.is_some_and(|node| node.is_none_or(|n| n.stat.content_generation >= generation))
        };
        ensure(generation.is_none_or(reached), Promise::NoSilentLoss, || {
            format!("{event:?} came before its change")
        })
    }

    /// Whether the events so far add up to the last committed state.
    pub fn matches(&self, history: &History) -> bool {
        let stat = history.node(&self.path).map(|node| &node.stat);
        let children = history.children(&self.path).filter_map(|(name, versions)| {
            let generation = |time| at(versions, time).map(|node| node.stat.content_generation);
            let known = self.children.get(name).map(|known| known.or(generation(self.began)));
            (known != generation(Duration::MAX).map(Some)).then_some(name)
        });
        self.node == stat.map(|stat| stat.content_generation)
            && self.locked == stat.is_some_and(|stat| stat.lock != 0)
            && children.count() == 0
    }
}

//! The notices that have come for one watch, and that the watch has not yet looked at.
//!
//! The buffer's size is bounded. It keeps only the latest state of each node, and turns too many
//! events of children into one request to list the directory again.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::v1::Event;
use rimlock_transport::Signal;

/// With events for more children than this, it is cheaper to list the directory again.
const MAX_CHILD_EVENTS: usize = 1024;

#[derive(Default)]
pub(crate) struct EventBuffer {
    state: Mutex<State>,
    /// Raised by each event and each recheck.
    pub(super) arrived: Signal,
}

#[derive(Default)]
struct State {
    events: LatestEvents,
    rechecks: Rechecks,
}

/// The latest event of the watched node, and of each of its children.
#[derive(Default)]
pub(super) struct LatestEvents {
    pub node: Option<Event>,
    pub children: BTreeMap<Path, Event>,
}

/// How often a watch has been told to read its node and its listing again. The first recheck of
/// each also says that its subscription is in force.
#[derive(Clone, Copy, Default)]
pub(super) struct Rechecks {
    pub node: u64,
    pub listing: u64,
}

impl EventBuffer {
    pub fn add_event(&self, path: &Path, event: &Event) {
        let State { events, rechecks } = &mut *self.state.lock();
        // After a move, the new grantor may be behind the old one.
        let is_newer_than = |old: Option<&Event>| old.is_none_or(|old| old.version < event.version);
        if !event.child {
            if is_newer_than(events.node.as_ref()) {
                events.node = Some(event.clone());
            }
        } else if events.children.len() >= MAX_CHILD_EVENTS {
            events.children.clear();
            rechecks.listing += 1;
        } else if is_newer_than(events.children.get(path)) {
            events.children.insert(path.clone(), event.clone());
        }
        self.arrived.raise();
    }

    pub fn add_recheck(&self, key: &Key) {
        match key {
            Key::Node(_) => self.state.lock().rechecks.node += 1,
            Key::Listing(_) => self.state.lock().rechecks.listing += 1,
        }
        self.arrived.raise();
    }

    pub(super) fn rechecks(&self) -> Rechecks {
        self.state.lock().rechecks
    }

    /// Forgets all events and rechecks, and returns whether there were any.
    pub(super) fn clear(&self) -> bool {
        let State { events, rechecks } = std::mem::take(&mut *self.state.lock());
        events.node.is_some() || !events.children.is_empty() || rechecks.node + rechecks.listing > 0
    }

    pub(super) fn take_events(&self) -> LatestEvents {
        std::mem::take(&mut self.state.lock().events)
    }
}

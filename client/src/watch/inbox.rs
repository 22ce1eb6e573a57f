//! What has come for one watch and is not yet read. Its size is bounded.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::v1::Event;
use rimlock_transport::Signal;

/// With news of more children than this, it is cheaper to list them again.
const MAX_CHILD_EVENTS: usize = 1024;

#[derive(Default)]
pub(crate) struct Inbox {
    pub(super) mail: Mutex<Mail>,
    pub(super) arrived: Signal,
}

/// The latest event for each node, and counts of the times that we were told to read again.
#[derive(Default)]
pub(super) struct Mail {
    pub node: Option<Event>,
    pub children: BTreeMap<Path, Event>,
    pub node_rechecks: u64,
    pub listing_rechecks: u64,
}

impl Inbox {
    pub fn put(&self, path: &Path, event: &Event) {
        let mut mail = self.mail.lock();
        // After a move the new grantor may be behind the old one.
        let newer = |old: Option<&Event>| old.is_none_or(|old| old.version < event.version);
        if !event.child {
            if newer(mail.node.as_ref()) {
                mail.node = Some(event.clone());
            }
        } else if mail.children.len() >= MAX_CHILD_EVENTS {
            mail.children.clear();
            mail.listing_rechecks += 1;
        } else if newer(mail.children.get(path)) {
            mail.children.insert(path.clone(), event.clone());
        }
        self.arrived.raise();
    }

    pub fn recheck(&self, key: &Key) {
        match key {
            Key::Node(_) => self.mail.lock().node_rechecks += 1,
            Key::Listing(_) => self.mail.lock().listing_rechecks += 1,
        }
        self.arrived.raise();
    }
}

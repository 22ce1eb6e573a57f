//! The notices that one carrier has not yet received.
//!
//! Notices are numbered in order, and each stays until a KeepAlive says that it has been received.
//! So a reply that is lost loses no notice. Events and rechecks merge: a later one on the same topic
//! replaces the earlier. Invalidations and evictions never merge.

use std::collections::BTreeMap;

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    SessionId,
    limits::PAGE_KEYS,
    v1::{Event, Notice, UnusedSession, notice::What},
};

/// Once this many topics are waiting, one recheck of a listing replaces the events of its children.
pub(crate) const MAX_CHILD_EVENTS: usize = 8 * PAGE_KEYS;

/// What a notice is about, for merging: a subscription, and for an event the node that changed.
type Topic = (Key, Option<Path>);

/// An outbox's size is bounded by the carrier's cached keys and subscriptions.
#[derive(Default)]
pub(crate) struct Outbox {
    last_number: u64,
    notices: BTreeMap<u64, (What, Option<Topic>)>,
    /// The number of the waiting notice on each topic.
    topics: BTreeMap<Topic, u64>,
    /// The last invalidation or eviction. The carrier must receive it no later than a renewal.
    last_mandatory: u64,
}

impl Outbox {
    pub fn last_number(&self) -> u64 {
        self.last_number
    }

    pub fn is_empty(&self) -> bool {
        self.notices.is_empty()
    }

    /// How many of the waiting notices never merge. Nearly all such notices are invalidations.
    pub fn unmerged_len(&self) -> usize {
        self.notices.len() - self.topics.len()
    }

    /// Returns the number of the new notice.
    pub fn invalidate(&mut self, key: &Key) -> u64 {
        self.last_mandatory = self.push(What::Invalidate(key.to_wire()), None);
        self.last_mandatory
    }

    /// Returns the number of the new notice.
    pub fn evict(&mut self, session: SessionId) -> u64 {
        self.last_mandatory = self.push(What::Evicted(session.to_bytes()), None);
        self.last_mandatory
    }

    /// The master repeats this notice, so it is left out while a page of others waits.
    pub fn unused(&mut self, session: UnusedSession) {
        if self.notices.len() < PAGE_KEYS {
            self.push(What::Unused(session), None);
        }
    }

    pub fn recheck(&mut self, key: &Key) {
        self.remove_subscription(key);
        self.push(What::Recheck(key.to_wire()), Some((key.clone(), None)));
    }

    pub fn event(&mut self, key: &Key, path: &Path, event: &Event) {
        if event.child && self.topics.len() >= MAX_CHILD_EVENTS {
            return self.recheck(key);
        }
        self.push(What::Event(event.clone()), Some((key.clone(), Some(path.clone()))));
    }

    /// Drops the events and the recheck that wait for the subscription to `key`.
    pub fn remove_subscription(&mut self, key: &Key) {
        while let Some((topic, &number)) = self.topics.range((key.clone(), None)..).next()
            && topic.0 == *key
        {
            self.remove(number);
        }
    }

    fn push(&mut self, what: What, topic: Option<Topic>) -> u64 {
        self.last_number += 1;
        if let Some(older) =
            topic.clone().and_then(|topic| self.topics.insert(topic, self.last_number))
        {
            self.notices.remove(&older);
        }
        self.notices.insert(self.last_number, (what, topic));
        self.last_number
    }

    fn remove(&mut self, number: u64) {
        if let Some((_, Some(topic))) = self.notices.remove(&number) {
            self.topics.remove(&topic);
        }
    }

    /// Drops the notices that the carrier has received.
    pub fn remove_through(&mut self, through: u64) {
        while let Some((&number, _)) = self.notices.first_key_value()
            && number <= through
        {
            self.remove(number);
        }
    }

    /// Whether every waiting invalidation and eviction is on the next page.
    pub fn fits_a_renewal(&self) -> bool {
        self.notices.keys().nth(PAGE_KEYS).is_none_or(|&left_out| left_out > self.last_mandatory)
    }

    /// The oldest notices, as many as one reply holds.
    pub fn page(&self) -> Vec<Notice> {
        let notices = self.notices.iter().take(PAGE_KEYS);
        notices.map(|(&number, (what, _))| Notice { number, what: Some(what.clone()) }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn child_event(outbox: &mut Outbox, name: usize, version: u64) {
        let event = Event { path: format!("/d/{name}"), child: true, version, ..Event::default() };
        let (key, path) = Key::of_event(&event).unwrap();
        outbox.event(&key, &path, &event);
    }

    #[test]
    fn events_of_one_node_merge_into_the_last() {
        let mut outbox = Outbox::default();
        (1..=100_000).for_each(|version| child_event(&mut outbox, 0, version));
        let page = outbox.page();
        assert!(
            matches!(&page[..], [Notice { what: Some(What::Event(last)), .. }] if last.version == 100_000)
        );
    }

    #[test]
    fn too_many_events_become_a_recheck() {
        let mut outbox = Outbox::default();
        (0..100_000).for_each(|name| child_event(&mut outbox, name, 1));
        assert!(outbox.notices.len() <= MAX_CHILD_EVENTS);
        assert!(matches!(outbox.page()[0].what, Some(What::Recheck(_))));
    }

    #[test]
    fn a_renewal_waits_until_every_invalidation_fits_in_its_reply() {
        let mut outbox = Outbox::default();
        (0..PAGE_KEYS).for_each(|name| child_event(&mut outbox, name, 1));
        child_event(&mut outbox, PAGE_KEYS, 1);
        assert!(outbox.fits_a_renewal());
        outbox.invalidate(&Key::Node(Path::root()));
        assert!(!outbox.fits_a_renewal());
        outbox.remove_through(2);
        assert!(outbox.fits_a_renewal());
    }
}

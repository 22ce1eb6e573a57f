//! Subscriptions, and the notices that need no acknowledgement.

use std::{ops::Bound, time::Duration};

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    CarrierId, Code, Failure, Tenure,
    limits::{LONGEST_REST, MAX_SUBSCRIPTIONS, PAGE_KEYS},
    v1::{Event, UnusedSession},
};

use crate::{
    Grantor,
    carrier::PROXY_LIMIT_FACTOR,
    fan_out::{Batch, Pass},
    grantor::known,
};

/// The most keys that a master lets one proxy subscribe to.
pub const MAX_PROXY_SUBSCRIPTIONS: usize = PROXY_LIMIT_FACTOR * MAX_SUBSCRIPTIONS;
/// Copying this many events to an outbox costs about as much as a reply.
const EVENTS_PER_REPLY: usize = 16;
/// A watcher rests for this long for each watcher of its key. No guarantee depends on the figure,
/// which is a generous time for sending one reply.
const REST_PER_WATCHER: Duration = Duration::from_micros(50);

impl<T> Grantor<T> {
    pub(crate) fn subscribe(&mut self, tenure: Tenure, key: &Key) -> Result<(), Failure> {
        let carrier = known(&mut self.carriers, tenure);
        // A carrier sends its unsubscriptions late, a page at a time, so it gets two pages to spare.
        let limit = carrier.limit(MAX_SUBSCRIPTIONS) + 2 * PAGE_KEYS;
        if carrier.subscriptions.len() >= limit && !carrier.subscriptions.contains(key) {
            return Err(Failure::new(
                Code::Limit,
                format!("a carrier has at most {limit} subscriptions"),
            ));
        }
        carrier.subscriptions.insert(key.clone());
        self.watchers.insert(key, tenure);
        Ok(())
    }

    pub(crate) fn unsubscribe(&mut self, tenure: Tenure, key: &Key) {
        let carrier = known(&mut self.carriers, tenure);
        carrier.subscriptions.remove(key);
        carrier.outbox.remove_subscription(key);
        if self.watchers.remove(key, tenure) {
            self.unwatched.push(key.clone());
        }
    }

    /// Whether anybody subscribes to anything.
    pub fn has_watchers(&self) -> bool {
        self.watchers.keys().len() > 0
    }

    /// Whether anybody subscribes to `key`.
    pub fn is_watched(&self, key: &Key) -> bool {
        self.watchers.get(key).is_some()
    }

    /// Whether [`take_unwatched`](Self::take_unwatched) may return a key.
    pub fn has_unwatched(&self) -> bool {
        !self.unwatched.is_empty()
    }

    /// The keys that have lost their last subscriber since the last call.
    pub fn take_unwatched(&mut self) -> Vec<Key> {
        let mut keys = std::mem::take(&mut self.unwatched);
        keys.retain(|key| !self.is_watched(key));
        keys
    }

    /// Tells one carrier that its subscription to `key` is in force, and that it must read the key
    /// again, since it may have missed events before now.
    pub fn recheck(&mut self, tenure: Tenure, key: &Key) {
        if self.watchers.get(key).is_some_and(|watchers| watchers.contains(&tenure)) {
            known(&mut self.carriers, tenure).outbox.recheck(key);
            self.to_notify.insert(tenure);
        }
    }

    /// Queues a [`recheck`](Self::recheck) for every subscriber to `key`.
    pub fn recheck_all(&mut self, key: &Key) {
        if self.is_watched(key) {
            self.fan_out.add_recheck(key);
        }
    }

    /// Queues an event about `path` for the subscribers to `key`.
    pub fn publish(&mut self, key: &Key, path: &Path, event: &Event) {
        if self.is_watched(key) {
            self.fan_out.add_event(key, path, event);
        }
    }

    /// Whether [`send_events`](Self::send_events) has anything to send.
    pub fn has_events(&self) -> bool {
        !self.fan_out.is_empty()
    }

    /// Sends queued events and rechecks, until that has cost as much as `budget` replies.
    pub fn send_events(&mut self, mut budget: usize) {
        let mut most_watchers = 0;
        while budget > 0
            && let Some(mut pass) = self.fan_out.take_pass()
        {
            most_watchers =
                most_watchers.max(self.watchers.get(&pass.key).map_or(0, |it| it.len()));
            if self.advance_pass(&mut pass, &mut budget) {
                self.fan_out.finish(pass);
            } else {
                self.fan_out.pause(pass);
            }
        }
        // The next calls of the first watchers would delay the replies to the last. So each is
        // asked to rest until all have been told. The other shards have about as many.
        let watchers = most_watchers as u32 * self.shard.count;
        self.answer_notified((REST_PER_WATCHER * watchers).min(LONGEST_REST));
    }

    /// Gives the pass's batch to more watchers. Returns whether the pass has reached the last.
    fn advance_pass(&mut self, pass: &mut Pass, budget: &mut usize) -> bool {
        let Some(watchers) = self.watchers.get(&pass.key) else { return true };
        let from = pass.after.map_or(Bound::Unbounded, Bound::Excluded);
        for &tenure in watchers.range((from, Bound::Unbounded)) {
            if *budget == 0 {
                return false;
            }
            *budget -= 1;
            let outbox = &mut known(&mut self.carriers, tenure).outbox;
            match &pass.batch {
                Batch::Recheck => outbox.recheck(&pass.key),
                Batch::Events(events) => {
                    for (path, event) in events {
                        outbox.event(&pass.key, path, event);
                    }
                    self.metrics.events.increment(events.len() as u64);
                    *budget = budget.saturating_sub(events.len() / EVENTS_PER_REPLY);
                }
            }
            self.to_notify.insert(tenure);
            pass.after = Some(tenure);
        }
        true
    }

    /// Tells the carrier `id`, if it is a proxy, that a session which is bound to it has made no change.
    pub fn notify_unused(&mut self, id: CarrierId, session: UnusedSession) {
        if let Some((tenure, carrier)) = self.find(id)
            && carrier.is_proxy()
        {
            carrier.outbox.unused(session);
            self.to_notify.insert(tenure);
        }
    }
}

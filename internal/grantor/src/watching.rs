//! Subscriptions, and the notices that need no acknowledgement.

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    CarrierId, Code, Failure, Tenure,
    limits::{MAX_SUBSCRIPTIONS, PAGE_KEYS},
    v1::{Event, UnusedSession},
};

use crate::{Grantor, carrier::PROXY_LIMIT_FACTOR, grantor::known};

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

    /// Whether the carriers together subscribe to as many keys as a master allows one proxy.
    pub fn is_at_proxy_watch_limit(&self) -> bool {
        self.watchers.keys().len() >= PROXY_LIMIT_FACTOR * MAX_SUBSCRIPTIONS
    }

    /// Whether anybody subscribes to `key`.
    pub fn is_watched(&self, key: &Key) -> bool {
        self.watchers.get(key).is_some()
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

    /// As [`recheck`](Self::recheck), for every subscriber to `key`.
    pub fn recheck_all(&mut self, key: &Key) {
        for &tenure in self.watchers.get(key).into_iter().flatten() {
            known(&mut self.carriers, tenure).outbox.recheck(key);
            self.to_notify.insert(tenure);
        }
    }

    /// Sends an event about `path` to the subscribers to `key`.
    pub fn publish(&mut self, key: &Key, path: &Path, event: &Event) {
        for &tenure in self.watchers.get(key).into_iter().flatten() {
            known(&mut self.carriers, tenure).outbox.event(key, path, event);
            self.to_notify.insert(tenure);
            self.metrics.events.increment(1);
        }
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

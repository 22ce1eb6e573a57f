//! Who may cache what, invalidations and evictions, and the acknowledgements that they wait for.

use std::time::Duration;

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    CarrierId, SessionId, Tenure,
    lease::SHORT_TERM,
    limits::PAGE_KEYS,
    time::{Time, to_ms},
};

use crate::{
    AckSubject, Grantor, KnownCarrier,
    grantor::known,
    pending_acks::{AckId, PendingAck},
};

/// The most keys that a grantor tracks for one session. A carrier's cache drops entries without
/// telling the grantor, so past this number the grantor invalidates some in order to forget them.
const MAX_CACHED_KEYS: usize = 200_000;

/// What a reply says about being cached. The default says that it must not be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheRight {
    /// The number of the carrier's next notice. An invalidation with that number or a higher one
    /// applies to the reply, even if it overtakes it.
    pub cache_from: u64,
    /// The reply's own term, if it has one.
    pub term_ms: Option<u32>,
}

impl<T> Grantor<T> {
    /// Gives every later reply a short term, whether or not its key is busy.
    pub fn make_all_terms_short(&mut self) {
        self.all_terms_are_short = true;
    }

    /// The term that a reply about `key` needs, if any. Only a master knows which keys are busy.
    pub fn term_for(&self, now: Time, key: &Key) -> Option<Duration> {
        (self.all_terms_are_short || self.recent_changes.is_busy(now, key)).then_some(SHORT_TERM)
    }

    /// Records that the node at `path` has changed.
    pub fn node_changed(&mut self, now: Time, path: &Path) {
        self.recent_changes.node_changed(now, path);
    }

    /// Records that the body of `directory`, or one of its children, has changed.
    pub fn listing_changed(&mut self, now: Time, directory: &str) {
        self.recent_changes.listing_changed(now, directory);
    }

    /// Frees the records of changes that are too old to make a key busy.
    pub fn forget_old_changes(&mut self, now: Time) {
        self.recent_changes.forget_old(now);
    }

    /// Whether the carrier with `tenure` could cache a reply that has this `term`.
    pub fn may_cache(&self, now: Time, tenure: Tenure, term: Option<Duration>) -> bool {
        self.carriers.get(&tenure).is_some_and(|carrier| may_cache(now, carrier, term))
    }

    /// Records the carrier as a cacher of `key`, for `term` if that is given. Returns `None` if the
    /// carrier may not cache that key now.
    pub fn allow_cache(
        &mut self,
        now: Time,
        tenure: Tenure,
        key: &Key,
        term: Option<Duration>,
    ) -> Option<CacheRight> {
        let carrier = self.carriers.get(&tenure)?;
        if !may_cache(now, carrier, term) || self.is_marked(key) {
            return None;
        }
        if carrier.cached.len() >= carrier.limit(MAX_CACHED_KEYS) {
            let neighbours = carrier.cached.range(key..).chain(carrier.cached.range(..key));
            for key in Vec::from_iter(neighbours.take(PAGE_KEYS).map(|(key, _)| key.clone())) {
                self.invalidate_at(now, tenure, &key);
            }
        }
        self.add_cacher(tenure, key, term.map_or(Time::NEVER, |term| now + term));
        let cache_from = self.carriers[&tenure].outbox.last_number() + 1;
        Some(CacheRight { cache_from, term_ms: term.map(to_ms) })
    }

    /// Takes the word of a proxy that is checking in, that it or its clients still cache `key`.
    pub(crate) fn add_named_cacher(&mut self, now: Time, tenure: Tenure, key: &Key) {
        // The entry is younger than the key's last change, so it got a short term if the key is
        // busy. Any other entry may be from an earlier master, which had other settings.
        let is_busy = self.recent_changes.has_changed_twice(now, key);
        self.add_cacher(tenure, key, if is_busy { now + SHORT_TERM } else { Time::NEVER });
        if self.is_marked(key) || (!is_busy && self.term_for(now, key).is_some()) {
            match key {
                // The change that creates such a name has not marked it, and must wait all the same.
                Key::Node(path) if path.sequence_number().is_some() => {
                    self.invalidate_for_directory(now, tenure, path);
                }
                _ => self.invalidate_at(now, tenure, key),
            }
        }
    }

    fn add_cacher(&mut self, tenure: Tenure, key: &Key, until: Time) {
        let cached = &mut known(&mut self.carriers, tenure).cached;
        if let Some(earlier) = cached.get_mut(key) {
            *earlier = until.max(*earlier);
        } else {
            cached.insert(key.clone(), until);
            self.cachers.insert(key, tenure);
        }
    }

    /// Invalidates `key`, and keeps it uncacheable until the matching [`unmark`](Self::unmark).
    pub fn mark(&mut self, now: Time, key: &Key) {
        *self.marks.entry(key.clone()).or_default() += 1;
        self.invalidate(now, key);
    }

    /// Undoes one [`mark`](Self::mark).
    pub fn unmark(&mut self, key: &Key) {
        let count = self.marks.get_mut(key).expect("a key is unmarked once for each mark");
        *count -= 1;
        if *count == 0 {
            self.marks.remove(key);
        }
    }

    /// Whether a change is waiting to alter `key`.
    pub fn is_marked(&self, key: &Key) -> bool {
        self.marks.contains_key(key)
    }

    /// Tells the cachers of `key` to drop it, and awaits their acknowledgements.
    pub fn invalidate(&mut self, now: Time, key: &Key) {
        for tenure in self.cachers.take(key) {
            self.invalidate_at(now, tenure, key);
        }
    }

    /// Tells one carrier to drop the node at `path`, if it is a cacher of that node. Every change
    /// in the node's directory waits for the acknowledgement.
    pub fn invalidate_for_directory(&mut self, now: Time, tenure: Tenure, path: &Path) {
        let key = Key::Node(path.clone());
        if let Some(directory) = path.parent()
            && known(&mut self.carriers, tenure).cached.contains_key(&key)
        {
            self.send_invalidation(now, tenure, &key, AckSubject::Directory(directory));
        }
    }

    /// Tells one carrier to drop `key`.
    fn invalidate_at(&mut self, now: Time, tenure: Tenure, key: &Key) {
        self.send_invalidation(now, tenure, key, AckSubject::Key(key.clone()));
    }

    fn send_invalidation(&mut self, now: Time, tenure: Tenure, key: &Key, subject: AckSubject) {
        let carrier = known(&mut self.carriers, tenure);
        let term_ends = carrier.cached.remove(key).expect("only a cacher is told to drop a key");
        self.cachers.remove(key, tenure);
        if term_ends <= now {
            return;
        }
        let number = carrier.outbox.invalidate(key);
        self.metrics.invalidations.increment(1);
        // Any reply that renews the cache also carries this notice. So the carrier cannot use the
        // entry past the deadline that stands now, and need not be woken if that has passed.
        let deadline = carrier.cache_deadline.min(term_ends);
        if now < deadline {
            let ack = PendingAck { subject, deadline };
            self.pending_acks.insert(tenure, AckId::Notice(number), ack);
            self.to_notify.insert(tenure);
        }
    }

    /// Tells the carrier `id` that `session` is evicted, and awaits its acknowledgement.
    pub fn evict(&mut self, id: CarrierId, session: SessionId) {
        let Some((tenure, carrier)) = self.find(id) else { return };
        // A proxy goes on renewing its sessions for as long as it stays in the roster, which may be
        // past its present deadline. The wait then ends when the proxy is removed.
        let deadline = if carrier.is_proxy() { Time::NEVER } else { carrier.deadline };
        let number = carrier.outbox.evict(session);
        let ack = PendingAck { subject: AckSubject::Session(session), deadline };
        self.pending_acks.insert(tenure, AckId::Notice(number), ack);
        self.to_notify.insert(tenure);
    }

    /// Makes `subjects` await this carrier's complete check-in, or its cache deadline.
    pub fn await_check_in(
        &mut self,
        tenure: Tenure,
        subjects: impl IntoIterator<Item = AckSubject>,
    ) {
        let Some(carrier) = self.carriers.get(&tenure) else { return };
        for (index, subject) in subjects.into_iter().enumerate() {
            let ack = PendingAck { subject, deadline: carrier.cache_deadline };
            self.pending_acks.insert(tenure, AckId::CheckIn(index), ack);
        }
    }

    /// Records that the carrier may serve its cache until `until`, if its lease lasts that long.
    pub fn extend_cache_deadline(&mut self, tenure: Tenure, until: Time) {
        let carrier = known(&mut self.carriers, tenure);
        carrier.cache_deadline = carrier.cache_deadline.max(until.min(carrier.deadline));
    }

    /// Whether some carrier has yet to acknowledge `subject`.
    pub fn awaits_ack(&self, subject: &AckSubject) -> bool {
        self.pending_acks.contains(subject)
    }

    /// Whether any acknowledgement at all is pending.
    pub fn awaits_any_ack(&self) -> bool {
        !self.pending_acks.is_empty()
    }

    /// The subjects whose last pending acknowledgement has come or has expired since the last call.
    /// A subject may be awaited again by now, so check each with [`awaits_ack`](Self::awaits_ack).
    pub fn take_acknowledged(&mut self, now: Time) -> Vec<AckSubject> {
        self.pending_acks.expire(now);
        self.pending_acks.take_acknowledged()
    }

    /// Every key that some carrier may still have cached, in no order. That includes the keys whose
    /// invalidation has not been acknowledged.
    pub fn cached_keys(&self) -> impl Iterator<Item = &Key> {
        let unacknowledged = self.pending_acks.all().filter_map(|(_, ack)| match &ack.subject {
            AckSubject::Key(key) => Some(key),
            _ => None,
        });
        self.cachers.keys().chain(unacknowledged)
    }

    /// When the last of the carriers' caches stops being valid, if no lease is extended. It is
    /// `None` if no carrier caches anything.
    pub fn last_cache_deadline(&self) -> Option<Time> {
        let caching = self.carriers.values().filter(|carrier| !carrier.cached.is_empty());
        let unacknowledged = self.pending_acks.all().map(|(_, ack)| ack.deadline);
        caching.map(|carrier| carrier.cache_deadline).chain(unacknowledged).max()
    }
}

/// A carrier may store replies past its cache deadline, since it serves none until it is renewed.
fn may_cache<T>(now: Time, carrier: &KnownCarrier<T>, term: Option<Duration>) -> bool {
    let keeps_up = carrier.outbox.unmerged_len() < carrier.limit(MAX_CACHED_KEYS);
    let heeds_term = term.is_none() || carrier.cache_term.is_some();
    carrier.is_present() && now < carrier.deadline && keeps_up && heeds_term
}

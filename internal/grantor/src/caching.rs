//! Who may cache what, invalidations and evictions, and the acknowledgements that they wait for.

use rimlock_partition_map::Key;
use rimlock_proto::{CarrierId, SessionId, Tenure, limits::PAGE_KEYS, time::Time};

use crate::{
    AckSubject, Grantor, KnownCarrier,
    grantor::known,
    pending_acks::{AckId, PendingAck},
};

/// The most keys that a grantor tracks for one session. A carrier's cache drops entries without
/// telling the grantor, so past this number the grantor invalidates some in order to forget them.
const MAX_CACHED_KEYS: usize = 200_000;

impl<T> Grantor<T> {
    /// Whether the carrier with `tenure` is present, has a lease, and keeps up with its invalidations.
    pub fn may_cache(&self, now: Time, tenure: Tenure) -> bool {
        self.carriers.get(&tenure).is_some_and(|carrier| may_cache(now, carrier))
    }

    /// Records the carrier as a cacher of `key`, unless it may not cache that key now.
    ///
    /// Returns the reply's `cache_from`, which is the number of the carrier's next notice. An
    /// invalidation with that number or a higher one applies to the reply, even if it overtakes it.
    pub fn allow_cache(&mut self, now: Time, tenure: Tenure, key: &Key) -> Option<u64> {
        let carrier = self.carriers.get(&tenure)?;
        if !may_cache(now, carrier) || self.is_marked(key) {
            return None;
        }
        if carrier.cached.len() >= carrier.limit(MAX_CACHED_KEYS) {
            let neighbours = carrier.cached.range(key..).chain(carrier.cached.range(..key));
            for key in neighbours.take(PAGE_KEYS).cloned().collect::<Vec<_>>() {
                self.invalidate_at(now, tenure, &key);
            }
        }
        self.add_cacher(tenure, key);
        Some(self.carriers[&tenure].outbox.last_number() + 1)
    }

    pub(crate) fn add_cacher(&mut self, tenure: Tenure, key: &Key) {
        if known(&mut self.carriers, tenure).cached.insert(key.clone()) {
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

    /// Tells one carrier to drop `key`.
    pub(crate) fn invalidate_at(&mut self, now: Time, tenure: Tenure, key: &Key) {
        let carrier = known(&mut self.carriers, tenure);
        carrier.cached.remove(key);
        self.cachers.remove(key, tenure);
        let number = carrier.outbox.invalidate(key);
        // Any reply that extends the lease also carries this notice. So the carrier cannot use the
        // entry past the deadline that stands now, whether or not it is renewed.
        let deadline = carrier.cache_deadline;
        if now < deadline {
            let ack = PendingAck { subject: AckSubject::Key(key.clone()), deadline };
            self.pending_acks.insert(tenure, AckId::Notice(number), ack);
        }
        self.to_notify.insert(tenure);
        self.metrics.invalidations.increment(1);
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

    /// Makes `subjects` await this carrier's complete check-in, or the end of its lease.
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

fn may_cache<T>(now: Time, carrier: &KnownCarrier<T>) -> bool {
    let keeps_up = carrier.outbox.unmerged_len() < carrier.limit(MAX_CACHED_KEYS);
    carrier.is_present() && now < carrier.cache_deadline && keeps_up
}

//! The grantor's state, and its records of carriers. The files beside this one add what it does
//! with them: `keep_alive`, `renewals`, `caching` and `watching`.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::HashMap;
use rand::{Rng, rngs::StdRng};
use rimlock_partition_map::Key;
use rimlock_proto::{CarrierId, Code, Failure, SessionId, Tenure, time::Time, v1::Identity};

use crate::{
    HeldKeepAlive, KnownCarrier, Lag, Metrics, Shard,
    busy::RecentChanges,
    fan_out::FanOut,
    held::Stage,
    key_index::KeyIndex,
    pending_acks::{AckId, PendingAcks},
    respond,
};

/// The state that a master and a proxy both keep about their carriers. `T` is what else the master
/// or the proxy keeps about each.
///
/// A public method that takes a [`Tenure`] does nothing once that tenure is over, unless it says
/// otherwise, because a carrier may check in again at any moment.
pub struct Grantor<T> {
    pub(crate) carriers: HashMap<Tenure, KnownCarrier<T>>,
    /// The present tenure of each of `carriers`.
    pub(crate) tenures: HashMap<CarrierId, Tenure>,
    /// The inverse of each carrier's `cached`.
    pub(crate) cachers: KeyIndex,
    /// The keys that nobody may cache, each with the number of changes that wait to alter it.
    pub(crate) marks: HashMap<Key, u32>,
    pub(crate) recent_changes: RecentChanges,
    /// Whether every reply gets a short term, as if its key were busy.
    pub(crate) all_terms_are_short: bool,
    /// The inverse of each carrier's `subscriptions`.
    pub(crate) watchers: KeyIndex,
    /// The keys that have lost their last watcher, until they are taken.
    pub(crate) unwatched: Vec<Key>,
    pub(crate) fan_out: FanOut,
    pub(crate) pending_acks: PendingAcks,
    /// The held calls that are not yet being renewed, by when each is due.
    pub(crate) due: BTreeSet<(Time, Tenure)>,
    /// The carriers that may have both a held call and a notice that they have not received.
    pub(crate) to_notify: BTreeSet<Tenure>,
    pub(crate) metrics: Metrics,
    pub(crate) shard: Shard,
    /// How many carriers the other shards had when they were last counted.
    pub carriers_elsewhere: usize,
    /// How far the grantor is behind with its reading. Its owner reports each sweep there.
    pub lag: Lag,
    rng: StdRng,
}

impl<T> Grantor<T> {
    /// A grantor with no carriers. Tenures are drawn from `rng`.
    pub fn new(shard: Shard, mut rng: StdRng, metrics: Metrics) -> Self {
        Self {
            carriers: HashMap::default(),
            tenures: HashMap::default(),
            cachers: KeyIndex::default(),
            marks: HashMap::default(),
            watchers: KeyIndex::default(),
            recent_changes: RecentChanges::new(rng.next_u64()),
            all_terms_are_short: false,
            unwatched: Vec::new(),
            fan_out: FanOut::default(),
            shard,
            carriers_elsewhere: 0,
            lag: Lag::default(),
            pending_acks: PendingAcks::default(),
            due: BTreeSet::new(),
            to_notify: BTreeSet::new(),
            metrics,
            rng,
        }
    }

    /// The carrier that has `tenure`.
    pub fn get(&self, tenure: Tenure) -> Option<&KnownCarrier<T>> {
        self.carriers.get(&tenure)
    }

    /// The carrier that has `tenure`.
    pub fn get_mut(&mut self, tenure: Tenure) -> Option<&mut KnownCarrier<T>> {
        self.carriers.get_mut(&tenure)
    }

    /// A carrier's present tenure and its record.
    pub fn find(&mut self, id: CarrierId) -> Option<(Tenure, &mut KnownCarrier<T>)> {
        let tenure = *self.tenures.get(&id)?;
        Some((tenure, known(&mut self.carriers, tenure)))
    }

    /// The secret of a client that has checked in.
    pub fn secret_of(&self, session: SessionId) -> Option<Bytes> {
        let carrier = &self.carriers[self.tenures.get(&session.into())?];
        if carrier.is_proxy() { None } else { carrier.secret.clone() }
    }

    /// Every carrier, in no order.
    pub fn carriers(&self) -> impl ExactSizeIterator<Item = (Tenure, &KnownCarrier<T>)> {
        self.carriers.iter().map(|(tenure, carrier)| (*tenure, carrier))
    }

    /// Records a carrier that may hold a lease from an earlier master until `deadline`, and may
    /// serve its cache until `cache_deadline`. It has not checked in here.
    pub fn add_expected(
        &mut self,
        id: CarrierId,
        identity: Identity,
        deadline: Time,
        cache_deadline: Time,
        data: T,
    ) -> Tenure {
        let carrier = KnownCarrier::expected(id, identity, deadline, data);
        self.insert(KnownCarrier { cache_deadline, ..carrier })
    }

    /// Gives `carrier` a new tenure.
    pub(crate) fn insert(&mut self, carrier: KnownCarrier<T>) -> Tenure {
        let tenure = loop {
            // A KeepAlive with tenure 0 is a check-in, so no carrier is given that number.
            let tenure = self.shard.tenure_from(self.rng.next_u64());
            if tenure.0 != 0 && !self.carriers.contains_key(&tenure) {
                break tenure;
            }
        };
        let earlier = self.tenures.insert(carrier.id, tenure);
        assert!(earlier.is_none(), "a carrier has one tenure at a time");
        self.carriers.insert(tenure, carrier);
        tenure
    }

    /// Forgets a carrier that has checked in again, has closed, or has outlived its lease. Nothing
    /// waits for its acknowledgements afterwards.
    pub fn remove(&mut self, id: CarrierId) -> Option<KnownCarrier<T>> {
        let tenure = self.tenures.remove(&id)?;
        self.fail_held(tenure, tenure_is_over());
        self.forget_cached(tenure);
        self.forget_subscriptions(tenure);
        self.pending_acks.remove_all(tenure, AckId::ALL);
        self.carriers.remove(&tenure)
    }

    pub(crate) fn forget_cached(&mut self, tenure: Tenure) {
        for key in std::mem::take(&mut known(&mut self.carriers, tenure).cached).into_keys() {
            self.cachers.remove(&key, tenure);
        }
    }

    pub(crate) fn forget_subscriptions(&mut self, tenure: Tenure) {
        for key in std::mem::take(&mut known(&mut self.carriers, tenure).subscriptions) {
            if self.watchers.remove(&key, tenure) {
                self.unwatched.push(key);
            }
        }
    }

    /// Fails the carrier's held call, if it has one.
    pub fn fail_held(&mut self, tenure: Tenure, failure: Failure) {
        if let Some(held) = self.take_held(tenure) {
            respond(held.responder, Err(failure));
        }
    }

    pub(crate) fn take_held(&mut self, tenure: Tenure) -> Option<HeldKeepAlive> {
        let held = self.carriers.get_mut(&tenure)?.held.take()?;
        if let Stage::DueAt(due) = held.stage {
            self.due.remove(&(due, tenure));
        }
        Some(held)
    }
}

/// The record for a tenure that the grantor has just issued, or has found in one of its indexes.
pub(crate) fn known<T>(
    carriers: &mut HashMap<Tenure, KnownCarrier<T>>,
    tenure: Tenure,
) -> &mut KnownCarrier<T> {
    carriers.get_mut(&tenure).expect("a tenure leaves the grantor's indexes before its record goes")
}

pub(crate) fn tenure_is_over() -> Failure {
    Failure::new(Code::CheckIn, "this tenure is over: check in again")
}

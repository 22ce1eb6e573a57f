//! What a grantor knows about one carrier.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use rimlock_partition_map::Key;
use rimlock_proto::{CarrierId, time::Time, v1::Identity};

use crate::{HeldKeepAlive, outbox::Outbox};

/// A proxy stands for many sessions, so its limits are this many times a session's.
pub(crate) const PROXY_LIMIT_FACTOR: usize = 10;

/// One carrier, during one tenure. A check-in replaces the record, and carries over only its two
/// deadlines and its `data`.
pub struct KnownCarrier<T> {
    /// The hash of the carrier's secret.
    pub id: CarrierId,
    /// Where the carrier runs.
    pub identity: Identity,
    /// The number of the call with which the carrier checked in. For a client this is its move
    /// count: of two grantors that both claim the session, the one with the higher count is right.
    pub moves: u64,
    /// The end of the longest lease that the carrier was granted. It never falls.
    pub deadline: Time,
    /// What the master or the proxy keeps about the carrier.
    pub data: T,
    /// How long each renewal lets the carrier serve its cache, as its check-in said. With `None`,
    /// the carrier knows nothing of terms, and serves its cache for as long as its lease.
    pub cache_term: Option<Duration>,
    /// When the carrier stops serving its cache, unless it is renewed. That is never after
    /// `deadline`.
    pub(crate) cache_deadline: Time,
    /// The highest call number so far. A call that has no higher one is a late copy.
    pub(crate) last_call: u64,
    /// The secret that the carrier checked in with, which proves its datagrams.
    pub(crate) secret: Option<Bytes>,
    pub(crate) held: Option<HeldKeepAlive>,
    /// When the carrier's next call is due a renewal, at the latest.
    pub(crate) renew_at: Time,
    pub(crate) outbox: Outbox,
    pub(crate) presence: Presence,
    /// The keys that the carrier may have cached, and has not been told to drop. Each has the end
    /// of its own term, which for most is [`Time::NEVER`].
    pub(crate) cached: BTreeMap<Key, Time>,
    pub(crate) subscriptions: BTreeSet<Key>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    /// The carrier may hold a lease from an earlier master, and has not checked in here.
    Expected,
    CheckedIn,
    /// The carrier has said that it is leaving. Its lease stands, but its tenure is over.
    Left,
}

impl<T> KnownCarrier<T> {
    /// A carrier that has a lease until `deadline`, and has not checked in.
    pub(crate) fn expected(id: CarrierId, identity: Identity, deadline: Time, data: T) -> Self {
        Self {
            id,
            identity,
            moves: 0,
            deadline,
            data,
            cache_term: None,
            cache_deadline: deadline,
            last_call: 0,
            secret: None,
            held: None,
            renew_at: Time::ZERO,
            outbox: Outbox::default(),
            presence: Presence::Expected,
            cached: BTreeMap::new(),
            subscriptions: BTreeSet::new(),
        }
    }

    /// Whether the carrier is a proxy.
    pub fn is_proxy(&self) -> bool {
        self.identity.is_proxy()
    }

    /// Whether the carrier has checked in, and has not left.
    pub fn is_present(&self) -> bool {
        self.presence == Presence::CheckedIn
    }

    /// The carrier's KeepAlive, if one is held and its caller has not hung up.
    pub fn held(&self) -> Option<&HeldKeepAlive> {
        self.held.as_ref().filter(|held| !held.responder.is_closed())
    }

    /// This carrier's limit on something of which a session may have `session_limit`.
    pub(crate) fn limit(&self, session_limit: usize) -> usize {
        if self.is_proxy() { session_limit * PROXY_LIMIT_FACTOR } else { session_limit }
    }
}

//! What a master keeps in memory about one carrier's lease, inside the grantor's record of it.

use std::time::Duration;

use rimlock_grantor::PartitionTime;
use rimlock_proto::time::Time;

use crate::state::RosterEntry;

/// Only `Leases` alters this record. It lasts from one tenure of the carrier to the next.
pub(super) struct LeaseRecord {
    /// When the carrier expires. This is partition time, so an outage puts it off. The grantor's
    /// own deadline, which bounds a writer's wait, is real time.
    pub ends: PartitionTime,
    /// How far `ends` has been put off since the last grant, for sessions that were moving away.
    pub waited_for_moves: Duration,
    /// Until when the carrier may serve some entry under the grants so far, those of earlier
    /// masters included.
    pub may_serve_until: Time,
    /// The lease that the carrier asked for. Without one it has the default, which stretches.
    pub requested: Option<Duration>,
    /// What is in the carrier's `Enrol`, while that command is on its way into the log.
    pub enrolling: Option<Limits>,
    /// Whether the `Attach` of a direct client's session is on its way into the log.
    pub attaching: bool,
    /// Whether the carrier's `Expire` is on its way into the log. Nothing is granted after that.
    pub expiring: bool,
}

impl LeaseRecord {
    pub fn ending_at(ends: PartitionTime) -> Self {
        Self {
            ends,
            waited_for_moves: Duration::ZERO,
            may_serve_until: Time::ZERO,
            requested: None,
            enrolling: None,
            attaching: false,
            expiring: false,
        }
    }
}

/// What the roster says of a carrier's grants, and so how long the next master waits for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Limits {
    pub lease: Duration,
    /// For how long after a renewal the carrier may serve a cached entry. With `None`, it may do so
    /// for as long as its lease.
    pub cache_term: Option<Duration>,
}

impl Limits {
    pub fn of(entry: &RosterEntry) -> Self {
        Self { lease: entry.longest_lease, cache_term: entry.cache_term }
    }

    /// For how long after a renewal the carrier may serve a cached entry.
    pub fn cache_span(self) -> Duration {
        self.cache_term.map_or(self.lease, |term| term.min(self.lease))
    }

    /// Whether these limits allow a carrier to have `cache_term`.
    pub fn allow(self, cache_term: Option<Duration>) -> bool {
        self.cache_term.is_none_or(|limit| cache_term.is_some_and(|term| term <= limit))
    }
}

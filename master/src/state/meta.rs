//! A partition's counters, and its place in the log.

use std::time::Duration;

use rimlock_grantor::PartitionTime;
use rimlock_proto::{
    Epoch, Level,
    time::{from_ms, to_ms},
};

use crate::log::{RaiseLeaseLimit, nonzero};

/// The generation of a new cell's `/`.
pub(super) const FIRST_GENERATION: u64 = 1;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Meta {
    /// The epoch of the last entry that applied.
    pub epoch: Epoch,
    /// That entry's place in its epoch.
    pub serial: u64,
    pub time: PartitionTime,
    /// The number of commands that have applied, counting the one that is being applied. Join
    /// numbers, the numbers of roster entries and intents, and places among waiters are taken from
    /// it, so none of them is 0 or is used twice.
    pub version: u64,
    /// The highest generation ever given. A new node starts above it, which is why a path's
    /// generations keep rising when its node is deleted and created again.
    pub generation: u64,
    /// The highest feature level that an entry has named. The entries of release 0.1.0 name none.
    pub level: Option<Level>,
    pub lease_limit: LeaseLimit,
}

/// What keeps the locks of a restored cell from overlapping those of the cell that was saved.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LeaseLimit {
    /// The longest lease that any master could give or any proxy has held. A backup records it.
    pub longest_lease: Duration,
    /// A restored cell grants no lock before this time. Any other cell has no such time.
    pub locks_from: Option<PartitionTime>,
}

impl LeaseLimit {
    /// Whether it is too early to grant a lock at `time`.
    pub fn holds_back_locks_at(&self, time: PartitionTime) -> bool {
        self.locks_from.is_some_and(|from| time < from)
    }

    /// How much longer than `time` locks are held back.
    pub fn wait_left_at(&self, time: PartitionTime) -> Duration {
        self.locks_from.map_or(Duration::ZERO, |from| from - time)
    }
}

impl From<RaiseLeaseLimit> for LeaseLimit {
    fn from(stored: RaiseLeaseLimit) -> Self {
        Self {
            longest_lease: from_ms(stored.longest_lease_ms),
            locks_from: nonzero(stored.locks_from).map(PartitionTime),
        }
    }
}

impl From<LeaseLimit> for RaiseLeaseLimit {
    fn from(limit: LeaseLimit) -> Self {
        Self {
            longest_lease_ms: to_ms(limit.longest_lease),
            locks_from: limit.locks_from.map_or(0, |from| from.0),
        }
    }
}

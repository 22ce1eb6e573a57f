//! A restored cell grants no lock until every lease of the old cell has run out.
//!
//! The wait is on partition time, which starts at 0 with the restore. So it goes on through
//! restarts and fail-overs, and never ends early. The master holds each `Acquire` back before it is
//! logged, which needs no feature level: the wait also holds in a cell that an older `init` formed.

use std::{collections::BTreeSet, time::Duration};

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    Level,
    time::{from_ms, to_ms},
};

use super::{Now, Reign, Settings, job::JobId};
use crate::{
    log::command::What,
    state::{LeaseLimit, State},
};

/// A proxy with a master's settings holds a lease that is this much longer than it grants.
const PROXY_MARGIN: Duration = Duration::from_secs(2);

pub(super) struct Restore {
    /// What this master's settings call for, and no less than what the state has.
    limit: LeaseLimit,
    limit_proposed: bool,
    /// Whether locks are being held back.
    waiting: bool,
    /// The `Acquire`s that are held back, in order of arrival.
    pub held: BTreeSet<JobId>,
}

impl Restore {
    pub fn new(state: &State, map: &PartitionMap, settings: &Settings) -> Self {
        let longest = settings.leases.max + PROXY_MARGIN;
        let mut limit = state.lease_limit();
        limit.longest_lease = limit.longest_lease.max(from_ms(to_ms(longest)));
        // Once the wait is over, a master with a longer lease must not begin it again.
        let is_over = limit.locks_from.is_some_and(|from| from <= state.time());
        if map.wire().backup != 0 && !is_over {
            limit.locks_from = limit.locks_from.max(Some(PartitionTime(0) + longest));
        }
        let waiting = limit.holds_back_locks_at(state.time());
        Self { limit, limit_proposed: false, waiting, held: BTreeSet::new() }
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting
    }

    /// Whether time must be logged, for a successor to resume the wait or to know that it is over.
    pub fn is_counting_down(&self, state: &State) -> bool {
        self.limit.holds_back_locks_at(state.time())
    }
}

impl Reign {
    /// Why no lock is granted now, and for how long, if that is so.
    pub(super) fn restore_wait(&self, now: Now<'_>) -> Option<String> {
        self.restore.waiting.then(|| {
            let left = self.restore.limit.wait_left_at(self.partition_time(now));
            format!(
                "the cell was restored from a backup, and grants no lock for {} s more, since the \
                 old cell's holders may still be running",
                left.as_secs() + 1
            )
        })
    }

    pub(super) fn tick_restore(&mut self, now: Now<'_>) {
        let limit = self.restore.limit;
        if !self.restore.limit_proposed && now.state.level() >= Level::new(2) {
            self.restore.limit_proposed = true;
            if limit != now.state.lease_limit() {
                self.propose(now, What::RaiseLeaseLimit(limit.into()));
            }
        }
        if self.restore.waiting && !limit.holds_back_locks_at(self.partition_time(now)) {
            self.restore.waiting = false;
            tracing::info!(partition = %self.partition, "the wait after the restore is over");
            for job in std::mem::take(&mut self.restore.held) {
                self.enter(now, job);
            }
        }
    }
}

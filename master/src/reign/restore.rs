//! A restored cell grants no lock until every lease of the old cell has run out.
//!
//! The wait is on partition time, which starts at 0 with the restore. So it goes on through
//! restarts and fail-overs, and never ends early. The master holds each `Acquire` back before it is
//! logged, which needs no feature level: the wait also holds in a cell that an older `init` formed.

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    PartitionId,
    lease::{LONGEST_PROXY_LEASE, proxy_lease},
    time::{from_ms, to_ms},
    v1::{Identity, KeepAliveRequest},
};

use super::{context::Context, settings::Settings};
use crate::{
    log::command::What,
    state::{LeaseLimit, State},
};

pub(super) struct Restore {
    partition: PartitionId,
    /// The limit that this master's settings and its proxies call for, which is no less than the state's.
    limit: LeaseLimit,
    /// Whether `limit` is in the log or on its way there.
    limit_proposed: bool,
    /// Whether locks are being held back.
    waiting: bool,
}

impl Restore {
    pub fn new(
        partition: PartitionId,
        state: &State,
        map: &PartitionMap,
        settings: &Settings,
    ) -> Self {
        // The longest lease is that of a proxy with the same settings as this master.
        let longest = proxy_lease(settings.leases.max);
        let mut limit = state.lease_limit();
        limit.longest_lease = limit.longest_lease.max(from_ms(to_ms(longest)));
        // Once the wait is over, a master with a longer lease must not begin it again.
        let is_over = limit.locks_from.is_some_and(|from| from <= state.time());
        let was_restored = map.wire().backup != 0;
        if was_restored && !is_over {
            limit.locks_from = limit.locks_from.max(Some(PartitionTime(0) + longest));
        }
        let waiting = limit.holds_back_locks_at(state.time());
        Self { partition, limit, limit_proposed: false, waiting }
    }

    /// Raises the limit to the longest lease that a proxy may come to hold. The proxy may stretch
    /// its leases only after the last backup has been taken.
    pub fn note_check_in(&mut self, call: &KeepAliveRequest) {
        let longest = from_ms(call.longest_lease_ms).min(LONGEST_PROXY_LEASE);
        let is_proxy = call.identity.as_ref().is_some_and(Identity::is_proxy);
        if is_proxy && longest > self.limit.longest_lease {
            self.limit.longest_lease = longest;
            self.limit_proposed = false;
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting
    }

    /// Whether time must be logged, for a successor to resume the wait or to know that it is over.
    pub fn is_counting_down(&self, state: &State) -> bool {
        self.limit.holds_back_locks_at(state.time())
    }

    /// Says why no lock is granted, and for how long. It is `None` if locks are being granted.
    pub fn explain_wait(&self, cx: &Context<'_>) -> Option<String> {
        if !self.waiting {
            return None;
        }
        let left = self.limit.wait_left_at(cx.partition_time());
        Some(format!(
            "the cell was restored from a backup, and grants no lock for {} s more, since the old \
             cell's holders may still be running",
            left.as_secs() + 1
        ))
    }

    /// Logs the limit once the feature level allows that, and ends the wait when its time is up.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        if !self.limit_proposed && cx.state.has_level_2() {
            self.limit_proposed = true;
            if self.limit != cx.state.lease_limit() {
                cx.propose(What::RaiseLeaseLimit(self.limit.into()));
            }
        }
        if self.waiting && !self.limit.holds_back_locks_at(cx.partition_time()) {
            self.waiting = false;
            tracing::info!(partition = %self.partition, "the wait after the restore is over");
        }
    }
}

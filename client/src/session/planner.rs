//! Decides, after each renewal, when a session asks for the next one or moves to another proxy. It
//! is handed the time and does no I/O.

use std::time::Duration;

use rimlock_carrier::{Plan, ReceivedGrants, Scope, Via};
use rimlock_proto::{
    PartitionId,
    lease::{min_renewal_period, renewal_period, renewal_reserve, wait_before_move},
    time::{Time, from_ms},
};

/// Each move that does not help doubles the wait before the next, up to this many times.
const MAX_WAIT_DOUBLINGS: u32 = 4;
/// A renewal is asked for this long after a move is due, so that its reply does not come just too
/// early to cause the move.
const MOVE_MARGIN: Duration = Duration::from_millis(10);

pub(super) struct Planner {
    via: Via,
    /// When to try another proxy, if this proxy still cannot renew a partition that is in use.
    move_at: Option<Time>,
    /// The moves since every partition was last renewed. Moves get rarer, since the partition
    /// itself may be down.
    moves: u32,
    /// Since when the proxy has been attaching the session, if it still is.
    attaching_since: Option<Time>,
}

/// How well the grants of one reply cover the partitions of a link.
#[derive(Default)]
struct Coverage {
    /// When the first partition needs its next renewal.
    renewal_due: Option<Time>,
    /// Whether a partition that is in use got no grant, or a grant that is already due for renewal.
    has_gap: bool,
    /// Whether a partition got no grant only because the proxy has yet to attach the session.
    is_attaching: bool,
}

impl Planner {
    pub fn new(via: Via) -> Self {
        Self { via, move_at: None, moves: 0, attaching_since: None }
    }

    pub fn plan(
        &mut self,
        now: Time,
        scope: &Scope,
        received: &ReceivedGrants<'_>,
        is_used: impl Fn(PartitionId) -> bool,
    ) -> Plan {
        let mut coverage = Coverage::of(now, scope, received, is_used);
        if coverage.is_attaching {
            // The proxy answers as soon as it has attached the session. The session asks sooner
            // only to learn whether the proxy has lost the master, and ever more seldom.
            let waited = now - *self.attaching_since.get_or_insert(now);
            coverage.renew_by(now + waited.min(renewal_period(received.lease)));
        } else {
            self.attaching_since = None;
        }
        let soonest = now + min_renewal_period(received.lease);
        let renew_at = match coverage.renewal_due {
            Some(due) => due.max(soonest),
            None if coverage.has_gap => soonest,
            None => now + renewal_period(received.lease),
        };
        if !coverage.has_gap || self.via == Via::Masters {
            self.move_at = None;
            self.moves = 0;
            return Plan::RenewAt(renew_at);
        }
        let wait = wait_before_move(received.lease) * (1 << self.moves.min(MAX_WAIT_DOUBLINGS));
        let move_at = *self.move_at.get_or_insert(now + wait);
        if now < move_at {
            return Plan::RenewAt(renew_at.min(move_at + MOVE_MARGIN));
        }
        self.move_at = None;
        self.moves += 1;
        Plan::Move
    }
}

impl Coverage {
    /// Only the grants of this reply count. An earlier proxy's grant may keep the session safe for
    /// now, but does not show that the present proxy can renew it.
    fn of(
        now: Time,
        scope: &Scope,
        received: &ReceivedGrants<'_>,
        is_used: impl Fn(PartitionId) -> bool,
    ) -> Self {
        let reserve = renewal_reserve(received.lease);
        // A reply that is late says nothing against the proxy, and the lateness may be our own. So
        // each grant is judged as of when the reply was due.
        let due = now.min(received.sent + from_ms(received.request.hold_ms()));
        let mut coverage = Self::default();
        for partition in scope.partitions() {
            if let Some(timed) = received.grants.iter().find(|it| it.grant.partition == partition.0)
                && !timed.grant.lost
                && timed.until - due > reserve
            {
                if is_used(partition) {
                    coverage.renew_by(timed.until - reserve);
                }
            } else if received.attaching.contains(&partition.0) {
                // This is no gap, since a move would only start the attaching afresh.
                coverage.is_attaching = true;
            } else if is_used(partition) {
                coverage.has_gap = true;
            }
        }
        coverage
    }

    fn renew_by(&mut self, time: Time) {
        self.renewal_due = Some(self.renewal_due.map_or(time, |due| due.min(time)));
    }
}

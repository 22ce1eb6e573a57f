//! The arithmetic of leases: their bounds, and each time that is derived from a lease's length.
//!
//! One lease, as its carrier sees it. A lease of a few seconds has somewhat longer timeouts.
//!
//! ```text
//! request sent         renewal due      probes past a silent proxy      jeopardy
//! |--------------------------|---------------|-----------------------------|--|
//! 0                         2/3             7/9                          98%  the grantor's deadline
//! ```
//!
//! **Safety** rests on three inequalities. The first is checked below as the crate compiles. The
//! others depend on the state, so the code that grants asserts them.
//!
//! 1. A carrier's lease ends before its grantor's deadline. The carrier counts from when it sent
//!    the request, the grantor from when the request arrived, and the carrier takes off the most
//!    that their clocks can drift apart: see [`as_counted_by_carrier`].
//! 2. A proxy's grant ends no later than the proxy's own lease.
//! 3. A master's grant is no longer than the lease in the carrier's roster entry, which is as long
//!    as the next master will wait for that carrier.
//!
//! A grant also has a **cache term**, which is no longer than its lease, and a reply about a busy
//! node has a short term of its own. The same three inequalities hold for these terms.
//!
//! All the other times here serve **liveness**. They leave a live carrier enough of its lease to
//! notice a failure and to check in elsewhere.

use std::time::Duration;

/// The lease of a session that asks for none.
pub const DEFAULT_LEASE: Duration = Duration::from_secs(12);
/// The shortest lease that a session may ask for.
pub const MIN_LEASE: Duration = Duration::from_secs(2);
/// The longest lease that a master gives a session, unless it is told otherwise.
pub const DEFAULT_MAX_LEASE: Duration = Duration::from_secs(60);
/// No setting makes a session's lease longer than this.
pub const LONGEST_LEASE: Duration = Duration::from_secs(3600);
/// A master gives a proxy no longer a lease than this.
pub const LONGEST_PROXY_LEASE: Duration = LONGEST_LEASE.saturating_mul(2);
/// How long a session in jeopardy waits for the cell.
pub const DEFAULT_GRACE: Duration = Duration::from_secs(45);

/// How long after a renewal a client may serve its cache, however long its lease is.
pub const CACHE_TERM: Duration = Duration::from_secs(12);
/// The same for a proxy, which must be able to give its clients a whole term.
pub const PROXY_CACHE_TERM: Duration = proxy_lease(CACHE_TERM);
/// How long a reply about a busy node may be cached. It is also the shortest cache term that a
/// client may ask for.
pub const SHORT_TERM: Duration = Duration::from_secs(1);
/// A node or a listing is busy if it has changed twice within this time.
pub const BUSY_WINDOW: Duration = Duration::from_secs(60);

/// A master keeps a silent proxy's sessions for this long after one of them has moved away.
pub const MOVE_WAIT: Duration = Duration::from_secs(6);
/// Such moves keep the proxy's other sessions for at most this long past the end of its lease, and
/// so does a proxy that is behind with its reading.
pub const LONGEST_MOVE_WAIT: Duration = DEFAULT_GRACE;

/// The longest that a caller leaves between two probes of a grantor that has said it is behind.
pub const LONGEST_PROBE_GAP: Duration = Duration::from_secs(15);

/// No clock runs more than so many percent faster than another. The guarantees assume this.
pub const MAX_DRIFT_PERCENT: u32 = 2;
/// A proxy holds a lease that is this much longer than any that it grants.
const PROXY_MARGIN: Duration = Duration::from_secs(2);
/// A proxy renews its own lease this often, so that it always has a whole lease to grant.
pub const PROXY_RENEWAL_PERIOD: Duration = Duration::from_secs(1);
/// Partition time runs this long past a confirmation of the master.
pub const PARTITION_TIME_SLACK: Duration = Duration::from_millis(500);
/// The least time that a carrier allows a grantor beyond the time for which it holds a KeepAlive.
pub const MIN_ANSWER_SLACK: Duration = Duration::from_millis(400);
/// The longest pause between two attempts at a call.
pub const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

/// The part of a grant that its carrier relies on, counted from when it sent the request.
pub const fn as_counted_by_carrier(granted: Duration) -> Duration {
    fraction(granted, 100 - MAX_DRIFT_PERCENT, 100)
}

/// The lease that a proxy asks for, if the longest that it grants is `longest_granted`.
pub const fn proxy_lease(longest_granted: Duration) -> Duration {
    longest_granted.saturating_add(PROXY_MARGIN)
}

/// The longest lease that a proxy can grant in full, if its own lease has the length `own`.
pub const fn longest_granted_under(own: Duration) -> Duration {
    own.saturating_sub(PROXY_MARGIN)
}

/// How long after a grant its grantor renews it.
pub const fn renewal_period(lease: Duration) -> Duration {
    fraction(lease, 2, 3)
}

/// What is left of a lease when its renewal is due. A carrier needs this time to find a new master
/// or to move to another proxy.
pub const fn renewal_reserve(lease: Duration) -> Duration {
    fraction(lease, 1, 3)
}

/// A client asks for renewals no more often than this, however short its grants are.
pub const fn min_renewal_period(lease: Duration) -> Duration {
    fraction(lease, 1, 6)
}

/// How late the answer to a KeepAlive may be before the carrier looks for another way.
pub const fn answer_slack(lease: Duration) -> Duration {
    longer(fraction(lease, 1, 9), MIN_ANSWER_SLACK)
}

/// How long a client first stays with a proxy that answers but cannot renew one of its partitions.
pub const fn wait_before_move(lease: Duration) -> Duration {
    longer(fraction(lease, 1, 12), Duration::from_millis(300))
}

/// A proxy's grant that is shorter than this is topped up as soon as the proxy has been renewed.
pub const fn short_grant(lease: Duration) -> Duration {
    fraction(lease, 5, 6)
}

/// A client whose TCP is silent renews over UDP once no more than this is left of its lease.
pub const fn udp_threshold(lease: Duration) -> Duration {
    fraction(lease, 1, 2)
}

/// A client that relies on UDP stops trying TCP, and renews again, once only this is left.
pub const fn udp_reserve(lease: Duration) -> Duration {
    fraction(lease, 1, 4)
}

/// How long a client waits for the first answer over UDP, which may well be blocked.
pub const fn udp_first_timeout(lease: Duration) -> Duration {
    longer(fraction(lease, 1, 24), Duration::from_millis(150))
}

/// How long a client waits for later answers over UDP, which may have to wait for the log.
pub const fn udp_later_timeout(lease: Duration) -> Duration {
    longer(fraction(lease, 1, 8), udp_first_timeout(lease))
}

/// How long before jeopardy a command that runs under a lock is asked to stop.
pub const fn stop_margin(lease: Duration) -> Duration {
    fraction(lease, 1, 6)
}

/// How long before jeopardy such a command is killed or frozen. A timer must fire and a signal must
/// arrive in this time.
pub const fn kill_margin(lease: Duration) -> Duration {
    shorter(fraction(lease, 1, 20), Duration::from_millis(500))
}

const fn fraction(span: Duration, numerator: u32, denominator: u32) -> Duration {
    span.saturating_mul(numerator).checked_div(denominator).expect("no denominator is zero")
}

const fn is_less(a: Duration, b: Duration) -> bool {
    a.as_nanos() < b.as_nanos()
}

const fn longer(a: Duration, b: Duration) -> Duration {
    if is_less(a, b) { b } else { a }
}

const fn shorter(a: Duration, b: Duration) -> Duration {
    if is_less(a, b) { a } else { b }
}

/// Stops the build unless the inequalities hold for a lease of this length.
const fn check(lease: Duration) {
    let counted = as_counted_by_carrier(lease);
    assert!(
        is_less(fraction(counted, 100 + MAX_DRIFT_PERCENT, 100), lease),
        "a carrier with a slow clock must see its lease end before its grantor does"
    );
    // This is the renewal's reserve as the carrier counts it, which is shorter by the drift.
    let reserve = counted.saturating_sub(renewal_period(lease));
    assert!(
        is_less(renewal_period(lease), counted),
        "a grantor must renew a lease before its carrier is in jeopardy"
    );
    assert!(
        is_less(answer_slack(lease), reserve),
        "a client that gives up on a proxy must have some of its lease left for the move"
    );
    assert!(is_less(LONGEST_BACKOFF, reserve), "one pause must not use up a lease");
    assert!(
        is_less(PARTITION_TIME_SLACK, reserve),
        "partition time must stop, in an outage, before a live carrier's lease has run out"
    );
    assert!(
        is_less(udp_first_timeout(lease), udp_reserve(lease))
            && is_less(udp_reserve(lease), udp_threshold(lease)),
        "a client must have time to renew over UDP when it stops trying TCP"
    );
    assert!(
        is_less(kill_margin(lease), stop_margin(lease)) && is_less(stop_margin(lease), reserve),
        "a command must be stopped only after a renewal was due, and before it is killed"
    );
    assert!(
        is_less(proxy_lease(lease), LONGEST_PROXY_LEASE),
        "a master must give a proxy all of the lease that the proxy asks for"
    );
}

// Both sides of each inequality are nearly linear in the lease, so these lengths stand for all.
const _: () = {
    check(MIN_LEASE);
    check(DEFAULT_LEASE);
    check(DEFAULT_MAX_LEASE);
    check(LONGEST_LEASE);
};

// From about 48 s the drift is more than the margin leaves, and a proxy's grants are up to 2% short
// just before its own renewal. That only makes its clients renew a little sooner.
const _: () = assert!(
    is_less(
        DEFAULT_LEASE.saturating_add(PROXY_RENEWAL_PERIOD),
        as_counted_by_carrier(proxy_lease(DEFAULT_LEASE))
    ),
    "a proxy must be able to grant a whole default lease just before its own renewal"
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_inequalities_hold_for_every_lease() {
        let lengths = MIN_LEASE.as_millis()..=LONGEST_LEASE.as_millis();
        lengths.step_by(50).for_each(|ms| check(Duration::from_millis(ms as u64)));
    }

    #[test]
    #[should_panic(expected = "left for the move")]
    fn a_lease_of_a_second_would_be_too_short() {
        check(Duration::from_secs(1));
    }
}

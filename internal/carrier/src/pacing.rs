//! When the probes for a late call are sent. This code is handed the time and does no I/O.

use std::time::Duration;

use rimlock_proto::{
    Reply,
    lease::{DEFAULT_LEASE, LONGEST_PROBE_GAP, MOVE_WAIT, answer_slack, renewal_period},
    time::{Time, from_ms},
};

use crate::Via;

/// The longest time between two probes of a client whose proxy has not said that it is behind.
/// Through a load balancer, each probe is a new chance to reach a proxy that works.
const LONGEST_GAP_AFTER_STALL: Duration = Duration::from_secs(5);

const _: () = assert!(
    LONGEST_GAP_AFTER_STALL.as_nanos() < MOVE_WAIT.as_nanos(),
    "a stalled proxy's sessions must keep arriving elsewhere, though some probes reach it again"
);

/// How late a grantor that is behind has said that its answers may be.
#[derive(Clone, Copy, Default)]
pub(crate) struct AnnouncedDelay {
    delay: Duration,
    /// The delay puts off no probe past this time. The grantor may catch up at any moment, and then
    /// ends a session one lease after its last renewal.
    probe_by: Time,
}

impl AnnouncedDelay {
    /// What `reply` announces, if it is of a kind that says whether its sender is behind.
    pub fn of(reply: &Reply, now: impl FnOnce() -> Time) -> Option<Self> {
        let (delay_ms, lease) = match reply {
            Reply::KeepAlive(it) if it.lease_ms != 0 => (it.delay_ms, from_ms(it.lease_ms)),
            Reply::Cell(it) if it.proxy => (it.delay_ms, DEFAULT_LEASE),
            _ => return None,
        };
        let probe_by = now() + renewal_period(lease) + answer_slack(lease);
        Some(Self { delay: from_ms(delay_ms), probe_by })
    }

    /// The delay for a call on which no lease depends.
    pub fn in_full(self) -> Self {
        Self { probe_by: Time::NEVER, ..self }
    }

    /// When to start probing for a call that is late from `due` on. `last` is when the call was
    /// last probing, if it has been.
    pub fn next_probe(self, due: Time, last: Option<Time>) -> Time {
        let delay = self.delay.min(LONGEST_PROBE_GAP);
        match last {
            Some(last) if last >= self.probe_by => last + delay,
            _ => (last.unwrap_or(due) + delay).min(self.probe_by).max(due),
        }
    }

    /// The time from one probe to the next, while so many are `unanswered`.
    pub fn gap(self, via: Via, slack: Duration, unanswered: usize) -> Duration {
        let has_stalled = via == Via::Proxies && self.delay.is_zero();
        let gap = match unanswered.checked_sub(1) {
            None => slack / 4,
            Some(earlier) => {
                slack.max(self.delay).saturating_mul(4_u32.saturating_pow(earlier as u32))
            }
        };
        gap.min(if has_stalled { LONGEST_GAP_AFTER_STALL } else { LONGEST_PROBE_GAP })
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::v1::KeepAliveReply;

    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    /// What a renewal of 18 s announces at the second 100.
    fn announced(delay_ms: u32) -> AnnouncedDelay {
        let reply = KeepAliveReply { lease_ms: 18_000, delay_ms, ..KeepAliveReply::default() };
        AnnouncedDelay::of(&Reply::KeepAlive(reply), || at(100)).unwrap()
    }

    #[test]
    fn a_delay_puts_off_a_probe_only_until_the_next_renewal_is_overdue() {
        let first =
            |delay_ms| [105, 113, 120].map(|due| announced(delay_ms).next_probe(at(due), None));
        assert_eq!(first(0), [105, 113, 120].map(at));
        assert_eq!(first(3_000), [108, 114, 120].map(at));
        assert_eq!(first(u32::MAX), [114, 114, 120].map(at));
        assert_eq!(announced(u32::MAX).in_full().next_probe(at(105), None), at(120));
        assert_eq!(announced(3_000).next_probe(at(105), Some(at(120))), at(123));
    }

    #[test]
    fn unanswered_probes_and_a_delay_each_lengthen_the_gap_up_to_a_bound() {
        let gaps = |via, delay_ms| {
            let gap = |count| announced(delay_ms).gap(via, Duration::from_secs(2), count);
            [0, 1, 2, 99].map(|count| gap(count).as_millis())
        };
        assert_eq!(gaps(Via::Proxies, 0), [500, 2_000, 5_000, 5_000]);
        assert_eq!(gaps(Via::Masters, 0), [500, 2_000, 8_000, 15_000]);
        assert_eq!(gaps(Via::Proxies, 3_000), [500, 3_000, 12_000, 15_000]);
        assert_eq!(gaps(Via::Proxies, u32::MAX), [500, 15_000, 15_000, 15_000]);
    }
}

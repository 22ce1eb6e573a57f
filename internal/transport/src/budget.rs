//! Bounds how much a process adds to the load of a cell that is answering late.
//!
//! One process may have very many sessions and calls, and they all fail together. So what they do
//! about it comes out of budgets that they share.

use std::time::Duration;

use parking_lot::Mutex;
use rimlock_proto::time::Time;

/// The longest that a retry waits for the budget, so that service returns soon after the cell has.
const LONGEST_RETRY_WAIT: Duration = Duration::from_secs(2);

/// The budgets of one process.
pub struct Budgets {
    retries: Budget,
    datagrams: Budget,
}

impl Default for Budgets {
    fn default() -> Self {
        Self { retries: Budget::new(2_000, 10_000), datagrams: Budget::new(500, 2_000) }
    }
}

impl Budgets {
    /// Pays for one retry of a call, and returns how long the retry must wait for that.
    pub fn take_retry(&self, now: Time) -> Duration {
        self.retries.take_within(now, LONGEST_RETRY_WAIT).unwrap_or(LONGEST_RETRY_WAIT)
    }

    /// Pays for one KeepAlive over UDP. Returns false if it must not be sent.
    pub fn take_datagram(&self, now: Time) -> bool {
        self.datagrams.take_within(now, Duration::ZERO).is_some()
    }
}

/// A token bucket, which is kept as the time at which it will be full again.
struct Budget {
    /// The time in which one token is earned.
    interval: Duration,
    /// The time in which a full bucket is earned.
    burst: Duration,
    full_at: Mutex<Time>,
}

impl Budget {
    fn new(per_second: u32, burst: u32) -> Self {
        let interval = Duration::from_secs(1) / per_second;
        Self { interval, burst: interval * burst, full_at: Mutex::default() }
    }

    /// Takes the next token and returns how long it is in coming, unless that is over `longest`.
    fn take_within(&self, now: Time, longest: Duration) -> Option<Duration> {
        let mut full_at = self.full_at.lock();
        let next = now.max(*full_at) + self.interval;
        let wait = (next - now).saturating_sub(self.burst);
        (wait <= longest).then(|| {
            *full_at = next;
            wait
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_stop_after_a_burst_and_then_come_at_the_rate() {
        let budgets = Budgets::default();
        let sent_at = |second| {
            let now = Time::ZERO + Duration::from_secs(second);
            (0..10_000).filter(|_| budgets.take_datagram(now)).count()
        };
        assert_eq!([100, 101, 102, 200].map(sent_at), [2_000, 500, 500, 2_000]);
    }

    #[test]
    fn retries_past_the_burst_are_spread_out_but_never_forbidden() {
        let budgets = Budgets::default();
        let waits = Vec::from_iter((0..20_000).map(|_| budgets.take_retry(Time::ZERO)));
        let ms = [9_999, 11_999, 19_999].map(|index| waits[index].as_millis());
        assert_eq!(ms, [0, 1_000, 2_000]);
    }
}

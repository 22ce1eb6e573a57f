//! Sends a process that is short of CPU only a few more calls than it serves. Nothing here does I/O.
//!
//! To refuse a call costs a server nearly as much as to answer it from a cache. At several times
//! its capacity, it would do nothing else. So once it has asked a connection to slow down, the
//! surplus is refused in the caller's own process.

use std::time::{Duration, Instant};

/// Calls are counted in periods of this length.
pub(super) const PERIOD: Duration = Duration::from_millis(500);
/// The limit never falls below this, so that a server that has recovered is noticed.
const LEAST_CALLS: u64 = 2;
/// The limit is above what is served, and grows, in steps of the limit divided by this.
const STEPS: u64 = 8;

pub(super) struct Throttle {
    period_began: Instant,
    /// How many calls may be sent in this period. The first period only measures.
    limit: u64,
    counts: Counts,
    /// For how many periods in a row the server has refused nothing.
    clean_periods: u64,
}

/// What has happened in one period.
#[derive(Default)]
struct Counts {
    offered: u64,
    served: u64,
    refused: u64,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self { period_began: now, limit: u64::MAX, counts: Counts::default(), clean_periods: 0 }
    }

    /// Takes note of an answer, which may be a refusal for lack of CPU.
    pub fn note_answer(&mut self, is_refusal: bool) {
        self.counts.refused += u64::from(is_refusal);
        self.counts.served += u64::from(!is_refusal);
    }

    /// Whether a call may be sent. Returns `None` once there is no more need for a throttle.
    pub fn admits(&mut self, now: Instant) -> Option<bool> {
        let elapsed = now.saturating_duration_since(self.period_began);
        if elapsed >= PERIOD {
            let Counts { offered, served, refused } = std::mem::take(&mut self.counts);
            self.period_began = now;
            if refused > 0 {
                let served = (served as f64 * PERIOD.div_duration_f64(elapsed)) as u64;
                self.limit = (served + served / STEPS).max(LEAST_CALLS);
                self.clean_periods = 0;
            } else if offered > self.limit {
                self.clean_periods += 1;
                self.limit += (self.limit * self.clean_periods).div_ceil(STEPS);
            } else {
                return None;
            }
        }
        self.counts.offered += 1;
        Some(self.counts.offered <= self.limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn little_more_is_sent_than_is_served_and_the_limit_goes_once_all_is() {
        let mut now = Instant::now();
        let mut throttle = Throttle::new(now);
        // Offers 2,400 calls in one period, and returns how many were sent.
        let mut period = |capacity| {
            let admitted: Option<Vec<_>> = (0..2400).map(|_| throttle.admits(now)).collect();
            let sent = admitted?.into_iter().filter(|&is_sent| is_sent).count();
            (0..sent).for_each(|call| throttle.note_answer(call >= capacity));
            now += PERIOD;
            Some(sent)
        };
        assert_eq!([800; 3].map(&mut period), [2400, 900, 900].map(Some));
        let recovery = Vec::from_iter(std::iter::from_fn(|| period(10_000)));
        assert_eq!(recovery, [900, 1013, 1267, 1743, 2400]);
    }
}

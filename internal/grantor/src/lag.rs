//! How far a grantor is behind with its reading, and what that means for those who call it.

use std::time::Duration;

use rimlock_proto::{lease::LONGEST_MOVE_WAIT, time::Time};

use crate::LONGEST_COUNTED_SWEEP;

/// A call waits for a sweep on its way in, for its turn, and on its way out. Sweeps may also grow.
const SWEEPS_PER_CALL: u32 = 4;
/// A move takes up to four messages in and four out, and each may wait for a sweep.
const SWEEPS_PER_MOVE: u32 = 8;

/// The lengths of a grantor's latest sweeps.
#[derive(Default)]
pub struct Lag {
    /// When the last sweep ended. It is `None` before the first.
    swept: Option<Time>,
    last: Duration,
    before_last: Duration,
}

impl Lag {
    /// Takes the news that the grantor has finished a sweep.
    pub fn on_swept(&mut self, now: Time) {
        self.before_last = self.last;
        self.last = now - self.swept.replace(now).unwrap_or(now);
    }

    fn under_way(&self, now: Time) -> Duration {
        now - self.swept.unwrap_or(now)
    }

    /// How late callers should expect answers to be. One long sweep may have been a pause, which says
    /// nothing of the next, so this goes by the shorter of two in a row.
    pub fn delay(&self, now: Time) -> Duration {
        let sustained = self.last.min(self.before_last.max(self.under_way(now)));
        if sustained > LONGEST_COUNTED_SWEEP { sustained * SWEEPS_PER_CALL } else { Duration::ZERO }
    }

    /// The extra time that a session may need to move to this grantor.
    pub fn move_wait(&self, now: Time) -> Duration {
        let behind = self.last.max(self.under_way(now)).saturating_sub(LONGEST_COUNTED_SWEEP);
        (behind * SWEEPS_PER_MOVE).min(LONGEST_MOVE_WAIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    fn swept_at(times: &[u64]) -> Lag {
        let mut lag = Lag::default();
        times.iter().for_each(|&ms| lag.on_swept(at(ms)));
        lag
    }

    #[test]
    fn the_wait_for_moves_follows_the_last_sweep_or_the_one_under_way() {
        let waits = |lag: Lag, times: [u64; 3]| times.map(|ms| lag.move_wait(at(ms)).as_secs());
        assert_eq!(waits(swept_at(&[5_000]), [5_250, 6_250, 99_000]), [0, 8, 45]);
        assert_eq!(waits(swept_at(&[5_000, 7_250]), [7_250, 9_500, 10_500]), [16, 16, 24]);
        assert_eq!(swept_at(&[5_000, 7_250, 7_300]).move_wait(at(7_300)), Duration::ZERO);
    }

    #[test]
    fn a_delay_is_announced_after_two_long_sweeps_and_not_after_a_pause() {
        let delay = |times: &[u64], now| swept_at(times).delay(at(now)).as_secs();
        assert_eq!([delay(&[0, 50], 5_000), delay(&[0, 50, 5_000], 5_050)], [0, 0]);
        assert_eq!([delay(&[0, 1_000], 1_500), delay(&[0, 1_000, 3_000], 3_000)], [2, 4]);
        assert_eq!(delay(&[0, 50, 5_000], 5_300), 1);
        assert_eq!(delay(&[0, 1_000, 3_000, 3_050], 3_050), 0);
    }
}

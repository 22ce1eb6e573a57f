//! How far partition time may run ahead of the last sign that the partition works.
//!
//! A partition that is slow still works, and its dead must still let go. Only one that has stalled
//! stops its timers, since its carriers may then be unable to renew.

use std::time::Duration;

use rimlock_proto::{limits::CALL_HOLD, time::Time};

/// Partition time runs this long past a confirmation. That is less than the third of the shortest
/// lease that is left when a renewal is due.
const CLOCK_SLACK: Duration = Duration::from_millis(500);
/// An entry that takes longer than this has stalled.
const STALLED_ENTRY: Duration = Duration::from_secs(5);

/// How long the partition has lately taken to confirm its master.
#[derive(Default)]
pub(super) struct Pace {
    last_round: Duration,
}

impl Pace {
    /// Takes a round that `began` and is confirmed `now`, while an entry may have been `proposed`
    /// and not applied. Returns until when the partition counts as working.
    pub fn confirmed(&mut self, began: Time, now: Time, proposed: Option<Time>) -> Time {
        let took = now - began;
        // One slow round may have been an outage. Two in a row are the partition's pace.
        let usual = took.min(self.last_round).min(CALL_HOLD);
        self.last_round = took;
        // The clock must run through this round and the next, or it would stop in each.
        let until = began + CLOCK_SLACK + 2 * usual;
        proposed.map_or(until, |proposed| until.min(proposed + STALLED_ENTRY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    #[test]
    fn one_slow_round_counts_as_an_outage_and_steady_ones_do_not() {
        let mut pace = Pace::default();
        assert_eq!(pace.confirmed(at(0), at(800), None), at(500));
        assert!(pace.confirmed(at(800), at(1600), None) > at(2400));
    }

    #[test]
    fn a_slow_entry_counts_as_work_and_a_stalled_one_does_not() {
        let mut pace = Pace::default();
        assert_eq!(pace.confirmed(at(3000), at(3000), Some(at(0))), at(3500));
        assert_eq!(pace.confirmed(at(9000), at(9000), Some(at(0))), at(5000));
    }
}

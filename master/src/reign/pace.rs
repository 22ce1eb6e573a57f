//! How far partition time may run ahead of the last sign that the partition works.
//!
//! A slow partition still works, so its dead clients must still lose their locks. Only a partition
//! that has stalled stops its timers, since its carriers may then be unable to renew.

use std::time::Duration;

use rimlock_proto::{lease::PARTITION_TIME_SLACK, limits::CALL_HOLD, time::Time};

/// An entry that takes longer than this has stalled.
const STALLED_ENTRY: Duration = Duration::from_secs(5);
// A proxy may send no more moves until an entry applies, and those sessions must be kept meanwhile.
const _: () = assert!(STALLED_ENTRY.as_millis() < rimlock_proto::lease::MOVE_WAIT.as_millis());

/// How long the partition has lately taken to confirm its master.
#[derive(Default)]
pub(super) struct Pace {
    last_round_took: Duration,
}

impl Pace {
    /// Takes note of a round that `began` and is confirmed `now`, and returns until when the
    /// partition counts as working. `proposed` is when the entry in flight was proposed, if one is.
    pub fn confirmed(&mut self, began: Time, now: Time, proposed: Option<Time>) -> Time {
        let took = now - began;
        // One slow round may have been an outage. Two in a row are the partition's pace.
        let usual = took.min(self.last_round_took).min(CALL_HOLD);
        self.last_round_took = took;
        // The clock must run through this round and the next, or it would stop in each.
        let until = began + PARTITION_TIME_SLACK + 2 * usual;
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

//! What the sessions' clock has read in the recent past.
//!
//! The wait for a session that may be moving is in real time, however slowly that clock runs. So
//! the session is overdue only if its time was up that long ago.

use std::{collections::VecDeque, time::Duration};

use rimlock_grantor::PartitionTime;
use rimlock_proto::{lease::LONGEST_MOVE_WAIT, time::Time};

/// The least time between two readings that are kept.
const SPACING: Duration = Duration::from_millis(500);

/// The readings, oldest first. At most one is older than [`LONGEST_MOVE_WAIT`].
#[derive(Default)]
pub(super) struct Readings(VecDeque<(Time, PartitionTime)>);

impl Readings {
    pub fn record(&mut self, now: Time, reading: PartitionTime) {
        if self.0.back().is_none_or(|&(last, _)| now >= last + SPACING) {
            self.0.push_back((now, reading));
        }
        while self.0.get(1).is_some_and(|&(second, _)| now >= second + LONGEST_MOVE_WAIT) {
            self.0.pop_front();
        }
    }

    /// The last reading from at least `span` ago. It is the clock's first if none is that old.
    pub fn before(&self, now: Time, span: Duration) -> PartitionTime {
        let span = span.min(LONGEST_MOVE_WAIT);
        let found = self.0.iter().rfind(|&&(at, _)| at + span <= now);
        found.map_or(PartitionTime::default(), |&(_, reading)| reading)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readings_are_kept_for_the_longest_wait_and_none_is_too_recent() {
        let at = |ms| Time::ZERO + Duration::from_millis(ms);
        let mut readings = Readings::default();
        (0..=100_000).step_by(100).for_each(|ms| readings.record(at(ms), PartitionTime(ms)));
        let before = |ms| readings.before(at(100_000), Duration::from_millis(ms)).0;
        assert_eq!([100, 1_000, 45_000, 99_000].map(before), [99_500, 99_000, 55_000, 55_000]);
        assert_eq!(readings.0.len(), 91);
    }
}

//! Partition time: time that passes only while a partition is known to work.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

use rimlock_proto::time::Time;

/// After a stall the clock rests for as long again, up to this, while carriers find their way back.
const LONGEST_REST: Duration = Duration::from_secs(1);

/// A reading of a [`PartitionClock`], in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartitionTime(pub u64);

impl Add<Duration> for PartitionTime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub for PartitionTime {
    type Output = Duration;

    /// Zero if `earlier` is not.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Never runs faster than real time, so a timer on it never ends early.
#[derive(Clone, Debug)]
pub struct PartitionClock {
    /// The reading at `runs_from`.
    base: PartitionTime,
    runs_from: Time,
    runs_until: Time,
}

impl PartitionClock {
    /// A clock that stands at `time` until it is first wound.
    pub fn new(now: Time, time: PartitionTime) -> Self {
        Self { base: time, runs_from: now, runs_until: now }
    }

    /// The reading at `now`.
    pub fn read(&self, now: Time) -> PartitionTime {
        self.base + (now.min(self.runs_until) - self.runs_from)
    }

    /// The partition works: the clock may run until `until`. Returns whether it had stopped.
    pub fn wind(&mut self, now: Time, until: Time) -> bool {
        if until <= now.max(self.runs_until) {
            return false;
        }
        let stood = now - self.runs_until;
        if !stood.is_zero() {
            (self.base, self.runs_from) = (self.read(now), now + stood.min(LONGEST_REST));
        }
        self.runs_until = until;
        !stood.is_zero()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    #[test]
    fn it_runs_only_while_it_is_wound_and_rests_after_a_stall() {
        let mut clock = PartitionClock::new(at(0), PartitionTime(0));
        let read = |clock: &PartitionClock, ms| clock.read(at(ms)).0 / 1_000_000;
        clock.wind(at(0), at(500));
        assert!(!clock.wind(at(400), at(900)));
        assert_eq!([read(&clock, 800), read(&clock, 30_000)], [800, 900]);
        assert!(!clock.wind(at(20_000), at(19_000)), "old news does not start it");
        assert!(clock.wind(at(30_000), at(32_000)));
        assert_eq!([read(&clock, 31_000), read(&clock, 31_300)], [900, 1200]);
    }
}

//! Partition time: time that passes only while a partition is known to work.
//!
//! Sessions expire and lock-delays end on this clock. While a partition has no working master, its
//! carriers cannot renew, so the clock stands still and the outage costs nobody a lock.
//!
//! The clock also waits for a grantor that is behind with its reading, since the renewals of live
//! carriers may be among what it has not read.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

use rimlock_proto::time::Time;

/// After a stall the clock stands still for as long again, up to this, so that carriers can reconnect.
const LONGEST_RESTART_DELAY: Duration = Duration::from_secs(1);

/// The clock advances by at most this much for each sweep, in which the grantor reads all that has
/// reached it. So even the shortest lease lasts for several sweeps, however long each one takes.
pub const LONGEST_COUNTED_SWEEP: Duration = Duration::from_millis(250);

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

    /// The time since `earlier`, or zero if `earlier` is the later of the two.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A clock that runs only when it is allowed to. It never runs faster than real time, so a timer on it never ends early.
#[derive(Clone, Debug)]
pub struct PartitionClock {
    /// The reading at `runs_from`.
    base: PartitionTime,
    runs_from: Time,
    runs_until: Time,
    /// The reading at which the clock waits for the next sweep.
    ceiling: PartitionTime,
}

impl PartitionClock {
    /// A clock that stands at `time` until it is first [allowed to run](Self::run_until).
    pub fn new(now: Time, time: PartitionTime) -> Self {
        Self { base: time, runs_from: now, runs_until: now, ceiling: time + LONGEST_COUNTED_SWEEP }
    }

    /// The reading at `now`.
    pub fn read(&self, now: Time) -> PartitionTime {
        let reading = self.base + (now.min(self.runs_until) - self.runs_from);
        reading.min(self.ceiling)
    }

    /// Takes the news that the grantor has finished a sweep. The time for which the clock has waited
    /// is never made up.
    pub fn swept(&mut self, now: Time) {
        self.base = self.read(now);
        self.runs_from = self.runs_from.max(now);
        self.ceiling = self.base + LONGEST_COUNTED_SWEEP;
    }

    /// Lets the clock run until `until`, since the partition is known to work. Returns whether this
    /// has restarted a clock that had stopped.
    pub fn run_until(&mut self, now: Time, until: Time) -> bool {
        if until <= now.max(self.runs_until) {
            return false;
        }
        let stood = now - self.runs_until;
        if !stood.is_zero() {
            self.base = self.read(now);
            self.runs_from = now + stood.min(LONGEST_RESTART_DELAY);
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

    /// The reading at `ms`, in a grantor that has kept up with its reading since `from`.
    fn read(clock: &mut PartitionClock, from: u64, ms: u64) -> u64 {
        for swept in (from..ms).step_by(100) {
            clock.swept(at(swept));
        }
        clock.read(at(ms)).0 / 1_000_000
    }

    #[test]
    fn the_clock_runs_only_while_it_may_and_restarts_late_after_a_stall() {
        let mut clock = PartitionClock::new(at(0), PartitionTime(0));
        clock.run_until(at(0), at(500));
        assert_eq!(read(&mut clock, 0, 400), 400);
        assert!(!clock.run_until(at(400), at(900)));
        assert_eq!([read(&mut clock, 400, 800), read(&mut clock, 800, 20_000)], [800, 900]);
        assert!(!clock.run_until(at(20_000), at(19_000)), "old news does not start it");
        assert!(clock.run_until(at(30_000), at(32_000)));
        assert_eq!(read(&mut clock, 30_000, 31_000), 900);
        assert_eq!(read(&mut clock, 31_000, 31_300), 1200);
    }

    #[test]
    fn the_clock_waits_for_each_sweep_and_never_makes_that_time_up() {
        let mut clock = PartitionClock::new(at(0), PartitionTime(0));
        clock.run_until(at(0), Time::NEVER);
        assert_eq!(read(&mut clock, 5_000, 5_000), 250);
        assert_eq!(read(&mut clock, 5_000, 6_000), 1250);
    }
}

//! Readings of the clock that leases run on, and durations as messages carry them.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

/// A reading of one process's clock, in nanoseconds. Readings of different processes cannot be
/// compared. All arithmetic saturates, at [`Time::ZERO`] and at [`Time::NEVER`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// A time before any reading. As a deadline, it has always passed.
    pub const ZERO: Self = Self(0);
    /// A time after any reading. As a deadline, it never comes.
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Returns the time since `earlier`, or zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Converts `span` to the whole milliseconds of a message. It rounds down, and saturates.
pub fn to_ms(span: Duration) -> u32 {
    span.as_millis().try_into().unwrap_or(u32::MAX)
}

/// Converts the milliseconds of a message to a duration.
pub fn from_ms(ms: u32) -> Duration {
    Duration::from_millis(ms.into())
}

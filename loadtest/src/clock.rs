//! The time since the campaign began, on a clock that all of the campaign's processes share.
//!
//! Times from different processes can therefore be compared, which the checker relies on. A name
//! that ends in `_ns` is such a time, or the difference between two, in nanoseconds.

use std::time::Duration;

use rimlock_proto::time::Time;
use serde::{Deserialize, Serialize};

pub const SECOND_NS: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Clock {
    /// The reading of the machine's clock when the campaign began.
    origin_ns: u64,
}

impl Clock {
    pub fn start() -> Self {
        Self { origin_ns: machine_ns() }
    }

    /// Returns the nanoseconds since the campaign began.
    pub fn now(self) -> u64 {
        machine_ns() - self.origin_ns
    }

    /// Returns the time that is left until `time_ns`, which is zero once `time_ns` has passed.
    pub fn until(self, time_ns: u64) -> Duration {
        Duration::from_nanos(time_ns.saturating_sub(self.now()))
    }

    pub async fn sleep_until(self, time_ns: u64) {
        tokio::time::sleep(self.until(time_ns)).await;
    }
}

/// The measured part of a run, which begins when the warm-up ends.
#[derive(Clone, Copy)]
pub struct Window {
    pub start_ns: u64,
    pub seconds: u64,
}

impl Window {
    /// Returns the time at which so many whole seconds of the window have passed.
    pub fn time_after(self, seconds: u64) -> u64 {
        self.start_ns + seconds * SECOND_NS
    }

    pub fn end_ns(self) -> u64 {
        self.time_after(self.seconds)
    }

    /// Returns the seconds from the window's start to `time_ns`, or zero for an earlier time.
    pub fn seconds_at(self, time_ns: u64) -> f64 {
        time_ns.saturating_sub(self.start_ns) as f64 / SECOND_NS as f64
    }
}

pub fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Reads the clock that leases run on, so that a lease's end can be compared with a call's times.
fn machine_ns() -> u64 {
    nanos(rimlock_transport::Clock::default().now() - Time::ZERO)
}

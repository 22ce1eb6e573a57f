//! The time since the campaign began, on a clock that all its processes share.

use std::time::Duration;

use rimlock_proto::time::Time;
use serde::{Deserialize, Serialize};

pub const SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Clock {
    origin_ns: u64,
}

impl Clock {
    pub fn start() -> Self {
        Self { origin_ns: machine_ns() }
    }

    /// In nanoseconds.
    pub fn now(self) -> u64 {
        machine_ns() - self.origin_ns
    }

    pub fn until(self, time_ns: u64) -> Duration {
        Duration::from_nanos(time_ns.saturating_sub(self.now()))
    }

    pub async fn sleep_until(self, time_ns: u64) {
        tokio::time::sleep(self.until(time_ns)).await;
    }
}

pub fn nanos(span: Duration) -> u64 {
    span.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The clock that leases run on, so that the two can be compared.
fn machine_ns() -> u64 {
    nanos(rimlock_transport::Clock::default().now() - Time::ZERO)
}

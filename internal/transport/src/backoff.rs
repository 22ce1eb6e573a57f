//! Pauses between the attempts at a call.

use std::time::Duration;

use rimlock_proto::{Failure, lease::LONGEST_BACKOFF};

use crate::Env;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);

/// Pauses that double with each attempt, up to [`LONGEST_BACKOFF`]. Each is shortened at random, so
/// that callers who failed together do not come back together.
#[derive(Default)]
pub struct Backoff {
    /// The last pause, before it was shortened. It is zero before the first.
    last: Duration,
    /// The least that the next pause may be.
    least: Duration,
}

impl Backoff {
    /// Makes the next pause as long as `failure` asks, if it is the refusal of an overloaded process.
    pub fn heed(&mut self, failure: &Failure) {
        self.wait_at_least(failure.retry_after().unwrap_or_default());
    }

    /// Makes the next pause last at least `span`.
    pub fn wait_at_least(&mut self, span: Duration) {
        self.least = self.least.max(span);
    }

    /// Returns how long to pause before the next attempt.
    pub fn next(&mut self, env: &Env) -> Duration {
        self.last = (self.last * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
        std::mem::take(&mut self.least) + env.upper_half_of(self.last)
    }
}

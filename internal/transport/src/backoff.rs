//! Pauses between the attempts at a call.

use std::time::Duration;

use rimlock_proto::lease::LONGEST_BACKOFF;

use crate::Env;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);

/// Pauses that double with each attempt, up to [`LONGEST_BACKOFF`]. Each is shortened at random, so
/// that callers who failed together do not come back together.
#[derive(Default)]
pub struct Backoff {
    /// The last pause, before it was shortened. It is zero before the first.
    last: Duration,
}

impl Backoff {
    /// Returns how long to pause before the next attempt.
    pub fn next(&mut self, env: &Env) -> Duration {
        self.last = (self.last * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
        env.upper_half_of(self.last)
    }
}

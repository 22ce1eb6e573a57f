//! Pauses between attempts.

use std::time::Duration;

use crate::Env;

/// Growing pauses between attempts, spread so that many callers do not come back together.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    const FIRST: Duration = Duration::from_millis(10);
    /// Well under a third of the shortest lease, so that a carrier is back in time.
    const LONGEST: Duration = Duration::from_millis(500);

    /// The next pause.
    pub fn next(&mut self, env: &Env) -> Duration {
        self.0 = (self.0 * 2).clamp(Self::FIRST, Self::LONGEST);
        env.upper_half_of(self.0)
    }
}

//! Holds an entry back for a moment, so that more changes share its sync and its messages.
//!
//! Callers who have just been answered tend to come straight back. An entry that leaves at once
//! misses them, and they then wait for that whole entry before their own can start.
//!
//! Only `proposer` uses this, and no guarantee depends on it.

use std::time::Duration;

use rimlock_proto::time::Time;

/// With fewer changes under way, a wait costs more than it saves.
const MIN_BUSY_COMMANDS: usize = 8;
/// An entry with this many commands has spread its cost well enough, and waits for no more.
const ENOUGH_COMMANDS: usize = 64;
const LONGEST_DELAY: Duration = Duration::from_millis(10);

/// What the next entry waits for.
#[derive(Default)]
pub(super) struct BatchDelay {
    /// The entry leaves once this many commands are queued.
    commands: usize,
    /// The entry leaves at this time, however few commands are queued.
    until: Time,
}

impl BatchDelay {
    /// The delay after an entry of `answered` commands that `took` so long to commit, while
    /// `queued` more were waiting.
    pub fn after(now: Time, took: Duration, answered: usize, queued: usize) -> Self {
        if answered + queued < MIN_BUSY_COMMANDS {
            return Self::default();
        }
        Self {
            // Waiting for every answered caller would let the slowest one set the pace.
            commands: (queued + answered * 3 / 4).min(ENOUGH_COMMANDS),
            until: now + (took * 2).min(LONGEST_DELAY),
        }
    }

    /// Until when an entry of `queued` commands is held back, if it is.
    pub fn holds_until(&self, now: Time, queued: usize) -> Option<Time> {
        (queued < self.commands && now < self.until).then_some(self.until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_few_callers_never_wait() {
        for (answered, queued) in [(0, 0), (1, 0), (1, 1), (7, 0), (4, 3)] {
            let delay = BatchDelay::after(Time::ZERO, MS, answered, queued);
            assert_eq!(delay.holds_until(Time::ZERO, queued.max(1)), None);
        }
    }

    #[test]
    fn the_wait_ends_when_most_callers_are_back_or_the_entry_is_large_enough() {
        for (answered, queued, wanted) in [(8, 2, 8), (1000, 0, ENOUGH_COMMANDS)] {
            let delay = BatchDelay::after(Time::ZERO, MS, answered, queued);
            assert!(delay.holds_until(Time::ZERO, wanted - 1).is_some());
            assert_eq!(delay.holds_until(Time::ZERO, wanted), None);
        }
    }

    #[test]
    fn the_wait_is_short_if_nobody_comes_back_even_after_a_stall() {
        for (took, wait) in [(MS, 2 * MS), (60_000 * MS, LONGEST_DELAY)] {
            let delay = BatchDelay::after(Time::ZERO, took, 8, 1);
            let end = Time::ZERO + wait;
            assert_eq!(delay.holds_until(Time::ZERO, 1), Some(end));
            assert_eq!(delay.holds_until(end, 1), None);
        }
    }
}

//! Holding an entry back for a moment, so that more changes share its sync and its messages.
//!
//! Callers who have just been answered tend to come straight back. An entry that leaves at once
//! misses them, and they then wait for all of it before their own can start.

use std::time::Duration;

use rimlock_proto::time::Time;

/// With fewer changes under way, a wait costs more than it saves.
const BUSY: usize = 8;
/// So many commands make up for the cost of their entry.
const ENOUGH: usize = 64;
const LONGEST: Duration = Duration::from_millis(10);

/// What the next entry waits for.
#[derive(Default)]
pub(super) struct Gathering {
    commands: usize,
    until: Time,
}

impl Gathering {
    /// An entry of `answered` commands has applied, `took` after it was proposed.
    pub fn after(now: Time, took: Duration, answered: usize, queued: usize) -> Self {
        if answered + queued < BUSY {
            return Self::default();
        }
        Self {
            // Not all of them, or the slowest caller would set the pace.
            commands: (queued + answered * 3 / 4).min(ENOUGH),
            until: now + (took * 2).min(LONGEST),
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
            let gathering = Gathering::after(Time::ZERO, MS, answered, queued);
            assert_eq!(gathering.holds_until(Time::ZERO, queued.max(1)), None);
        }
    }

    #[test]
    fn the_wait_ends_when_most_callers_are_back_or_the_entry_is_large_enough() {
        for (answered, queued, wanted) in [(8, 2, 8), (1000, 0, ENOUGH)] {
            let gathering = Gathering::after(Time::ZERO, MS, answered, queued);
            assert!(gathering.holds_until(Time::ZERO, wanted - 1).is_some());
            assert_eq!(gathering.holds_until(Time::ZERO, wanted), None);
        }
    }

    #[test]
    fn the_wait_is_short_if_nobody_comes_back_even_after_a_stall() {
        for (took, wait) in [(MS, 2 * MS), (60_000 * MS, LONGEST)] {
            let (gathering, end) = (Gathering::after(Time::ZERO, took, 8, 1), Time::ZERO + wait);
            assert_eq!(gathering.holds_until(Time::ZERO, 1), Some(end));
            assert_eq!(gathering.holds_until(end, 1), None);
        }
    }
}

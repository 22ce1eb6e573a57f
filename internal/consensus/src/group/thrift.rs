//! When a follower that the majority does not need is sent its entries several at a time.
//!
//! A message and a sync cost far more than the entry that they carry. Only the timing changes: an
//! entry still commits once a majority has synced it, and the spare counts whenever it answers.

use std::time::Duration;

/// The most that a write can lose when a follower that was needed falls silent.
const LONGEST_REST: Duration = Duration::from_millis(20);
/// One entry is in flight at a time, so the spare lags by about this many.
const COMMITS_PER_REST: u32 = 8;
/// A follower that lacks more entries than commit during one message is catching up.
const COMMITS_PER_MESSAGE: u64 = 2;
const NOISE: Duration = Duration::from_millis(1);

/// A master's latest commit.
#[derive(Clone, Copy, Default)]
pub(super) struct Commit {
    pub index: u64,
    pub took: Duration,
}

impl Commit {
    /// How long to send no entries to a follower whose sync up to `index` has just ended, and
    /// `took` so long.
    pub fn rest_after(self, index: u64, took: Duration) -> Option<Duration> {
        // Those that made the latest commit never rest, so a majority is always awake.
        let spare = (index..=index + COMMITS_PER_MESSAGE).contains(&self.index);
        // One that rests is mostly late, which would leave a slow one in its place.
        let others_are_quick = self.took <= 2 * took + NOISE;
        (spare && others_are_quick).then(|| (self.took * COMMITS_PER_REST).min(LONGEST_REST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(ms: u64) -> Duration {
        Duration::from_millis(ms)
    }

    fn commit(index: u64, took: u64) -> Commit {
        Commit { index, took: ms(took) }
    }

    #[test]
    fn a_follower_that_was_not_needed_rests_for_a_few_commits() {
        assert_eq!(commit(7, 1).rest_after(7, ms(1)), Some(ms(8)));
        assert_eq!(commit(16, 100).rest_after(15, ms(100)), Some(LONGEST_REST));
    }

    #[test]
    fn a_follower_that_a_commit_waits_for_never_rests() {
        assert_eq!(commit(6, 1).rest_after(7, ms(1)), None);
    }

    #[test]
    fn a_follower_that_is_catching_up_never_rests() {
        assert_eq!(commit(15, 1).rest_after(8, ms(1)), None);
    }

    #[test]
    fn a_follower_stops_resting_once_the_others_are_slow() {
        assert_eq!(commit(9, 4).rest_after(9, ms(1)), None);
    }
}

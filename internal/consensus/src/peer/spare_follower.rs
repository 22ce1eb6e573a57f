//! Sends a follower that the majority does not need its entries several at a time.
//!
//! A message and a sync cost far more than the entry that they carry. A follower whose answer comes
//! after the commit is *spare*, so the master lets it rest for a moment while entries gather. Only
//! the timing changes: an entry still commits once a majority has synced it, and a spare follower
//! counts towards that majority whenever it answers.
//!
//! No guarantee depends on this module. It is reached only through `Contacts::spare_followers`.

use std::time::Duration;

use parking_lot::Mutex;

/// The longest rest, which is the most that a write can lose when a needed follower falls silent.
const LONGEST_REST: Duration = Duration::from_millis(20);
/// A rest lasts for the time of this many commits. A master has one entry in flight at a time, so a
/// spare follower lags by about this many entries.
const COMMITS_PER_REST: u32 = 8;
/// About this many entries commit during one message. A follower that lacks more is catching up.
const COMMITS_PER_MESSAGE: u64 = 2;
/// A follower is much quicker than the commits if they take over this many times as long.
const MUCH_QUICKER: u32 = 2;
/// A difference in time below this is taken for chance.
const TIMING_NOISE: Duration = Duration::from_millis(1);

/// Decides, for one master, which followers may rest.
#[derive(Default)]
pub(crate) struct SpareFollowers {
    latest_commit: Mutex<Commit>,
}

impl SpareFollowers {
    /// Forgets the commits of an earlier leadership.
    pub fn reset(&self) {
        *self.latest_commit.lock() = Commit::default();
    }

    /// Notes that the entry at `index` has committed, and how long that `took`.
    pub fn record_commit(&self, index: u64, took: Duration) {
        *self.latest_commit.lock() = Commit { index, took };
    }

    /// Returns how long to send no entries to a follower that has just synced up to `index`, in a
    /// call that `took` so long. The master's likely successor never rests, so that it has the
    /// longest log when it is needed.
    pub(super) fn rest_after(
        &self,
        index: u64,
        took: Duration,
        is_likely_successor: impl FnOnce() -> bool,
    ) -> Option<Duration> {
        let rest = self.latest_commit.lock().rest_after(index, took)?;
        if is_likely_successor() { None } else { Some(rest) }
    }
}

#[derive(Clone, Copy, Default)]
struct Commit {
    index: u64,
    /// The time from proposing the entry until it had been applied.
    took: Duration,
}

impl Commit {
    /// Returns the rest for a follower that synced up to `index`, if `self` is the latest commit.
    fn rest_after(self, index: u64, took: Duration) -> Option<Duration> {
        // The followers that made the latest commit answered before it, and so never rest. A
        // majority is therefore always being sent its entries at once.
        let is_spare = (index..=index + COMMITS_PER_MESSAGE).contains(&self.index);
        // A follower that rests is late for most commits, and so would go on resting. If it is much
        // quicker than the others, that would leave the commits to a slow follower.
        let others_are_quick = self.took <= MUCH_QUICKER * took + TIMING_NOISE;
        (is_spare && others_are_quick).then(|| (self.took * COMMITS_PER_REST).min(LONGEST_REST))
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

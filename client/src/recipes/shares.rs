//! How many shards each worker should have, and which it should try to take. This module does no
//! I/O.
//!
//! Workers are ranked by when they joined, and the earliest get the shards that are left over. So a
//! join raises nobody's share, and a departure lowers nobody's. A shard therefore moves only to a
//! worker that has joined, or from one that has left, which is the fewest moves that there can be.

/// One worker's place among the live workers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    /// How many of the workers joined earlier.
    pub rank: usize,
    pub workers: usize,
}

impl Place {
    /// How many of so many `shards` the worker should have.
    pub fn share_of(self, shards: usize) -> usize {
        shards / self.workers + usize::from(self.rank < shards % self.workers)
    }

    /// Puts the `free` shards in the order in which the worker should try them. Each worker starts
    /// at another place, so that they seldom ask for the same shard.
    pub fn order(self, free: &mut [u32]) {
        free.rotate_left(free.len() * self.rank / self.workers);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(shards: usize, workers: usize) -> Vec<usize> {
        (0..workers).map(|rank| Place { rank, workers }.share_of(shards)).collect()
    }

    #[test]
    fn shares_are_even_and_only_a_newcomer_gains_or_a_leaver_loses() {
        assert_eq!(shares(12, 3), [4, 4, 4]);
        for shards in 1..40 {
            for workers in 2..20 {
                let all = shares(shards, workers);
                assert_eq!(all.iter().sum::<usize>(), shards);
                assert!(all[0] - all[workers - 1] <= 1 && all.is_sorted_by(|a, b| a >= b));
                // The last worker's departure is also its join in reverse.
                for leaver in 0..workers {
                    let mut before = all.clone();
                    before.remove(leaver);
                    let after = shares(shards, workers - 1);
                    assert!(before.iter().zip(after).all(|(old, new)| *old <= new));
                }
            }
        }
    }
}

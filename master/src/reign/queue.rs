//! The order in which commands that have passed the gate enter the log.
//!
//! In one queue, the expiry of a lock's dead holder would wait behind every write before it.

use std::collections::VecDeque;

use rimlock_consensus::MAX_ENTRY_BYTES;
use rimlock_proto::limits::{MAX_FILE_BYTES, PAGE_BYTES};

use super::job::JobId;

/// Bounds the time for which applying one entry holds up everything else.
const MAX_ENTRY_COMMANDS: usize = 1024;
/// Each rank may fill one such part of an entry, however much waits in the ranks before it.
const SHARES: usize = 4;
const _: () = assert!(PAGE_BYTES + 2 * MAX_FILE_BYTES < MAX_ENTRY_BYTES);

/// Commands of one rank keep their order. An earlier rank goes first, and is shed last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rank {
    /// What keeps or ends a session, lets go of a lock, or finishes what has begun.
    Sessions,
    /// What it takes to get a lock or to register a name.
    Locks,
    /// All other changes.
    Data,
}

#[derive(Default)]
pub(super) struct Queue {
    /// The jobs of each rank, with their sizes.
    ranks: [VecDeque<(JobId, usize)>; 3],
}

#[derive(Default)]
struct Entry {
    jobs: Vec<JobId>,
    bytes: usize,
}

impl Entry {
    /// Takes jobs from `waiting` until the entry has so many `commands` or `bytes`.
    fn fill(&mut self, waiting: &mut VecDeque<(JobId, usize)>, commands: usize, bytes: usize) {
        while self.jobs.len() < commands
            && self.bytes < bytes
            && let Some((job, size)) = waiting.pop_front()
        {
            self.jobs.push(job);
            self.bytes += size;
        }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.ranks.iter().map(VecDeque::len).sum()
    }

    /// Whether one more job of `rank` is sure of a place in the next entry, by their number.
    pub fn has_room(&self, rank: Rank) -> bool {
        self.ranks[rank as usize].len() < MAX_ENTRY_COMMANDS / SHARES
    }

    pub fn push(&mut self, rank: Rank, job: JobId, bytes: usize) {
        self.ranks[rank as usize].push_back((job, bytes));
    }

    /// The jobs of the next entry: a share for each rank, and then the rest in order of rank.
    pub fn take_entry(&mut self) -> Vec<JobId> {
        let mut entry = Entry::default();
        for waiting in &mut self.ranks {
            let commands = entry.jobs.len() + MAX_ENTRY_COMMANDS / SHARES;
            let bytes = entry.bytes + PAGE_BYTES / SHARES;
            entry.fill(waiting, commands, bytes.min(PAGE_BYTES));
        }
        for waiting in &mut self.ranks {
            entry.fill(waiting, MAX_ENTRY_COMMANDS, PAGE_BYTES);
        }
        entry.jobs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_and_an_acquire_pass_the_writes_that_came_first() {
        let mut queue = Queue::default();
        (0..400).for_each(|job| queue.push(Rank::Data, JobId(job), MAX_FILE_BYTES));
        queue.push(Rank::Locks, JobId(400), 100);
        queue.push(Rank::Sessions, JobId(401), 100);
        assert_eq!(queue.take_entry(), [401, 400, 0, 1, 2, 3].map(JobId));
    }

    #[test]
    fn no_rank_starves_and_each_keeps_its_order() {
        let mut queue = Queue::default();
        for (first, rank) in [(0, Rank::Sessions), (10_000, Rank::Locks), (20_000, Rank::Data)] {
            (first..first + 10_000).for_each(|job| queue.push(rank, JobId(job), 100));
        }
        let entry = queue.take_entry();
        for (first, share) in [(0, 512), (10_000, 256), (20_000, 256)] {
            let taken = entry.iter().map(|job| job.0).filter(|job| job / 10_000 == first / 10_000);
            assert!(taken.eq(first..first + share), "the rank that starts at {first}");
        }
    }
}

//! The order in which commands that have passed the gate enter the log.
//!
//! Each [`Rank`] has a queue of its own. In a single queue, the expiry of a lock's dead holder would
//! wait behind every write that came before it.

use std::collections::VecDeque;

use rimlock_consensus::MAX_ENTRY_BYTES;
use rimlock_proto::limits::{MAX_FILE_BYTES, PAGE_BYTES};

use crate::reign::job::{JobId, Rank};

/// Bounds the time for which applying one entry holds up everything else.
const MAX_ENTRY_COMMANDS: usize = 1024;
/// An entry has this many shares. Each rank is sure of one, however much waits in the other ranks.
const SHARES: usize = 4;
// An entry may overshoot its bytes by its last command, and must still fit in the log.
const _: () = assert!(PAGE_BYTES + 2 * MAX_FILE_BYTES < MAX_ENTRY_BYTES);

#[derive(Default)]
pub(super) struct Queue {
    ranks: [VecDeque<QueuedJob>; 3],
}

struct QueuedJob {
    id: JobId,
    bytes: usize,
}

/// The jobs that have been chosen for an entry so far.
#[derive(Default)]
struct Batch {
    jobs: Vec<JobId>,
    bytes: usize,
}

impl Batch {
    /// Takes jobs from `waiting` until the entry has so many `commands` or `bytes`.
    fn fill(&mut self, waiting: &mut VecDeque<QueuedJob>, commands: usize, bytes: usize) {
        while self.jobs.len() < commands
            && self.bytes < bytes
            && let Some(job) = waiting.pop_front()
        {
            self.jobs.push(job.id);
            self.bytes += job.bytes;
        }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.ranks.iter().map(VecDeque::len).sum()
    }

    pub fn jobs(&self) -> impl Iterator<Item = &JobId> {
        self.ranks.iter().flatten().map(|job| &job.id)
    }

    /// Whether one more job of `rank` is sure of a place in the next entry, if the jobs are small.
    pub fn has_room(&self, rank: Rank) -> bool {
        self.ranks[rank as usize].len() < MAX_ENTRY_COMMANDS / SHARES
    }

    pub fn push(&mut self, rank: Rank, id: JobId, bytes: usize) {
        self.ranks[rank as usize].push_back(QueuedJob { id, bytes });
    }

    /// The jobs of the next entry: a share for each rank, and then the rest in order of rank.
    pub fn take_entry(&mut self) -> Vec<JobId> {
        let mut entry = Batch::default();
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
        for job in 0..400 {
            queue.push(Rank::Data, JobId(job), MAX_FILE_BYTES);
        }
        queue.push(Rank::Locks, JobId(400), 100);
        queue.push(Rank::Sessions, JobId(401), 100);
        assert_eq!(queue.take_entry(), [401, 400, 0, 1, 2, 3].map(JobId));
    }

    #[test]
    fn no_rank_starves_and_each_keeps_its_order() {
        let mut queue = Queue::default();
        for (first, rank) in [(0, Rank::Sessions), (10_000, Rank::Locks), (20_000, Rank::Data)] {
            for job in first..first + 10_000 {
                queue.push(rank, JobId(job), 100);
            }
        }
        let entry = queue.take_entry();
        for (first, share) in [(0, 512), (10_000, 256), (20_000, 256)] {
            let taken = entry.iter().map(|job| job.0).filter(|job| job / 10_000 == first / 10_000);
            assert!(taken.eq(first..first + share), "the rank that starts at {first}");
        }
    }
}

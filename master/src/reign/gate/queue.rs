//! The order in which commands that have passed the gate enter the log.
//!
//! Each [`Rank`] has a queue of its own. In a single queue, the expiry of a lock's dead holder would
//! wait behind every write that came before it. Within a rank, each [`Flow`] gets an equal share of
//! the log's bytes, so a small change passes the large ones of other sessions.

use std::time::Duration;

use rimlock_consensus::MAX_ENTRY_BYTES;
use rimlock_proto::{
    limits::{MAX_FILE_BYTES, MAX_MESSAGE_BYTES},
    time::Time,
};
use rimlock_server::FairQueue;

use crate::reign::job::{Flow, JobId, Rank, SMALL_JOB_BYTES};

/// Bounds the time for which applying one entry holds up everything else.
const MAX_ENTRY_COMMANDS: usize = 1024;
/// An entry takes no more commands once it has this many bytes. A small change waits for the entry
/// in flight and then for its own, so larger entries would delay it in proportion.
const FULL_ENTRY_BYTES: usize = MAX_FILE_BYTES;
/// An entry has this many shares. Each rank is sure of one, however much waits in the other ranks.
const SHARES: usize = 4;
/// What a small job costs its flow. All cost the same, so those of quiet flows keep their order of
/// arrival, and waiters get a lock in the order in which they asked.
const SMALL_JOB_COST: usize = 256;
// An entry may overshoot its bytes by its last command, and must still fit in the log.
const _: () = assert!(FULL_ENTRY_BYTES + MAX_MESSAGE_BYTES < MAX_ENTRY_BYTES);

#[derive(Default)]
pub(super) struct Queue {
    ranks: [Waiting; 3],
}

/// The jobs of one rank. Those with no flow have one between them.
type Waiting = FairQueue<Option<Flow>, QueuedJob>;

struct QueuedJob {
    id: JobId,
    bytes: usize,
    since: Time,
}

/// The jobs that have been chosen for an entry so far.
#[derive(Default)]
struct Batch {
    jobs: Vec<JobId>,
    bytes: usize,
}

impl Batch {
    /// Takes jobs from `waiting` until the entry has so many `commands` or `bytes`.
    fn fill(&mut self, waiting: &mut Waiting, commands: usize, bytes: usize) {
        while self.jobs.len() < commands
            && self.bytes < bytes
            && let Some(job) = waiting.pop()
        {
            self.jobs.push(job.id);
            self.bytes += job.bytes;
        }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.ranks.iter().map(Waiting::len).sum()
    }

    pub fn jobs(&self) -> impl Iterator<Item = &JobId> {
        self.ranks.iter().flat_map(Waiting::iter).map(|job| &job.id)
    }

    /// Whether one more job of `rank` is sure of a place in the next entry, if the jobs are small.
    pub fn has_room(&self, rank: Rank) -> bool {
        self.ranks[rank as usize].len() < MAX_ENTRY_COMMANDS / SHARES
    }

    /// How long the oldest job of `flow` has waited in `rank`.
    pub fn delay_of(&self, now: Time, rank: Rank, flow: Flow) -> Duration {
        let first = self.ranks[rank as usize].first_of(&flow_in(rank, flow));
        first.map_or(Duration::ZERO, |job| now - job.since)
    }

    pub fn push(&mut self, now: Time, rank: Rank, flow: Flow, id: JobId, bytes: usize) {
        let cost = SMALL_JOB_COST + bytes.saturating_sub(SMALL_JOB_BYTES);
        let job = QueuedJob { id, bytes, since: now };
        self.ranks[rank as usize].push(flow_in(rank, flow), cost as u64, job);
    }

    /// The jobs of the next entry: a share for each rank, and then the rest in order of rank.
    pub fn take_entry(&mut self) -> Vec<JobId> {
        let mut entry = Batch::default();
        for waiting in &mut self.ranks {
            let commands = entry.jobs.len() + MAX_ENTRY_COMMANDS / SHARES;
            let bytes = entry.bytes + FULL_ENTRY_BYTES / SHARES;
            entry.fill(waiting, commands, bytes.min(FULL_ENTRY_BYTES));
        }
        for waiting in &mut self.ranks {
            entry.fill(waiting, MAX_ENTRY_COMMANDS, FULL_ENTRY_BYTES);
        }
        entry.jobs
    }
}

/// The first rank keeps its order of arrival, on which the master's own commands rely.
fn flow_in(rank: Rank, flow: Flow) -> Option<Flow> {
    (rank != Rank::Sessions).then_some(flow)
}

#[cfg(test)]
mod tests {
    use rimlock_proto::SessionId;

    use super::*;

    fn session(number: u64) -> Flow {
        Flow::Session(SessionId::of(&number.to_be_bytes().repeat(4)).unwrap())
    }

    #[test]
    fn small_writes_pass_the_large_ones_of_other_sessions_and_keep_their_order() {
        let mut queue = Queue::default();
        for job in 0..1000 {
            queue.push(Time::ZERO, Rank::Data, session(job), JobId(job), MAX_FILE_BYTES);
        }
        for _ in 0..100 {
            queue.take_entry();
        }
        for (job, bytes) in [(1000, 2000), (1001, 50), (1002, 700)] {
            queue.push(Time::ZERO, Rank::Data, session(job), JobId(job), bytes);
        }
        assert_eq!(queue.take_entry()[..3], [1000, 1001, 1002].map(JobId));
    }

    #[test]
    fn an_expiry_and_an_acquire_pass_the_writes_that_came_first() {
        let mut queue = Queue::default();
        for job in 0..400 {
            queue.push(Time::ZERO, Rank::Data, Flow::Large, JobId(job), MAX_FILE_BYTES);
        }
        queue.push(Time::ZERO, Rank::Locks, Flow::Large, JobId(400), 100);
        queue.push(Time::ZERO, Rank::Sessions, Flow::Large, JobId(401), 100);
        assert_eq!(queue.take_entry(), [401, 400, 0].map(JobId));
    }

    #[test]
    fn no_rank_starves_and_each_keeps_its_order() {
        let mut queue = Queue::default();
        for (first, rank) in [(0, Rank::Sessions), (10_000, Rank::Locks), (20_000, Rank::Data)] {
            for job in first..first + 10_000 {
                queue.push(Time::ZERO, rank, Flow::Large, JobId(job), 100);
            }
        }
        let entry = queue.take_entry();
        for (first, share) in [(0, 512), (10_000, 256), (20_000, 256)] {
            let taken = entry.iter().map(|job| job.0).filter(|job| job / 10_000 == first / 10_000);
            assert!(taken.eq(first..first + share), "the rank that starts at {first}");
        }
    }
}

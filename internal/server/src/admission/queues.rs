//! The work that waits for a turn: what goes next, and what is refused. This code is handed the
//! time and does no I/O.

use std::time::Duration;

use rimlock_proto::{limits::LONGEST_RETRY_AFTER, time::Time};

use super::rank::Rank;
use crate::FairQueue;

/// Work that has waited this long is refused, well before its caller would give up on the process.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// Looking for such work takes a pass over all flows, so it is done only this often.
const SHED_EVERY: Duration = Duration::from_millis(100);
/// Each rank is sure of the budget divided by this, so that none starves.
const SHARES: u64 = 8;
/// The room of one rank, and the bytes of all. A flow may hold as much as is still free, so those
/// that hold the most are refused first. A flow's only piece of work always fits, if it is small.
const MAX_WAITING: usize = 128 * 1024;
const MAX_WAITING_BYTES: u64 = 64 << 20;
/// What every piece of work costs, beside its bytes.
pub(super) const BASE_COST: u64 = 4096;

/// A piece of work that waits. `T` is how its owner is told.
pub(super) struct Waiter<T> {
    pub rank: Rank,
    pub arrived: Time,
    /// How many calls or replies the work stands for.
    pub count: u64,
    /// The bytes that the work keeps in memory.
    pub bytes: u64,
    pub owner: T,
}

/// The cost of `count` calls or replies that have `bytes` in all.
pub(super) fn cost(count: u64, bytes: u64) -> u64 {
    count * BASE_COST + bytes
}

pub(super) struct Queues<T> {
    ranks: [RankQueue<T>; Rank::ALL.len()],
    bytes: u64,
    last_shed: Time,
}

struct RankQueue<T> {
    /// Each connection is a flow.
    waiting: FairQueue<u64, Waiter<T>>,
    /// How many waiters have had their turn since the last shedding.
    served: u32,
    /// The time between two turns, as last measured.
    pace: Duration,
    /// When the caller that was last refused has been told to come back.
    last_return: Time,
}

impl<T> Default for Queues<T> {
    fn default() -> Self {
        let ranks = Rank::ALL.map(|_| RankQueue {
            waiting: FairQueue::default(),
            served: 0,
            pace: Duration::ZERO,
            last_return: Time::ZERO,
        });
        Self { ranks, bytes: 0, last_shed: Time::ZERO }
    }
}

impl<T> Queues<T> {
    pub fn is_empty(&self) -> bool {
        self.ranks.iter().all(|rank| rank.waiting.is_empty())
    }

    /// Queues `waiter`. If there is no room, returns how long its caller should stay away.
    pub fn push(&mut self, flow: u64, waiter: Waiter<T>) -> Result<(), Duration> {
        if self.is_empty() {
            // The pace is measured only over time in which work waits.
            self.last_shed = waiter.arrived;
            self.ranks.iter_mut().for_each(|rank| rank.served = 0);
        }
        let rank = &mut self.ranks[waiter.rank as usize];
        let (own, own_cost) = rank.waiting.load_of(&flow);
        let own_bytes = own_cost - cost(own as u64, 0);
        let is_full = rank.waiting.len() + own >= MAX_WAITING
            || self.bytes + own_bytes + waiter.bytes > MAX_WAITING_BYTES;
        let always_fits = waiter.rank == Rank::Events || (own == 0 && waiter.bytes <= BASE_COST);
        if is_full && !always_fits {
            return Err(rank.retry_after(waiter.arrived));
        }
        self.bytes += waiter.bytes;
        rank.waiting.push(flow, cost(1, waiter.bytes), waiter);
        Ok(())
    }

    /// Offers a turn to one waiter after another until `budget` is spent, and returns what is left
    /// of it. `start` returns false for work that is no longer wanted, which costs nothing.
    pub fn release(&mut self, budget: u64, mut start: impl FnMut(Waiter<T>) -> bool) -> u64 {
        let mut left = budget;
        let mut release_up_to = |rank: &mut RankQueue<T>, limit: u64| {
            let mut spent = 0;
            while spent < limit
                && let Some(waiter) = rank.waiting.pop()
            {
                self.bytes -= waiter.bytes;
                let cost = cost(waiter.count, waiter.bytes);
                if start(waiter) {
                    rank.served = rank.served.saturating_add(1);
                    spent += cost;
                }
            }
            spent
        };
        for rank in &mut self.ranks {
            left = left.saturating_sub(release_up_to(rank, budget / SHARES));
        }
        for rank in &mut self.ranks {
            left = left.saturating_sub(release_up_to(rank, left));
        }
        left
    }

    /// Takes the work that has waited too long, each with how long its caller should stay away.
    /// Events are never refused, since they merge.
    pub fn shed(&mut self, now: Time) -> Vec<(Waiter<T>, Duration)> {
        let elapsed = now - self.last_shed;
        let mut refused = Vec::new();
        if elapsed < SHED_EVERY {
            return refused;
        }
        self.last_shed = now;
        for rank in &mut self.ranks {
            rank.pace = elapsed / std::mem::take(&mut rank.served).max(1);
            let is_overdue =
                |it: &Waiter<T>| it.rank != Rank::Events && now - it.arrived >= LONGEST_WAIT;
            for waiter in rank.waiting.remove_fronts(is_overdue) {
                self.bytes -= waiter.bytes;
                refused.push((waiter, rank.retry_after(now)));
            }
        }
        refused
    }
}

impl<T> RankQueue<T> {
    /// How long one more refused caller should stay away. The callers come back one after another,
    /// at the pace at which the rank is being served.
    fn retry_after(&mut self, now: Time) -> Duration {
        let after_the_last = (self.last_return - now) + self.pace;
        let retry_after = after_the_last.clamp(LONGEST_WAIT, LONGEST_RETRY_AFTER);
        self.last_return = now + retry_after;
        retry_after
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    fn waiter(rank: Rank, arrived: Time) -> Waiter<()> {
        Waiter { rank, arrived, count: 1, bytes: 0, owner: () }
    }

    fn fill(queues: &mut Queues<()>, rank: Rank, count: usize) {
        for _ in 0..count {
            queues.push(1, waiter(rank, at(0))).unwrap();
        }
    }

    #[test]
    fn each_rank_has_its_share_and_the_first_has_the_rest() {
        let mut queues = Queues::default();
        for rank in Rank::ALL {
            fill(&mut queues, rank, 100);
        }
        let mut started = [0; 4];
        let left = queues.release(80 * BASE_COST, |waiter| {
            started[waiter.rank as usize] += 1;
            true
        });
        assert_eq!((started, left), ([50, 10, 10, 10], 0));
    }

    #[test]
    fn work_that_nobody_wants_any_more_costs_nothing() {
        let mut queues = Queues::default();
        fill(&mut queues, Rank::Calls, 100);
        assert_eq!(queues.release(8 * BASE_COST, |_| false), 8 * BASE_COST);
        assert!(queues.is_empty());
    }

    #[test]
    fn overdue_callers_are_told_to_come_back_at_the_pace_of_service() {
        let mut queues = Queues::default();
        fill(&mut queues, Rank::Calls, 10_064);
        queues.release(64 * BASE_COST, |_| true);
        fill(&mut queues, Rank::Events, 1);
        queues.push(1, waiter(Rank::Calls, at(400))).unwrap();

        let waits = Vec::from_iter(queues.shed(at(640)).into_iter().map(|(_, it)| it.as_millis()));
        assert_eq!(waits.len(), 10_000, "the event and the recent call stay");
        assert_eq!(waits[..3], [500, 510, 520]);
        assert_eq!(waits[9_999], LONGEST_RETRY_AFTER.as_millis());
    }

    #[test]
    fn a_flow_that_has_filled_the_queue_leaves_room_for_another() {
        let mut queues = Queues::default();
        fill(&mut queues, Rank::Calls, MAX_WAITING / 2);
        assert!(queues.push(1, waiter(Rank::Calls, at(0))).is_err());
        let mut push =
            |flow, rank, bytes| queues.push(flow, Waiter { bytes, ..waiter(rank, at(0)) });
        let room = |push: &mut dyn FnMut() -> Result<(), Duration>| {
            std::iter::from_fn(|| push().ok()).count()
        };
        assert_eq!(room(&mut || push(2, Rank::Calls, 0)), MAX_WAITING / 4);
        assert_eq!(room(&mut || push(3, Rank::Calls, 1 << 20)), 32);
        assert_eq!(room(&mut || push(4, Rank::Moves, 1 << 20)), 16);
    }
}

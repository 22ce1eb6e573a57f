//! When a follower campaigns, and how long it leaves an election to run its course.
//!
//! Raft avoids split votes with random timeouts. Here the followers take turns instead, in the
//! order in which the map prefers them as master. A follower that has voted gives that election
//! extra time, according to how slow its own disk was and how many elections have failed in a row.
//!
//! Time here is a count of ticks, as in [`timers`](super::timers).

use super::timers::{SECOND, TICK};
use crate::raft::LEADER_STICKINESS;

/// The first follower in line campaigns after this much silence. By then the other followers'
/// leader stickiness has run out too.
const ELECTION_TICKS: u32 = (LEADER_STICKINESS.as_millis() / TICK.as_millis()) as u32 + 1;
/// The time between the turns of two followers. Two servers' ticks are less than one tick apart, so
/// two ticks keep the followers from tying.
const TURN_TICKS: u32 = 2;
/// A pre-vote changes nothing and needs no sync, so one that fails is repeated this soon.
const RETRY_TICKS: u32 = 3;
/// Failed elections double the timeout at most this many times.
const MAX_DOUBLINGS: u32 = 3;
/// A slow sync lengthens an election by at most this many ticks.
const MAX_SYNC_ALLOWANCE: u32 = 10 * SECOND;

/// Whether the partition could have a master that this replica should wait to hear from.
#[derive(Clone, Copy)]
pub(super) enum Incumbent {
    Possible,
    /// The replica has never voted, or it is the partition's only replica.
    Impossible,
}

/// Returns the ticks of silence after which a replica campaigns, if `ahead` others are in line
/// before it.
pub(super) fn election_timeout(ahead: usize, incumbent: Incumbent) -> u32 {
    let turns = ahead as u32 * TURN_TICKS;
    match incumbent {
        Incumbent::Possible => ELECTION_TICKS + turns,
        Incumbent::Impossible if ahead == 0 => 0,
        // The first in line may be a little later in starting, and is given a second for that.
        Incumbent::Impossible => SECOND + turns,
    }
}

/// A follower's wait for a master.
#[derive(Default)]
pub(super) struct ElectionTimer {
    /// The ticks since this replica last heard from a master, or last voted.
    silent_ticks: u32,
    /// The replica does not campaign again before `silent_ticks` has reached this.
    retry_at: u32,
    /// The latest election in which this replica has voted since it last had a master.
    round: Option<Round>,
}

/// The election for one term, in which this replica has voted for itself or for another.
#[derive(Clone, Copy)]
struct Round {
    term: u64,
    /// How many rounds have gone before this one without giving a master.
    failures: u32,
    /// The ticks that this replica's vote took to reach the disk.
    saving_ticks: u32,
}

impl Round {
    /// Returns how many ticks longer than usual the round may take. The other voters' disks may be
    /// as slow as this replica's, and a round that fails shows that some are slower still.
    fn extension(self) -> u32 {
        let backoff = (ELECTION_TICKS << self.failures.min(MAX_DOUBLINGS)) - ELECTION_TICKS;
        // Two more syncs follow the candidate's: the other votes, and the master's first entry.
        backoff + self.saving_ticks.saturating_mul(2).min(MAX_SYNC_ALLOWANCE)
    }
}

impl ElectionTimer {
    /// Starts afresh, because the partition has a master.
    pub fn reset(&mut self) {
        *self = Self::default();
    }

    /// Notes that this replica has voted in `term`, whose master is not known yet.
    pub fn record_vote(&mut self, term: u64) {
        if self.round.is_none_or(|round| round.term != term) {
            let failures = self.round.map_or(0, |round| round.failures.saturating_add(1));
            self.round = Some(Round { term, failures, saving_ticks: 0 });
        }
        self.restart_wait();
    }

    /// Counts a tick in which this replica's vote is on its way to the disk.
    pub fn tick_saving(&mut self) {
        if let Some(round) = &mut self.round {
            round.saving_ticks = round.saving_ticks.saturating_add(1);
        }
        self.restart_wait();
    }

    fn restart_wait(&mut self) {
        self.silent_ticks = 0;
        self.retry_at = 0;
    }

    /// Cuts the wait short because the master's stream has closed. One tick is left, in which the
    /// other followers notice that too.
    pub fn skip_stickiness(&mut self) {
        self.silent_ticks = self.silent_ticks.max(ELECTION_TICKS - 1);
    }

    /// Whether the master has been silent for so long that the first follower in line campaigns.
    pub fn is_overdue(&self) -> bool {
        self.silent_ticks >= ELECTION_TICKS
    }

    /// Whether the round in which this replica has voted may yet give a master. A round counts as
    /// over one turn before the first replica in line campaigns again.
    pub fn is_under_way(&self) -> bool {
        self.round.is_some_and(|round| {
            self.silent_ticks < ELECTION_TICKS - TURN_TICKS + round.extension()
        })
    }

    /// Counts a silent tick, and says whether to campaign. `timeout` is from [`election_timeout`].
    pub fn tick(&mut self, timeout: u32) -> bool {
        let timeout = match self.round {
            Some(round) => timeout.max(ELECTION_TICKS) + round.extension(),
            None => timeout,
        };
        self.silent_ticks = self.silent_ticks.saturating_add(1);
        let is_due = self.silent_ticks >= timeout.max(self.retry_at);
        if is_due {
            self.retry_at = self.silent_ticks.saturating_add(RETRY_TICKS);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the ticks, counted from 1, at which a replica campaigns.
    fn campaigns(election: &mut ElectionTimer, ticks: u32, timeout: u32) -> Vec<u32> {
        (1..=ticks).filter(|_| election.tick(timeout)).collect()
    }

    /// Returns the ticks until the first replica in line campaigns.
    fn wait(election: &mut ElectionTimer) -> u32 {
        (1..).find(|_| election.tick(election_timeout(0, Incumbent::Possible))).unwrap()
    }

    #[test]
    fn followers_campaign_in_turn_once_leader_stickiness_has_run_out() {
        let when = |ahead, incumbent| {
            campaigns(&mut ElectionTimer::default(), 12, election_timeout(ahead, incumbent))
        };
        assert_eq!(when(0, Incumbent::Possible), [8, 11]);
        assert_eq!(when(1, Incumbent::Possible), [10]);
        assert_eq!(when(0, Incumbent::Impossible), [1, 4, 7, 10]);
        assert_eq!(when(1, Incumbent::Impossible), []);
        assert!(TICK * 8 > LEADER_STICKINESS);
    }

    #[test]
    fn followers_keep_their_turns_but_hardly_wait_once_the_masters_stream_has_closed() {
        let when = |ahead| {
            let mut election = ElectionTimer::default();
            election.skip_stickiness();
            campaigns(&mut election, 3, election_timeout(ahead, Incumbent::Possible))
        };
        assert_eq!(when(0), [1]);
        assert_eq!(when(1), [3]);
    }

    #[test]
    fn each_failed_round_doubles_the_wait_until_there_is_a_master() {
        let mut election = ElectionTimer::default();
        let waits = [1, 2, 3, 4, 5].map(|term| {
            // The driver reports a vote both before and after its sync.
            election.record_vote(term);
            election.record_vote(term);
            wait(&mut election)
        });
        assert_eq!(waits, [8, 16, 32, 64, 64]);
        election.reset();
        election.record_vote(6);
        assert_eq!(wait(&mut election), 8);
    }

    #[test]
    fn a_round_is_given_twice_the_time_of_its_own_sync_up_to_a_limit() {
        let wait_after = |saving| {
            let mut election = ElectionTimer::default();
            election.record_vote(1);
            for _ in 0..saving {
                election.tick_saving();
            }
            wait(&mut election)
        };
        assert_eq!(wait_after(20), 8 + 40);
        assert_eq!(wait_after(60 * SECOND), 8 + 10 * SECOND);
    }

    #[test]
    fn a_round_is_over_before_anyone_campaigns_again() {
        let mut election = ElectionTimer::default();
        assert!(!election.is_under_way());
        election.record_vote(1);
        assert_eq!(campaigns(&mut election, 5, 0), []);
        assert!(election.is_under_way());
        assert_eq!(campaigns(&mut election, 1, 0), []);
        assert!(!election.is_under_way());
    }
}

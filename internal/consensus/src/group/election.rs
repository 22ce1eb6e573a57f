//! When a follower campaigns, and how long it leaves an election to run its course.
//!
//! Time here is a count of ticks, as in [`pace`](super::pace).

use super::pace::{SECOND, TICK};
use crate::raft::LOYALTY;

/// After this much silence the other followers' loyalty has run out too.
const ELECTION_TICKS: u32 = (LOYALTY.as_millis() / TICK.as_millis()) as u32 + 1;
/// Servers' ticks are less than one apart, so two between their turns keep them from tying.
const TURN_TICKS: u32 = 2;
/// A pre-vote changes nothing and needs no sync, so one that fails is repeated this soon.
const RETRY_TICKS: u32 = 3;
const MAX_DOUBLINGS: u32 = 3;
const MAX_SYNC_ALLOWANCE: u32 = 10 * SECOND;

/// A follower's wait for a master.
#[derive(Default)]
pub(super) struct Election {
    silent: u32,
    retry_at: u32,
    /// The latest election that this replica has joined since it last had a master.
    round: Option<Round>,
}

/// The election for one term, in which this replica has voted for itself or for another.
#[derive(Clone, Copy)]
struct Round {
    term: u64,
    /// How many rounds have gone before this one without giving a master.
    failures: u32,
    /// The ticks that this replica's vote took to reach the disk.
    saving: u32,
}

impl Round {
    /// How many ticks longer than usual the round may take. The other voters' disks may be as slow
    /// as this one, and a round that fails shows that some are slower still.
    fn extension(self) -> u32 {
        let backoff = (ELECTION_TICKS << self.failures.min(MAX_DOUBLINGS)) - ELECTION_TICKS;
        backoff + self.saving.saturating_mul(2).min(MAX_SYNC_ALLOWANCE)
    }
}

impl Election {
    /// The ticks of silence that a replica bears when `turn` others should campaign before it.
    /// `fresh` means that there can be no master to wait for.
    pub fn patience(turn: usize, fresh: bool) -> u32 {
        match (turn as u32, fresh) {
            (0, true) => 0,
            (turn, true) => SECOND + turn * TURN_TICKS,
            (turn, false) => ELECTION_TICKS + turn * TURN_TICKS,
        }
    }

    /// The partition has a master.
    pub fn reset(&mut self) {
        *self = Self::default();
    }

    /// This replica has voted in `term`, whose master is not known yet.
    pub fn join(&mut self, term: u64) {
        if self.round.is_none_or(|round| round.term != term) {
            let failures = self.round.map_or(0, |round| round.failures.saturating_add(1));
            self.round = Some(Round { term, failures, saving: 0 });
        }
        self.restart_wait();
    }

    /// Counts a tick in which this replica's vote is on its way to the disk.
    pub fn tick_saving(&mut self) {
        if let Some(round) = &mut self.round {
            round.saving = round.saving.saturating_add(1);
        }
        self.restart_wait();
    }

    fn restart_wait(&mut self) {
        self.silent = 0;
        self.retry_at = 0;
    }

    /// The master has hung up. Within a tick the other followers have noticed that too.
    pub fn hasten(&mut self) {
        self.silent = self.silent.max(ELECTION_TICKS - 1);
    }

    pub fn is_overdue(&self) -> bool {
        self.silent >= ELECTION_TICKS
    }

    /// Whether the round that this replica has joined may yet give a master. That ends one turn
    /// before the first replica in line campaigns again.
    pub fn is_under_way(&self) -> bool {
        self.round
            .is_some_and(|round| self.silent < ELECTION_TICKS - TURN_TICKS + round.extension())
    }

    /// Counts a silent tick, and says whether to campaign.
    pub fn tick(&mut self, patience: u32) -> bool {
        let patience = match self.round {
            Some(round) => patience.max(ELECTION_TICKS) + round.extension(),
            None => patience,
        };
        self.silent = self.silent.saturating_add(1);
        let due = self.silent >= patience.max(self.retry_at);
        if due {
            self.retry_at = self.silent.saturating_add(RETRY_TICKS);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ticks, counted from 1, at which a replica campaigns.
    fn campaigns(election: &mut Election, ticks: u32, patience: u32) -> Vec<u32> {
        (1..=ticks).filter(|_| election.tick(patience)).collect()
    }

    /// The ticks until the first replica in line campaigns.
    fn wait(election: &mut Election) -> u32 {
        (1..).find(|_| election.tick(Election::patience(0, false))).unwrap()
    }

    #[test]
    fn followers_campaign_in_turn_once_loyalty_has_run_out() {
        let when =
            |turn, fresh| campaigns(&mut Election::default(), 12, Election::patience(turn, fresh));
        assert_eq!(when(0, false), [8, 11]);
        assert_eq!(when(1, false), [10]);
        assert_eq!(when(0, true), [1, 4, 7, 10]);
        assert_eq!(when(1, true), []);
        assert!(TICK * 8 > LOYALTY);
    }

    #[test]
    fn followers_keep_their_turns_but_hardly_wait_once_the_master_has_hung_up() {
        let when = |turn| {
            let mut election = Election::default();
            election.hasten();
            campaigns(&mut election, 3, Election::patience(turn, false))
        };
        assert_eq!(when(0), [1]);
        assert_eq!(when(1), [3]);
    }

    #[test]
    fn each_failed_round_doubles_the_wait_until_there_is_a_master() {
        let mut election = Election::default();
        let waits = [1, 2, 3, 4, 5].map(|term| {
            // The driver reports a vote both before and after its sync.
            election.join(term);
            election.join(term);
            wait(&mut election)
        });
        assert_eq!(waits, [8, 16, 32, 64, 64]);
        election.reset();
        election.join(6);
        assert_eq!(wait(&mut election), 8);
    }

    #[test]
    fn a_round_is_given_twice_the_time_of_its_own_sync_up_to_a_limit() {
        let wait_after = |saving| {
            let mut election = Election::default();
            election.join(1);
            (0..saving).for_each(|_| election.tick_saving());
            wait(&mut election)
        };
        assert_eq!(wait_after(20), 8 + 40);
        assert_eq!(wait_after(60 * SECOND), 8 + 10 * SECOND);
    }

    #[test]
    fn a_round_is_over_before_anyone_campaigns_again() {
        let mut election = Election::default();
        assert!(!election.is_under_way());
        election.join(1);
        assert_eq!(campaigns(&mut election, 5, 0), []);
        assert!(election.is_under_way());
        assert_eq!(campaigns(&mut election, 1, 0), []);
        assert!(!election.is_under_way());
    }
}

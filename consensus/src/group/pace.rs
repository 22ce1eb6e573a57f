//! When a replica campaigns, keeps quiet, trims its log or gives a mastership back.
//!
//! Time here is a count of ticks. A process that was paused has missed its ticks, and so does not
//! blame the others for the silence.

use std::time::Duration;

use rimlock_partition_map::PartitionMap;
use rimlock_proto::{PartitionId, ServerId};

use crate::raft::LOYALTY;

pub(super) const TICK: Duration = Duration::from_millis(50);
pub(super) const HEARTBEAT_TICKS: u64 = 2;
const SECOND: u32 = (1000 / TICK.as_millis()) as u32;
/// By now the other followers' loyalty has run out too.
const ELECTION_TICKS: u32 = (LOYALTY.as_millis() / TICK.as_millis()) as u32 + 1;
/// Servers' ticks are less than one apart, so two between their turns keep them from tying.
const TURN_TICKS: u32 = 2;
const RETRY_TICKS: u32 = 3;

/// A partition's replicas, in the order in which they should be master. The map deals out the first
/// places evenly. The rest are rotated, so that one server's masterships pass to several.
pub(crate) fn preference(map: &PartitionMap, partition: PartitionId) -> Vec<ServerId> {
    let mut order: Vec<_> = map.replicas(partition).map(|(server, _)| server).collect();
    if let [_, rest @ ..] = &mut order[..]
        && !rest.is_empty()
    {
        let round = partition.index() / map.servers().count();
        rest.rotate_left(round % rest.len());
    }
    order
}

/// A follower's wait for its master.
#[derive(Default)]
pub(super) struct Election {
    silent: u32,
    retry_at: u32,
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

    pub fn reset(&mut self) {
        *self = Self::default();
    }

    /// The master has hung up. Within a tick the other followers have noticed that too.
    pub fn hasten(&mut self) {
        self.silent = self.silent.max(ELECTION_TICKS - 1);
    }

    pub fn is_overdue(&self) -> bool {
        self.silent >= ELECTION_TICKS
    }

    /// Counts a silent tick, and says whether to campaign.
    pub fn tick(&mut self, patience: u32) -> bool {
        self.silent = self.silent.saturating_add(1);
        let due = self.silent >= patience.max(self.retry_at);
        if due {
            self.retry_at = self.silent.saturating_add(RETRY_TICKS);
        }
        due
    }
}

/// Whether a replica keeps up: it has lately applied all that was committed a moment before.
#[derive(Default)]
pub(super) struct Progress {
    goal: Option<u64>,
    credit: u32,
}

impl Progress {
    /// `committed` is what a working master has said since the last tick.
    pub fn tick(&mut self, committed: Option<u64>, applied: Option<u64>) -> bool {
        self.goal = self.goal.or(committed);
        self.credit = match self.goal.take_if(|goal| Some(*goal) <= applied) {
            Some(_) => SECOND,
            None => self.credit.saturating_sub(1),
        };
        self.credit > 0
    }
}

/// openraft's leader never steps down. One without a quorum keeps quiet for one second in three, or
/// the few followers that it reaches would stay loyal and block an election.
#[derive(Default)]
pub(super) struct Isolation(u32);

impl Isolation {
    /// Says whether to keep quiet.
    pub fn tick(&mut self, isolated: bool) -> bool {
        self.0 = if isolated { (self.0 + 1) % (3 * SECOND) } else { 0 };
        self.0 >= 2 * SECOND
    }
}

/// Gives a mastership back once the preferred server has been fit for a while. The while doubles
/// with each try, so a server that keeps failing does not keep interrupting its partitions.
#[derive(Default)]
pub(super) struct Homing {
    fit: u32,
    tries: u32,
    since_try: u32,
}

impl Homing {
    pub fn tick(&mut self, preferred_is_fit: bool) -> bool {
        self.since_try = self.since_try.saturating_add(1);
        if self.since_try > 60 * SECOND {
            self.tries = 0;
        }
        self.fit = if preferred_is_fit { self.fit + 1 } else { 0 };
        let due = self.fit >= (2 * SECOND) << self.tries;
        if due {
            *self = Self { fit: 0, tries: (self.tries + 1).min(3), since_try: 0 };
        }
        due
    }
}

/// Trims the log up to the checkpoint before the last, which bounds it in entries and in bytes.
#[derive(Default)]
pub(super) struct Trimming {
    latest: Option<u64>,
    due: Option<u64>,
    hold: u32,
}

impl Trimming {
    /// Gives the index to trim up to. A hold lasts a second longer, for replication to resume.
    pub fn tick(&mut self, checkpoint: Option<u64>, held: bool) -> Option<u64> {
        if checkpoint != self.latest {
            self.due = std::mem::replace(&mut self.latest, checkpoint);
        }
        self.hold = if held { SECOND } else { self.hold.saturating_sub(1) };
        self.due.take_if(|_| self.hold == 0)
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::CellId;

    use super::*;

    /// The ticks, counted from 1, at which `tick` says yes.
    fn when(ticks: u32, mut tick: impl FnMut(u32) -> bool) -> Vec<u32> {
        (1..=ticks).filter(|&now| tick(now)).collect()
    }

    #[test]
    fn followers_campaign_in_turn_once_loyalty_has_run_out() {
        let campaigns = |turn, fresh| {
            let mut election = Election::default();
            when(12, |_| election.tick(Election::patience(turn, fresh)))
        };
        assert_eq!(campaigns(0, false), [8, 11]);
        assert_eq!(campaigns(1, false), [10]);
        assert_eq!(campaigns(0, true), [1, 4, 7, 10]);
        assert_eq!(campaigns(1, true), []);
        assert!(TICK * 8 > LOYALTY);
    }

    #[test]
    fn followers_keep_their_turns_but_hardly_wait_once_the_master_has_hung_up() {
        let campaigns = |turn| {
            let mut election = Election::default();
            election.hasten();
            when(3, |_| election.tick(Election::patience(turn, false)))
        };
        assert_eq!((campaigns(0), campaigns(1)), (vec![1], vec![3]));
    }

    #[test]
    fn a_dead_servers_masterships_pass_to_different_servers() {
        let server = |id| (ServerId(id), format!("s{id}").parse().unwrap());
        let map = PartitionMap::first(CellId(1), "", &[1, 2, 3].map(server), 4, 3).unwrap();
        assert_eq!(preference(&map, PartitionId(0)), [1, 2, 3].map(ServerId));
        assert_eq!(preference(&map, PartitionId(3)), [1, 3, 2].map(ServerId));
    }

    #[test]
    fn a_replica_is_caught_up_only_while_it_reaches_what_was_committed() {
        let mut progress = Progress::default();
        assert!(!progress.tick(None, Some(5)));
        assert!(!progress.tick(Some(9), Some(5)));
        assert!(progress.tick(Some(12), Some(9)));
        assert_eq!(when(100, |_| progress.tick(Some(13), Some(9))).len(), 19);
    }

    #[test]
    fn an_isolated_master_keeps_quiet_long_enough_for_an_election() {
        let mut isolation = Isolation::default();
        assert_eq!(when(70, |_| isolation.tick(true)), Vec::from_iter(40..60));
        assert!(when(200, |now| isolation.tick(now % 30 != 1)).is_empty());
    }

    #[test]
    fn a_mastership_goes_home_ever_more_slowly_and_never_to_a_flapping_server() {
        let mut homing = Homing::default();
        assert!(when(500, |now| homing.tick(now % 25 != 0)).is_empty());
        assert_eq!(when(1000, |_| homing.tick(true)), [40, 120, 280, 600, 920]);
        assert!(when(1300, |_| homing.tick(false)).is_empty());
        assert_eq!(when(50, |_| homing.tick(true)), [40]);
    }

    #[test]
    fn the_log_is_trimmed_one_checkpoint_behind_unless_a_snapshot_holds_it() {
        let mut trimming = Trimming::default();
        assert_eq!(trimming.tick(Some(10), false), None);
        assert_eq!(trimming.tick(Some(20), false), Some(10));
        assert_eq!(trimming.tick(Some(20), false), None);
        assert_eq!(trimming.tick(Some(30), true), None);
        assert_eq!(when(50, |_| trimming.tick(Some(30), false) == Some(20)), [20]);
    }
}

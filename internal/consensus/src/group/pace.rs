//! When a replica keeps quiet, trims its log or gives a mastership away.
//!
//! Time here is a count of ticks. A process that was paused has missed its ticks, and so does not
//! blame the others for the silence.

use std::time::Duration;

use rimlock_partition_map::PartitionMap;
use rimlock_proto::{PartitionId, ServerId};

pub(super) const TICK: Duration = Duration::from_millis(50);
pub(super) const HEARTBEAT_TICKS: u64 = 2;
pub(super) const SECOND: u32 = (1000 / TICK.as_millis()) as u32;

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

/// Tells a master's stalled disk from a slow one. Commits go on without either.
#[derive(Default)]
pub(super) struct Stall {
    synced: Option<u64>,
    ticks: u32,
}

impl Stall {
    /// Says whether to give the mastership away. A commit past `synced` shows that a majority of
    /// the other disks work, so a master stays if all of them have stalled with its own.
    pub fn tick(&mut self, synced: Option<u64>, committed: Option<u64>) -> bool {
        let stuck = synced == self.synced && synced < committed;
        self.synced = synced;
        self.ticks = if stuck { self.ticks + 1 } else { 0 };
        stuck && self.ticks.is_multiple_of(15 * SECOND)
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
    fn a_disk_is_stalled_only_if_it_syncs_nothing_while_others_do() {
        let mut stall = Stall::default();
        assert!(when(1000, |_| stall.tick(Some(7), Some(7))).is_empty());
        assert!(when(1000, |now| stall.tick(Some(8 + u64::from(now) / 200), Some(99))).is_empty());
        assert_eq!(when(700, |_| stall.tick(Some(20), Some(99))), [301, 601]);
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

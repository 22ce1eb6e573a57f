//! The counters that tell a replica when it is caught up, and when to keep quiet, to trim its log
//! or to give a mastership away. The driver feeds each of them once a tick.
//!
//! Time here is a count of ticks. A process that was paused has missed its ticks, and so does not
//! blame the other servers for the silence.

use std::time::Duration;

pub(super) const TICK: Duration = Duration::from_millis(50);
pub(super) const HEARTBEAT_TICKS: u64 = 2;
/// The number of ticks in a second.
pub(super) const SECOND: u32 = (1000 / TICK.as_millis()) as u32;

/// Tells whether a replica keeps up: whether it has lately applied all that was committed a moment
/// before. Under load, a replica never has all that is committed at the very same moment.
#[derive(Default)]
pub(super) struct CatchUpTimer {
    /// The committed index that the replica has to reach next.
    goal: Option<u64>,
    /// For how many more ticks the replica counts as caught up.
    ticks_left: u32,
}

impl CatchUpTimer {
    /// A replica that reaches a goal counts as caught up for this long.
    const VALID_TICKS: u32 = SECOND;

    /// Says whether the replica is caught up. `committed` is the index that a working master has
    /// reported since the last tick, if any has.
    pub fn tick(&mut self, committed: Option<u64>, applied: Option<u64>) -> bool {
        self.goal = self.goal.or(committed);
        self.ticks_left = match self.goal.take_if(|goal| Some(*goal) <= applied) {
            Some(_) => Self::VALID_TICKS,
            None => self.ticks_left.saturating_sub(1),
        };
        self.ticks_left > 0
    }
}

/// Makes a master without a quorum keep quiet for one second in three.
///
/// openraft's leader never steps down by itself. Its heartbeats would keep renewing the leader
/// stickiness of the few followers that it reaches, and those would block an election.
#[derive(Default)]
pub(super) struct IsolationTimer {
    ticks_into_cycle: u32,
}

impl IsolationTimer {
    const CYCLE_TICKS: u32 = 3 * SECOND;
    const QUIET_TICKS: u32 = SECOND;

    /// Says whether to keep quiet.
    pub fn tick(&mut self, is_isolated: bool) -> bool {
        self.ticks_into_cycle =
            if is_isolated { (self.ticks_into_cycle + 1) % Self::CYCLE_TICKS } else { 0 };
        self.ticks_into_cycle >= Self::CYCLE_TICKS - Self::QUIET_TICKS
    }
}

/// Tells a master when to give the mastership back to the partition's preferred server.
///
/// That server must have been ready to take over for a while. The wait doubles with each try, so a
/// server that keeps failing does not keep interrupting its partitions.
#[derive(Default)]
pub(super) struct ReturnTimer {
    /// For how many ticks in a row the preferred server has been ready.
    ready_ticks: u32,
    doublings: u32,
    ticks_since_try: u32,
}

impl ReturnTimer {
    const FIRST_WAIT_TICKS: u32 = 2 * SECOND;
    const MAX_DOUBLINGS: u32 = 3;
    /// After this long without a try, the wait is back at its shortest.
    const FORGET_TICKS: u32 = 60 * SECOND;

    /// Says whether to try the transfer at this tick.
    pub fn tick(&mut self, preferred_is_ready: bool) -> bool {
        self.ticks_since_try = self.ticks_since_try.saturating_add(1);
        if self.ticks_since_try > Self::FORGET_TICKS {
            self.doublings = 0;
        }
        self.ready_ticks = if preferred_is_ready { self.ready_ticks + 1 } else { 0 };
        let is_due = self.ready_ticks >= Self::FIRST_WAIT_TICKS << self.doublings;
        if is_due {
            let doublings = (self.doublings + 1).min(Self::MAX_DOUBLINGS);
            *self = Self { ready_ticks: 0, doublings, ticks_since_try: 0 };
        }
        is_due
    }
}

/// Tells a master's stalled disk from a slow one. The followers' disks carry the commits in both
/// cases, but a master whose disk has stalled should give the mastership away.
#[derive(Default)]
pub(super) struct StallTimer {
    /// The last index that the master's disk had synced at the last tick.
    synced: Option<u64>,
    stalled_ticks: u32,
}

impl StallTimer {
    const LIMIT_TICKS: u32 = 15 * SECOND;

    /// Says whether to give the mastership away. A commit past `synced` shows that a majority of
    /// the other disks work. So a master stays if the other disks have stalled along with its own.
    pub fn tick(&mut self, synced: Option<u64>, committed: Option<u64>) -> bool {
        let is_stalled = synced == self.synced && synced < committed;
        self.synced = synced;
        self.stalled_ticks = if is_stalled { self.stalled_ticks + 1 } else { 0 };
        is_stalled && self.stalled_ticks.is_multiple_of(Self::LIMIT_TICKS)
    }
}

/// Trims the log up to the checkpoint before the last, which bounds the log in entries and in
/// bytes.
#[derive(Default)]
pub(super) struct TrimTimer {
    /// The index of the last checkpoint.
    checkpoint: Option<u64>,
    /// The index of the checkpoint before the last, until the log has been trimmed up to it.
    due: Option<u64>,
    /// For how many more ticks trimming must wait.
    pinned_ticks: u32,
}

impl TrimTimer {
    /// Trimming waits this long after a snapshot was sent, so that replication can resume first.
    const TICKS_AFTER_PIN: u32 = SECOND;

    /// Returns the index to trim up to, if a trim is due. `is_pinned` says whether a snapshot is
    /// being sent.
    pub fn tick(&mut self, checkpoint: Option<u64>, is_pinned: bool) -> Option<u64> {
        if checkpoint != self.checkpoint {
            self.due = self.checkpoint;
            self.checkpoint = checkpoint;
        }
        self.pinned_ticks =
            if is_pinned { Self::TICKS_AFTER_PIN } else { self.pinned_ticks.saturating_sub(1) };
        if self.pinned_ticks == 0 { self.due.take() } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PINNED: bool = true;
    const UNPINNED: bool = false;

    /// Returns the ticks, counted from 1, at which `tick` says yes.
    fn when(ticks: u32, mut tick: impl FnMut(u32) -> bool) -> Vec<u32> {
        (1..=ticks).filter(|&now| tick(now)).collect()
    }

    #[test]
    fn a_disk_is_stalled_only_if_it_syncs_nothing_while_others_do() {
        let mut stall = StallTimer::default();
        assert!(when(1000, |_| stall.tick(Some(7), Some(7))).is_empty());
        assert!(when(1000, |now| stall.tick(Some(8 + u64::from(now) / 200), Some(99))).is_empty());
        assert_eq!(when(700, |_| stall.tick(Some(20), Some(99))), [301, 601]);
    }

    #[test]
    fn a_replica_is_caught_up_only_while_it_reaches_what_was_committed() {
        let mut catch_up = CatchUpTimer::default();
        assert!(!catch_up.tick(None, Some(5)));
        assert!(!catch_up.tick(Some(9), Some(5)));
        assert!(catch_up.tick(Some(12), Some(9)));
        assert_eq!(when(100, |_| catch_up.tick(Some(13), Some(9))).len(), 19);
    }

    #[test]
    fn an_isolated_master_keeps_quiet_long_enough_for_an_election() {
        let mut isolation = IsolationTimer::default();
        assert_eq!(when(70, |_| isolation.tick(true)), Vec::from_iter(40..60));
        assert!(when(200, |now| isolation.tick(now % 30 != 1)).is_empty());
    }

    #[test]
    fn a_mastership_returns_ever_more_slowly_and_never_to_a_flapping_server() {
        let mut timer = ReturnTimer::default();
        assert!(when(500, |now| timer.tick(now % 25 != 0)).is_empty());
        assert_eq!(when(1000, |_| timer.tick(true)), [40, 120, 280, 600, 920]);
        assert!(when(1300, |_| timer.tick(false)).is_empty());
        assert_eq!(when(50, |_| timer.tick(true)), [40]);
    }

    #[test]
    fn the_log_is_trimmed_one_checkpoint_behind_unless_a_snapshot_pins_it() {
        let mut trim = TrimTimer::default();
        assert_eq!(trim.tick(Some(10), UNPINNED), None);
        assert_eq!(trim.tick(Some(20), UNPINNED), Some(10));
        assert_eq!(trim.tick(Some(20), UNPINNED), None);
        assert_eq!(trim.tick(Some(30), PINNED), None);
        assert_eq!(when(50, |_| trim.tick(Some(30), UNPINNED) == Some(20)), [20]);
    }
}

//! How a master changes its partition's voters to the replicas that the map names.
//!
//! The new replicas are added as learners. Once they keep up, the master logs a joint configuration
//! of the old voters and the new, and then the new voters alone.
//!
//! Each step follows from the log and the map alone, so a new master goes on where the last one
//! stopped. A new master's map is never older than the last master's, as maps travel with Raft's
//! messages.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use openraft::{EntryPayload, raft::Precondition};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::ServerId;

use super::{leader_log::LeaderLog, replica::Replica, timers::TICK};
use crate::{machine::Log, raft::Membership};

/// A set of servers, by their ids.
type Ids = BTreeSet<u64>;

#[derive(Debug, PartialEq, Eq)]
enum Step {
    /// The voters are those that the map names.
    Done,
    /// Too few of the replicas keep up as yet.
    Wait,
    /// Log this membership. Two sets of voters make a joint configuration.
    Log { voters: Vec<Ids>, learners: Ids },
    /// Pass the mastership to one of these. A master never removes itself: its successor does that.
    Transfer(Ids),
}

/// Decides the next step from the committed `voters` and `learners` towards the voters in `goal`.
/// `keeps_up` says whether a replica, the master's included, answers and has nearly all the log.
fn next_step(
    voters: &[Ids],
    learners: &Ids,
    goal: &Ids,
    master: u64,
    keeps_up: impl Fn(u64) -> bool,
) -> Step {
    let Some(newest) = voters.last() else { return Step::Wait };
    let newcomers = goal - newest;
    let keeping_up = goal.iter().filter(|&&server| keeps_up(server)).count();
    if !newest.contains(&master) {
        Step::Transfer(newest.clone())
    } else if voters.len() > 1 || *learners != newcomers {
        Step::Log { voters: vec![newest.clone()], learners: newcomers }
    } else if newest == goal {
        Step::Done
    } else if newcomers.iter().all(|&server| keeps_up(server)) && keeping_up > goal.len() / 2 {
        Step::Log { voters: vec![newest.clone(), goal.clone()], learners: Ids::new() }
    } else {
        Step::Wait
    }
}

impl Replica {
    /// Takes a step at each tick, whenever the partition is moving and this replica is its master.
    pub(super) async fn reconfigure(&self) {
        let is_moving =
            |map: &PartitionMap| !map.wire().partitions[self.partition.index()].leaving.is_empty();
        let mut maps = self.maps.watch();
        while maps.wait_for(is_moving).await.is_ok() {
            if let Some(log) = self.leader_log() {
                // A step that fails is simply decided afresh after the next tick.
                let step = async {
                    self.take_step(&log).await;
                    Some(())
                };
                log.while_leading(step).await.ok();
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// Whether `server` keeps up well enough to be a voter. A server whose disk is slower than the
    /// majority's always lacks many entries under load, but it will do if it gets no further
    /// behind.
    fn can_become_voter(&self, server: ServerId) -> bool {
        let is_staying = self.contacts.is_staying(server);
        self.keeps_up(server) || (is_staying && self.contacts.has_just_reached_commit(server))
    }

    /// Takes the next step. Returns `None` if the step fails, or the last one has yet to commit.
    async fn take_step(&self, log: &LeaderLog) -> Option<()> {
        let map = self.maps.newest();
        let goal = &map.wire().partitions[self.partition.index()].replicas;
        let current = self.raft.with_raft_state(|state| {
            let logged = state.membership_state.effective();
            let committed = state.membership_state.committed();
            (logged.log_id() == committed.log_id()).then(|| logged.clone())
        });
        let current = current.await.ok()??;
        let voters = current.membership().get_joint_config();
        let learners = current.membership().non_write_voter_ids().collect();
        let goal = goal.iter().copied().collect();
        let keeps_up = |server| server == self.server.0 || self.can_become_voter(ServerId(server));
        match next_step(voters, &learners, &goal, self.server.0, keeps_up) {
            Step::Wait => {}
            Step::Done if self.reconfigured_map_version() == map.version() => {}
            Step::Done => {
                // A replica saves its master's map before it takes an entry. Once this blank entry
                // commits, a majority has the map, so no later master moves towards an older one.
                let blank = self.raft.write_blank().await.ok()?;
                if blank.log_id.leader_id.term != log.epoch().0 {
                    return None;
                }
                self.reconfigured_map_version.store(map.version(), Relaxed);
                let partition = self.partition;
                tracing::info!(%partition, "the voters are those of map {}", map.version());
            }
            Step::Transfer(new_voters) => {
                let mut successors = self.master_preference();
                successors.retain(|server| new_voters.contains(&server.0));
                self.transfer_to(&successors).await;
            }
            Step::Log { voters, learners } => {
                let unchanged = [
                    Precondition::CommittedLeaderId { committed_leader_id: log.epoch().0.into() },
                    Precondition::LastMembershipLogId { last_membership_log_id: *current.log_id() },
                ];
                let next = Membership::new_with_defaults(voters, learners);
                self.raft.append_membership(next, EntryPayload::Blank, unchanged).await.ok()?;
            }
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids<const N: usize>(ids: [u64; N]) -> Ids {
        ids.into()
    }

    fn log<const N: usize>(voters: &[Ids], learners: [u64; N]) -> Step {
        Step::Log { voters: voters.to_vec(), learners: ids(learners) }
    }

    #[test]
    fn a_newcomer_learns_before_it_votes() {
        let goal = ids([1, 2, 4]);
        let none = ids([]);
        let before = [ids([1, 2, 3])];
        let joint = [ids([1, 2, 3]), goal.clone()];
        let after = [goal.clone()];
        assert_eq!(next_step(&before, &none, &goal, 1, |_| true), log(&before, [4]));
        assert_eq!(next_step(&before, &ids([4]), &goal, 1, |id| id != 4), Step::Wait);
        assert_eq!(next_step(&before, &ids([4]), &goal, 1, |_| true), log(&joint, []));
        assert_eq!(next_step(&joint, &none, &goal, 3, |_| true), Step::Transfer(goal.clone()));
        assert_eq!(next_step(&joint, &none, &goal, 1, |_| true), log(&after, []));
        assert_eq!(next_step(&after, &none, &goal, 1, |_| true), Step::Done);
    }

    #[test]
    fn the_voters_do_not_change_to_a_set_without_a_live_majority() {
        let before = [ids([1, 2, 3])];
        let goal = ids([2, 3, 4]);
        assert_eq!(next_step(&before, &ids([4]), &goal, 1, |id| id == 1 || id == 4), Step::Wait);
    }

    #[test]
    fn a_learner_that_is_no_longer_wanted_is_dropped() {
        let voters = [ids([1, 2, 3])];
        let goal = ids([1, 2, 3]);
        assert_eq!(next_step(&voters, &ids([4]), &goal, 1, |_| true), log(&voters, []));
    }
}

//! A master's way from its partition's voters to those that the map names.
//!
//! Each step follows from the log and the map alone, so a new master goes on where the last one
//! stopped. Its map is never older than the last one's, as maps travel with Raft's messages.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use openraft::{EntryPayload, raft::Precondition};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::ServerId;

use super::{Group, Reign, pace::TICK};
use crate::{Log, raft::Membership};

type Ids = BTreeSet<u64>;

#[derive(Debug, PartialEq, Eq)]
enum Step {
    Done,
    Wait,
    /// Log these sets of voters, and these learners.
    Log(Vec<Ids>, Ids),
    /// A master never removes itself: one of these takes over and does that.
    PassOn(Ids),
}

/// `keeps_up` says whether a replica, the master's included, answers and has nearly all the log.
fn step(
    voters: &[Ids],
    learners: &Ids,
    goal: &Ids,
    master: u64,
    keeps_up: impl Fn(u64) -> bool,
) -> Step {
    let Some(newest) = voters.last() else { return Step::Wait };
    let newcomers = goal - newest;
    let fit = goal.iter().filter(|&&server| keeps_up(server)).count();
    if !newest.contains(&master) {
        Step::PassOn(newest.clone())
    } else if voters.len() > 1 || *learners != newcomers {
        Step::Log(vec![newest.clone()], newcomers)
    } else if newest == goal {
        Step::Done
    } else if newcomers.iter().all(|&server| keeps_up(server)) && fit > goal.len() / 2 {
        Step::Log(vec![newest.clone(), goal.clone()], Ids::new())
    } else {
        Step::Wait
    }
}

impl Group {
    pub(super) async fn reshape(&self) {
        let moves =
            |map: &PartitionMap| !map.wire().partitions[self.partition.index()].leaving.is_empty();
        let mut maps = self.atlas.watch();
        while maps.wait_for(moves).await.is_ok() {
            if let Some(reign) = self.reign() {
                let step = async {
                    self.take_step(&reign).await;
                    Some(())
                };
                reign.within(step).await.ok();
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// Whether `server` keeps up well enough to be a voter. One whose disk is slower than the
    /// majority's always lacks many entries under load, but gets no further behind.
    fn can_vote(&self, server: ServerId) -> bool {
        let stays = self.contacts.live(server).is_some_and(|contact| !contact.leaving);
        self.keeps_up(server) || (stays && self.contacts.has_just_reached_commit(server))
    }

    /// A step that fails is looked at afresh after the next tick.
    async fn take_step(&self, reign: &Reign) -> Option<()> {
        let map = self.atlas.map();
        let goal = &map.wire().partitions[self.partition.index()].replicas;
        let now = self.raft.with_raft_state(|state| {
            let (logged, committed) =
                (state.membership_state.effective(), state.membership_state.committed());
            (logged.log_id() == committed.log_id()).then(|| logged.clone())
        });
        let now = now.await.ok()??;
        let (voters, learners) =
            (now.membership().get_joint_config(), now.membership().non_write_voter_ids().collect());
        let keeps_up = |server| server == self.server.0 || self.can_vote(ServerId(server));
        match step(voters, &learners, &goal.iter().copied().collect(), self.server.0, keeps_up) {
            Step::Wait => {}
            Step::Done if self.moved() == map.version() => {}
            Step::Done => {
                // A replica saves its master's map before it takes an entry. Once this one commits,
                // a majority has the map, so no later master moves towards an older one.
                let blank = self.raft.write_blank().await.ok()?;
                if blank.log_id.leader_id.term != reign.epoch().0 {
                    return None;
                }
                self.moved.store(map.version(), Relaxed);
            }
            Step::PassOn(heirs) => {
                let mut order = self.preference();
                order.retain(|heir| heirs.contains(&heir.0));
                self.pass_on(&order).await;
            }
            Step::Log(voters, learners) => {
                let unchanged = [
                    Precondition::CommittedLeaderId { committed_leader_id: reign.epoch().0.into() },
                    Precondition::LastMembershipLogId { last_membership_log_id: *now.log_id() },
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

    #[test]
    fn a_newcomer_learns_before_it_votes() {
        let (old, goal, none) = (ids([1, 2, 3]), ids([1, 2, 4]), ids([]));
        let (before, joint) = (vec![old.clone()], vec![old, goal.clone()]);
        assert_eq!(step(&before, &none, &goal, 1, |_| true), Step::Log(before.clone(), ids([4])));
        assert_eq!(step(&before, &ids([4]), &goal, 1, |id| id != 4), Step::Wait);
        assert_eq!(step(&before, &ids([4]), &goal, 1, |_| true), Step::Log(joint.clone(), ids([])));
        assert_eq!(step(&joint, &none, &goal, 3, |_| true), Step::PassOn(goal.clone()));
        let after = vec![goal.clone()];
        assert_eq!(step(&joint, &none, &goal, 1, |_| true), Step::Log(after.clone(), ids([])));
        assert_eq!(step(&after, &none, &goal, 1, |_| true), Step::Done);
    }

    #[test]
    fn the_voters_do_not_change_to_a_set_without_a_live_majority() {
        let (before, goal) = ([ids([1, 2, 3])], ids([2, 3, 4]));
        assert_eq!(step(&before, &ids([4]), &goal, 1, |id| id == 1 || id == 4), Step::Wait);
    }

    #[test]
    fn a_learner_that_is_no_longer_wanted_is_dropped() {
        let (voters, goal) = (vec![ids([1, 2, 3])], ids([1, 2, 3]));
        assert_eq!(step(&voters, &ids([4]), &goal, 1, |_| true), Step::Log(voters, ids([])));
    }
}

//! Work that the state leaves to its master, and that a successor takes up where it was left.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet, VecDeque},
    time::Duration,
};

use rimlock_partition_map::Path;
use rimlock_proto::{
    PartitionId,
    time::Time,
    v1::{ChangeBodyRequest, Done},
};

use super::{Now, Reign, job::Job};
use crate::{
    log::{Admit, Change, Finish, Reap, Unbind, change::Op, command::What},
    state::{Candidates, FollowUp, HandleRef, IntentKind, Node},
};

/// How often an unopened ephemeral directory is looked at.
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const MAX_SWEEPS_PER_TICK: usize = 256;

/// A call to another partition, which the driver repeats until it is answered.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Errand {
    /// Answered by [`Reign::body_changed`].
    ChangeBody(Path, ChangeBodyRequest),
    /// Answered by [`Reign::body_read`].
    ReadBody(Path),
    /// Answered by [`Reign::lock_read`].
    ReadLock(Path),
    /// Answered by [`Reign::waiters_checked`].
    CheckWaiters(Path, Candidates),
}

#[derive(Default)]
pub(super) struct Chores {
    pub errands: Vec<Errand>,
    /// Handles of ended sessions. They enter the gate as the log has room for them.
    reaping: VecDeque<HandleRef>,
    settling: HashSet<Path>,
    /// The locks whose waiters are being checked. Applying the result asks again if there is need.
    checking: HashSet<Path>,
    /// Unfinished intents, by the partition of their body.
    intents: BTreeSet<(PartitionId, u64)>,
    /// Intents that are yet to be sent.
    new_intents: Vec<Path>,
    /// When to look at each directory next. Never, while it is being looked at.
    sweeps: BTreeMap<Path, Time>,
}

impl Reign {
    pub fn take_errands(&mut self) -> Vec<Errand> {
        std::mem::take(&mut self.chores.errands)
    }

    pub(super) fn add_chore(&mut self, now: Now<'_>, chore: FollowUp) {
        match chore {
            FollowUp::Reap(handle) => self.chores.reaping.push_back(handle),
            FollowUp::Sweep(path) => drop(self.chores.sweeps.entry(path).or_insert(now.time)),
            FollowUp::Intent(path) => {
                let Some(intent) = now.state.node(&path).and_then(Node::intent) else { return };
                self.chores.intents.insert((self.map.of_directory(path.as_str()), intent.number));
                self.chores.new_intents.push(path);
            }
            FollowUp::CheckWaiters(path) => {
                if !self.chores.checking.contains(&path)
                    && let Some(candidates) = now.state.candidates(&path)
                {
                    self.chores.checking.insert(path.clone());
                    self.chores.errands.push(Errand::CheckWaiters(path, candidates));
                }
            }
            FollowUp::Evict(join) => {
                let Some(session) = now.state.session(join) else { return };
                let Some(carrier) = session.carrier() else { return };
                self.grantor.evict(carrier, session.id());
                let unbind = Unbind {
                    carrier: carrier.session().to_bytes(),
                    join: join.0,
                    moves: session.moves,
                    fail_unless_expiry: false,
                };
                let mut job = Job::new(What::Unbind(unbind), None);
                job.evicted = Some(session.id());
                self.submit(now, job);
            }
        }
    }

    pub(super) fn start_chores(&mut self, now: Now<'_>) {
        // Only now are all intents known, so that none is taken for finished.
        for path in std::mem::take(&mut self.chores.new_intents) {
            let Some((node, intent)) =
                now.state.node(&path).and_then(|node| Some((node, node.intent()?)))
            else {
                continue;
            };
            let oldest =
                self.chores.intents.range((self.map.of_directory(path.as_str()), 0)..).next();
            let step = ChangeBodyRequest {
                path: path.to_string(),
                source: self.partition.0,
                intent: intent.number,
                finished_below: oldest.map_or(0, |&(_, number)| number),
                delete: intent.kind == IntentKind::Delete,
                acl: node.acl.as_deref().cloned(),
            };
            self.chores.errands.push(Errand::ChangeBody(path, step));
        }
        // One that is held up at the gate takes no room, so it does not hold up the rest.
        while self.gate.has_room()
            && let Some(handle) = self.chores.reaping.pop_front()
        {
            let path = now.state.handle(handle).map(|open| open.path.clone());
            self.submit(
                now,
                Job::new(What::Reap(Reap { join: handle.join.0, handle: handle.id.0 }), path),
            );
        }
    }

    pub(super) fn tick_chores(&mut self, now: Now<'_>) {
        for path in now.state.lock_delays_over(self.partition_time(now)) {
            if self.chores.settling.insert(path.clone()) {
                self.submit(
                    now,
                    Job::new(What::EndLockDelay(path.to_string()), Some(path.clone())),
                );
            }
        }
        let Chores { sweeps, errands, .. } = &mut self.chores;
        sweeps.retain(|path, next| {
            *next > now.time || now.state.node(path).is_some_and(Node::is_sweepable)
        });
        for (path, next) in
            sweeps.iter_mut().filter(|(_, next)| **next <= now.time).take(MAX_SWEEPS_PER_TICK)
        {
            *next = Time::NEVER;
            errands.push(Errand::ReadBody(path.clone()));
        }
    }

    pub(super) fn chore_applied(&mut self, now: Now<'_>, command: &What, path: Option<&Path>) {
        let Some(path) = path else { return };
        match command {
            What::EndLockDelay(_) => drop(self.chores.settling.remove(path)),
            What::Admit(_) => drop(self.chores.checking.remove(path)),
            What::Finish(finish) => drop(
                self.chores.intents.remove(&(self.map.of_directory(path.as_str()), finish.intent)),
            ),
            What::Change(Change { op: Some(Op::Sweep(_)), .. }) => {
                self.chores.sweeps.insert(path.clone(), now.time + SWEEP_EVERY);
            }
            _ => {}
        }
    }

    /// The body's partition has carried out the intent, or `refused` to delete it.
    pub fn body_changed(&mut self, now: Now<'_>, path: Path, intent: u64, refused: bool) {
        self.submit(
            now,
            Job::new(What::Finish(Finish { path: path.to_string(), intent, refused }), Some(path)),
        );
    }

    /// The first waiters for the lock on `path` have been looked up in its write ACL.
    pub fn waiters_checked(&mut self, now: Now<'_>, path: Path, admit: Admit) {
        self.submit(now, Job::new(What::Admit(admit), Some(path)));
        self.pump(now);
    }

    /// Looking first spares the log, and the entry's cachers, a delete that would be refused.
    pub fn body_read(&mut self, now: Now<'_>, path: Path, empty: bool) {
        if empty {
            let change = Change {
                path: path.to_string(),
                op: Some(Op::Sweep(Done {})),
                ..Change::default()
            };
            self.submit(now, Job::new(What::Change(change), Some(path)));
            self.pump(now);
        } else {
            self.chores.sweeps.insert(path, now.time + SWEEP_EVERY);
        }
    }
}

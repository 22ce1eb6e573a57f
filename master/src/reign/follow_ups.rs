//! Work that the state leaves to its master, because it needs I/O or must pass the gate.
//!
//! Nothing here needs to survive the reign: a new master finds all unfinished work in the state.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet, VecDeque},
    time::Duration,
};

use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    JoinNumber, PartitionId,
    time::Time,
    v1::{ChangeBodyRequest, Done},
};

use super::{context::Context, job::Job, peer_call::PeerCall};
use crate::{
    log::{Change, Reap, Unbind, change::Op, command::What},
    state::{FollowUp, HandleRef, IntentKind, Node, State},
};

/// How often an ephemeral directory that nobody has open is checked for children.
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const MAX_SWEEPS_PER_TICK: usize = 256;

/// How the sweeping of one ephemeral directory stands.
#[derive(Clone, Copy)]
enum Sweep {
    DueAt(Time),
    /// The directory's body is being read, or its deletion is on its way into the log.
    UnderWay,
}

impl Sweep {
    fn is_due(self, now: Time) -> bool {
        matches!(self, Self::DueAt(time) if time <= now)
    }
}

pub(super) struct FollowUps {
    partition: PartitionId,
    map: PartitionMap,
    /// The handles of ended sessions. They enter the gate as the log has room for them.
    to_reap: VecDeque<HandleRef>,
    /// The nodes whose `EndLockDelay` is on its way into the log.
    ending_lock_delays: HashSet<Path>,
    /// The locks whose waiters are being checked. Applying the result asks again if there is need.
    checking_waiters: HashSet<Path>,
    /// The numbers of the unfinished intents, by the partition of their body.
    unfinished_intents: BTreeSet<(PartitionId, u64)>,
    /// The directories whose intent has yet to be sent to their body.
    unsent_intents: Vec<Path>,
    sweeps: BTreeMap<Path, Sweep>,
}

impl FollowUps {
    pub fn new(partition: PartitionId, map: PartitionMap) -> Self {
        Self {
            partition,
            map,
            to_reap: VecDeque::new(),
            ending_lock_delays: HashSet::new(),
            checking_waiters: HashSet::new(),
            unfinished_intents: BTreeSet::new(),
            unsent_intents: Vec::new(),
            sweeps: BTreeMap::new(),
        }
    }

    /// Takes on `follow_up`. A later command of the same entry may have made it needless.
    pub fn add(&mut self, cx: &mut Context<'_>, follow_up: FollowUp) {
        match follow_up {
            FollowUp::Reap(handle) => self.to_reap.push_back(handle),
            FollowUp::Sweep(path) => {
                self.sweeps.entry(path).or_insert(Sweep::DueAt(cx.time));
            }
            FollowUp::Intent(path) => {
                let Some(intent) = cx.state.node(&path).and_then(Node::intent) else { return };
                let body = self.map.of_directory(path.as_str());
                self.unfinished_intents.insert((body, intent.number));
                self.unsent_intents.push(path);
            }
            FollowUp::CheckWaiters(path) => {
                if !self.checking_waiters.contains(&path)
                    && let Some(candidates) = cx.state.candidates(&path)
                {
                    self.checking_waiters.insert(path.clone());
                    cx.call_peer(PeerCall::CheckWaiters(path, candidates));
                }
            }
            FollowUp::Evict(join) => evict(cx, join),
        }
    }

    /// Sends the new intents to their bodies. Each call tells the body that all intents below the
    /// oldest known one are finished, so every follow-up of the step must have been added by now.
    pub fn send_intents(&mut self, cx: &mut Context<'_>) {
        for path in std::mem::take(&mut self.unsent_intents) {
            let node = cx.state.node(&path).expect("the node was found in this same step");
            let intent = node.intent().expect("the intent was found in this same step");
            let body = self.map.of_directory(path.as_str());
            let oldest = self.unfinished_intents.range((body, 0)..).next();
            let &(_, finished_below) = oldest.expect("an unsent intent is unfinished");
            let step = ChangeBodyRequest {
                path: path.to_string(),
                source: self.partition.0,
                intent: intent.number,
                finished_below,
                delete: intent.kind == IntentKind::Delete,
                acl: node.acl.as_deref().cloned(),
            };
            cx.call_peer(PeerCall::ChangeBody(path, step));
        }
    }

    /// Takes the job that closes the next handle of an ended session.
    pub fn next_reap(&mut self, state: &State) -> Option<Job> {
        let handle = self.to_reap.pop_front()?;
        let command = What::Reap(Reap { join: handle.join.0, handle: handle.id.0 });
        Some(match state.handle(handle) {
            Some(open) => Job::on(open.path.clone(), command),
            None => Job::new(command),
        })
    }

    /// Ends the lock-delays that are over, and looks at the ephemeral directories that are due.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        let now = cx.time;
        let state = cx.state;
        for path in state.lock_delays_over(cx.partition_time()) {
            if self.ending_lock_delays.insert(path.clone()) {
                cx.submit(Job::on(path.clone(), What::EndLockDelay(path.to_string())));
            }
        }
        self.sweeps.retain(|path, sweep| {
            !sweep.is_due(now) || state.node(path).is_some_and(Node::is_sweepable)
        });
        let due = self.sweeps.iter_mut().filter(|(_, sweep)| sweep.is_due(now));
        for (path, sweep) in due.take(MAX_SWEEPS_PER_TICK) {
            *sweep = Sweep::UnderWay;
            // Reading first spares the log, and the entry's cachers, a delete that would be refused.
            cx.call_peer(PeerCall::ReadBody(path.clone()));
        }
    }

    /// Deletes an ephemeral directory whose body was found to be empty.
    pub fn sweep(&self, cx: &mut Context<'_>, path: Path) {
        let op = Some(Op::Sweep(Done {}));
        let change = Change { path: path.to_string(), op, ..Change::default() };
        cx.submit(Job::on(path, What::Change(change)));
    }

    /// Has an ephemeral directory looked at again, if it is still there by then.
    pub fn sweep_later(&mut self, now: Time, path: Path) {
        self.sweeps.insert(path, Sweep::DueAt(now + SWEEP_EVERY));
    }

    /// Takes note that `job` has ended, in case it was a follow-up's.
    pub fn job_ended(&mut self, now: Time, job: &Job) {
        let Some(path) = job.only_path() else { return };
        match &job.command {
            What::EndLockDelay(_) => {
                self.ending_lock_delays.remove(path);
            }
            What::Admit(_) => {
                self.checking_waiters.remove(path);
            }
            What::Finish(finish) => {
                let body = self.map.of_directory(path.as_str());
                self.unfinished_intents.remove(&(body, finish.intent));
            }
            What::Change(Change { op: Some(Op::Sweep(_)), .. }) => {
                self.sweep_later(now, path.clone());
            }
            _ => {}
        }
    }
}

/// Tells an evicted session's carrier, and has the session unbound. The gate holds the `Unbind`
/// back, so the client's locks are freed only once it has been told or its lease has run out.
fn evict(cx: &mut Context<'_>, join: JoinNumber) {
    let Some(session) = cx.state.session(join) else { return };
    let Some(carrier) = session.carrier() else { return };
    cx.grantor.evict(carrier, session.id());
    let unbind = Unbind {
        carrier: carrier.session().to_bytes(),
        join: join.0,
        moves: session.moves,
        fail_unless_expiry: false,
    };
    cx.submit(Job { evicted: Some(session.id()), ..Job::new(What::Unbind(unbind)) });
}

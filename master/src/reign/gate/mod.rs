//! The gate: the way of every command into the log, and the reason that no cache is ever stale.
//!
//! A job passes the gate for every key that it might alter, on all of its paths:
//!
//! 1. It stands aside while one of its nodes has an unfinished intent.
//! 2. Its keys are marked uncacheable, and their cachers are told to drop them.
//! 3. It waits for those cachers, and for carriers that have not checked in since a fail-over and
//!    may cache its directory. Each is awaited at most until the end of the lease that it has now.
//! 4. If it carries a sequencer of another partition, that partition is asked about the lock.
//! 5. It is queued, logged and applied. Then its keys are unmarked, and its caller is answered.
//!
//! ```text
//! enter ---> Acks ---> (Fence) ---> Queued ---> Proposed ---> (Intent) ---> answered
//!  ^  |                                            |
//!  |  v                                            | the node has an intent by now
//! Restore, Blocked or Deferred <-------------------+
//! ```
//!
//! Two invariants keep the caches right. No job gets past step 3 while an acknowledgement for one
//! of its keys is pending. And a job's keys stay marked from step 2 until it has applied, so nobody
//! caches the old value in between. `invariants` checks that each job is where its [`Stage`] says.

mod callers;
mod fences;
mod invariants;
mod jobs;
mod overload;
mod queue;
mod reports;
mod waits;

use std::collections::BTreeSet;

use foldhash::HashMap;
use rimlock_grantor::{AckSubject, Metrics, Responder, respond};
use rimlock_partition_map::{Key, PartitionMap, Path};
use rimlock_proto::{
    Code, Failure, JoinNumber, PartitionId, Sequencer, limits::PAGE_BYTES, v1::Stat,
};

use self::{
    callers::Callers,
    fences::Fences,
    jobs::{ActiveJob, Jobs, Stage},
    queue::Queue,
    waits::SilentCacherLog,
};
use super::{
    context::Context,
    job::{Flow, Job, JobId, Keys, Rank},
    reads::Reads,
    restore::Restore,
    settings::Settings,
};
use crate::{
    log::{Command, change::Op, command::What},
    state::{Applied, HandleRef, Node, State},
};

/// The other parts that can keep a job from entering the gate. The gate only looks at them.
#[derive(Clone, Copy)]
pub(super) struct Blockers<'a> {
    pub reads: &'a Reads,
    pub restore: &'a Restore,
}

/// The jobs that were waiting for an intent which is now finished.
pub(super) struct IntentWaiters {
    /// The jobs that began an intent on the node. They must be ended.
    pub owners: Vec<JobId>,
    /// The jobs that stood aside. They must enter again.
    pub blocked: Vec<JobId>,
}

pub(super) struct Gate {
    partition: PartitionId,
    map: PartitionMap,
    settings: Settings,
    metrics: Metrics,
    jobs: Jobs,
    callers: Callers,
    silent_cachers: SilentCacherLog,

    // Each job is in exactly one of these lists, or else in the entry that is in flight.
    held_for_restore: BTreeSet<JobId>,
    /// The jobs that began the intent on a node, and those that are blocked by it.
    by_intent: HashMap<Path, Vec<JobId>>,
    deferred: Vec<JobId>,
    /// The jobs that wait for acknowledgements, each under the first subject that it lacks.
    by_subject: HashMap<AckSubject, Vec<JobId>>,
    fences: Fences,
    queue: Queue,
}

impl Gate {
    pub fn new(
        partition: PartitionId,
        map: PartitionMap,
        settings: Settings,
        metrics: Metrics,
    ) -> Self {
        Self {
            partition,
            map,
            settings,
            metrics,
            jobs: Jobs::default(),
            callers: Callers::default(),
            silent_cachers: SilentCacherLog::default(),
            held_for_restore: BTreeSet::new(),
            by_intent: HashMap::default(),
            deferred: Vec::new(),
            by_subject: HashMap::default(),
            fences: Fences::default(),
            queue: Queue::default(),
        }
    }

    /// How many jobs have passed the gate and wait for an entry.
    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    /// Whether the jobs are so large that they may fill an entry.
    pub fn may_fill_entry(&self) -> bool {
        self.jobs.bytes() >= PAGE_BYTES
    }

    /// How much memory the unfinished jobs may add to the partition's nodes.
    pub fn growth(&self) -> u64 {
        self.jobs.growth()
    }

    /// Whether the next entry has room for another of the master's own commands.
    pub fn has_room(&self) -> bool {
        self.queue.has_room(Rank::Sessions)
    }

    /// Takes a job of the master's own, which is never refused.
    pub fn submit_own(&mut self, cx: &mut Context<'_>, blockers: Blockers<'_>, job: Job) {
        let id = self.jobs.insert(job);
        self.enter(cx, blockers, id);
    }

    /// Takes a caller's job. A retry of an unfinished job only becomes that job's caller.
    pub fn submit_call(
        &mut self,
        cx: &mut Context<'_>,
        blockers: Blockers<'_>,
        mut job: Job,
        responder: Responder,
    ) {
        match self.jobs.original_of(&job) {
            // The caller has lost its right while it waited, so the refusal takes the job's place.
            Some(id) if job.is_refused() && self.held_for_restore.contains(&id) => {
                self.abandon(cx, id);
            }
            Some(id) => {
                // The right to cache goes with the answer, and the retry may come from another
                // carrier. A proxy caches the contents that it sent. So if a different change
                // reuses the id, the reply is uncacheable, or the proxy would cache bytes that
                // were never written.
                let original = &mut self.jobs.get_mut(id).job;
                let is_same = original.paths == job.paths && original.op() == job.op();
                original.refill = if is_same { job.refill } else { None };
                return self.jobs.set_caller(cx.time, id, responder);
            }
            None => {}
        }
        overload::demote(cx.state, &self.jobs, &mut job);
        if let Err(refusal) =
            overload::check(cx.time, &self.jobs, &self.queue, &job, self.remote_fence(&job))
        {
            return respond(responder, Err(refusal));
        }
        let id = self.jobs.insert(job);
        self.jobs.set_caller(cx.time, id, responder);
        self.enter(cx, blockers, id);
    }

    /// Advances a job as far as it can go, starting at step 1. The job must be in none of the lists.
    pub fn enter(&mut self, cx: &mut Context<'_>, blockers: Blockers<'_>, id: JobId) {
        let active = self.jobs.get_mut(id);
        let job = &active.job;
        if let Some(earlier) = recall(cx.state, job) {
            // The stored answer may be for other contents than this attempt has.
            active.job.refill = None;
            return self.end_unlogged(cx, id, earlier);
        }
        // An `Acquire` with no request id will be refused, so it need not wait.
        let asks_for_lock = matches!(job.op(), Some(Op::Acquire(_))) && job.request_key().is_some();
        if asks_for_lock && !job.is_refused() && blockers.restore.is_waiting() {
            active.stage = Stage::Restore;
            self.held_for_restore.insert(id);
            return;
        }
        // The later steps of an intent must not wait for the intent.
        if !matches!(job.command, What::Body(_) | What::Finish(_)) {
            if let Some(path) = job.path_with_intent(cx.state) {
                active.stage = Stage::Blocked;
                return self.by_intent.entry(path.clone()).or_default().push(id);
            }
            let would_starve_listing = |path| {
                begins_intent(cx.state, job, path) && blockers.reads.has_new_listing(cx.time, path)
            };
            if job.paths.iter().any(would_starve_listing) {
                active.stage = Stage::Deferred;
                return self.deferred.push(id);
            }
        }
        active.marked = job.keys();
        active.stage = Stage::Acks { since: cx.time };
        for key in &active.marked {
            cx.grantor.mark(cx.time, key);
        }
        self.try_pass(cx, id);
    }

    /// Takes the jobs that must enter again at this tick.
    pub fn take_deferred(&mut self) -> Vec<JobId> {
        std::mem::take(&mut self.deferred)
    }

    /// Takes the `Acquire`s that a restore has held back, which must now enter again.
    pub fn take_held_for_restore(&mut self) -> BTreeSet<JobId> {
        std::mem::take(&mut self.held_for_restore)
    }

    /// The first subject whose acknowledgement the job still needs.
    fn first_awaited(&self, cx: &Context<'_>, active: &ActiveJob) -> Option<AckSubject> {
        if !cx.grantor.awaits_any_ack() || !self.settings.gate_waits() {
            return None;
        }
        let partition = (!active.marked.is_empty()).then_some(AckSubject::Partition);
        // The directory of every marked node is among the marked listings, except that of `/`.
        let directories = active.marked.iter().filter_map(|key| match key {
            Key::Node(path) if !path.is_root() => None,
            Key::Node(path) | Key::Listing(path) => Some(AckSubject::Directory(path.clone())),
        });
        let keys = active.marked.iter().cloned().map(AckSubject::Key);
        let eviction = active.job.evicted.map(AckSubject::Session);
        let mut subjects = partition.into_iter().chain(directories).chain(keys).chain(eviction);
        subjects.find(|subject| cx.grantor.awaits_ack(subject))
    }

    /// Takes a job past step 3, or lists it under the next subject that it must wait for.
    fn try_pass(&mut self, cx: &mut Context<'_>, id: JobId) {
        let active = self.jobs.get(id);
        if let Some(subject) = self.first_awaited(cx, active) {
            return self.by_subject.entry(subject).or_default().push(id);
        }
        let is_pending = |key| cx.grantor.awaits_ack(&AckSubject::Key(key));
        debug_assert!(
            !self.settings.gate_waits() || !active.job.keys().into_iter().any(is_pending),
            "no change passes the gate while an acknowledgement for one of its keys is pending"
        );
        let Stage::Acks { since } = active.stage else {
            unreachable!("only a job that has marked its keys passes the gate")
        };
        if since < cx.time {
            self.metrics.invalidation_wait.record(cx.time - since);
        }
        if let Some(lock) = self.remote_fence(&active.job).cloned() {
            self.fences.add(cx, lock, id);
            self.jobs.get_mut(id).stage = Stage::Fence;
        } else {
            self.enqueue(cx, id, active.job.rank(), active.job.sender());
        }
    }

    /// The lock that the job's sequencer names, if another partition has it. A lock of this
    /// partition is checked as the change applies.
    fn remote_fence<'a>(&self, job: &'a Job) -> Option<&'a Path> {
        job.fence.as_ref().filter(|lock| self.map.of_node(lock) != self.partition)
    }

    /// Moves on the jobs that waited for `subject`, whose acknowledgements have come or expired.
    pub fn acknowledged(&mut self, cx: &mut Context<'_>, subject: &AckSubject) {
        for id in self.by_subject.remove(subject).unwrap_or_default() {
            self.silent_cachers.wait_ended(
                cx.time,
                self.partition,
                subject,
                &self.jobs.get(id).job,
            );
            self.try_pass(cx, id);
        }
    }

    /// Queues the jobs that waited for a read of `lock`, each with the verdict on its sequencer.
    pub fn lock_read(&mut self, cx: &mut Context<'_>, lock: &Path, stat: Option<&Stat>) {
        for id in self.fences.end_read(cx, lock) {
            let What::Change(change) = &mut self.jobs.get_mut(id).job.command else {
                unreachable!("only a change carries a sequencer")
            };
            let sequencer = change.sequencer.parse::<Sequencer>().ok();
            let is_valid = stat.zip(sequencer).is_some_and(|(stat, it)| stat.is_held_by(&it));
            change.sequencer_valid = Some(is_valid);
            // These changes must stay in order, so they all have one rank and one flow.
            self.enqueue(cx, id, Rank::Data, Flow::Fence(lock.clone()));
        }
    }

    fn enqueue(&mut self, cx: &Context<'_>, id: JobId, rank: Rank, flow: Flow) {
        let active = self.jobs.get_mut(id);
        active.stage = Stage::Queued;
        self.queue.push(cx.time, rank, flow, id, active.job.bytes);
    }

    /// Takes the jobs of the next entry, and returns them with their commands.
    pub fn take_entry(&mut self) -> (Vec<JobId>, Vec<Command>) {
        let ids = self.queue.take_entry();
        let mut commands = Vec::with_capacity(ids.len());
        for &id in &ids {
            let active = self.jobs.get_mut(id);
            assert_eq!(active.stage, Stage::Queued, "only a job that has passed is logged");
            active.stage = Stage::Proposed;
            commands.push(Command { what: Some(active.job.command.clone()) });
        }
        (ids, commands)
    }

    /// Unmarks the keys of a job whose command has applied, and returns them.
    pub fn unmark(&mut self, cx: &mut Context<'_>, id: JobId) -> Keys {
        let active = self.jobs.get_mut(id);
        assert_eq!(active.stage, Stage::Proposed, "only a job that was proposed has a result");
        let keys = std::mem::take(&mut active.marked);
        for key in &keys {
            cx.grantor.unmark(key);
        }
        keys
    }

    /// Keeps a job whose command has become an intent, until the intent is finished.
    pub fn await_own_intent(&mut self, id: JobId) {
        let active = self.jobs.get_mut(id);
        let path = active.job.only_path().expect("an intent is a change to one directory");
        self.by_intent.entry(path.clone()).or_default().push(id);
        active.stage = Stage::Intent;
    }

    /// Keeps a job whose command met another's intent in the log, and so must be logged again.
    pub fn retry_blocked(&mut self, state: &State, id: JobId) {
        let active = self.jobs.get_mut(id);
        if let Some(path) = active.job.path_with_intent(state) {
            self.by_intent.entry(path.clone()).or_default().push(id);
            active.stage = Stage::Blocked;
        } else {
            // A later command of the same entry has finished the intent.
            self.deferred.push(id);
            active.stage = Stage::Deferred;
        }
    }

    /// Takes the jobs that waited for the intent on `path`.
    pub fn intent_finished(&mut self, state: &State, path: &Path) -> IntentWaiters {
        let waiting = self.by_intent.remove(path).unwrap_or_default();
        let is_owner = |id: &JobId| self.jobs.get(*id).stage == Stage::Intent;
        let (mut owners, blocked): (Vec<_>, Vec<_>) = waiting.into_iter().partition(is_owner);
        // The same entry may have begun another intent here, whose job must go on waiting.
        if state.node(path).and_then(Node::intent).is_some() {
            self.by_intent.insert(path.clone(), Vec::from_iter(owners.pop()));
        }
        IntentWaiters { owners, blocked }
    }

    /// Ends a job that is in no list. The job must then be given to [`answer`](Self::answer).
    pub fn end(&mut self, id: JobId) -> Box<ActiveJob> {
        self.jobs.remove(id)
    }

    /// Answers the caller of a job that has ended, or holds the call until its answer is known.
    pub fn answer(&mut self, cx: &mut Context<'_>, ended: ActiveJob, applied: Applied) {
        if let Some(responder) = ended.responder {
            self.callers.answer(cx, ended.job, applied, responder);
        }
    }

    /// Ends a client's change without the log. No other part of the reign follows such a change.
    fn end_unlogged(&mut self, cx: &mut Context<'_>, id: JobId, applied: Applied) {
        let ended = self.end(id);
        self.answer(cx, *ended, applied);
    }

    /// Drops an `Acquire` that a restore has held back.
    fn abandon(&mut self, cx: &mut Context<'_>, id: JobId) {
        self.held_for_restore.remove(&id);
        self.end_unlogged(cx, id, Applied::Blocked);
    }

    /// Answers the held `Acquire` of a handle that has left its lock's waiters.
    pub fn lock_wait_ended(&mut self, state: &State, handle: HandleRef) {
        self.callers.lock_wait_ended(state, handle);
    }

    /// Answers the held call that closed a session, whose last handle is now closed.
    pub fn session_removed(&mut self, join: JoinNumber) {
        self.callers.session_removed(join);
    }
}

/// How the job's change stands, if an earlier attempt has decided that and the log is not needed.
fn recall(state: &State, job: &Job) -> Option<Applied> {
    match state.recall(job.change()?)? {
        // A deposed master could take a session that it has not heard of for lost. The log decides.
        Applied::Answer(Err(failure)) if failure.code() == Code::SessionLost => None,
        // The first attempt is an intent, and the job waits for that to be finished.
        Applied::Blocked if job.path_with_intent(state).is_some() => None,
        Applied::Blocked => Some(Applied::Answer(Err(Failure::invalid(
            "another change has used this slot and serial",
        )))),
        earlier => Some(earlier),
    }
}

/// Whether the job may begin an intent on the node at `path`.
fn begins_intent(state: &State, job: &Job, path: &Path) -> bool {
    match job.op() {
        Some(Op::MakeDirectory(_)) => true,
        Some(Op::Open(open)) => open.directory,
        Some(Op::Delete(_) | Op::SetAcl(_)) => state.node(path).is_some_and(|node| node.directory),
        _ => false,
    }
}

//! The way of a command into the log.
//!
//! A change passes the gate for everything that it might alter:
//!
//! 1. Its keys are marked uncacheable, and their cachers are told to drop them.
//! 2. It waits for them, and for carriers that have not checked in and may cache its directory,
//!    each until the deadline that stood.
//! 3. If it carries a sequencer of another partition, that is checked.
//! 4. It is logged and applied, and its keys are unmarked.

use std::collections::BTreeSet;

use foldhash::HashMap;
use rimlock_grantor::{Concern, Responder, respond};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Code, Failure, JoinNumber, Outcome, Reply, Sequencer, Tenure,
    limits::{ACQUIRE_HOLD, CALL_HOLD, PAGE_BYTES},
    time::Time,
    v1::{Done, Stat},
};

use super::{
    Errand, Now, Reign,
    job::{Job, JobId, RequestKey, Stage},
    overloaded,
    queue::{Queue, Rank},
};
use crate::{
    log::{Command, change::Op, command::What},
    state::{Applied, HandleRef, Node},
};

const MAX_JOBS: usize = 256 * 1024;
const MAX_JOB_BYTES: usize = 128 * 1024 * 1024;

/// What a call that has been applied still waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Awaited {
    Lock(HandleRef),
    SessionGone(JoinNumber),
}

/// A call that has been applied, and is not yet answered.
struct Waiter {
    command: Box<What>,
    until: Time,
    responder: Responder,
}

/// Changes that carry one lock's sequencer. They are checked and logged in order, so a write never
/// lands after that of a later holder.
#[derive(Default)]
struct Fence {
    checking: Vec<JobId>,
    next: Vec<JobId>,
}

#[derive(Default)]
pub(super) struct Gate {
    jobs: HashMap<JobId, Box<Job>>,
    last_job: u64,
    bytes: usize,
    growth: u64,
    by_request: HashMap<RequestKey, JobId>,
    by_concern: HashMap<Concern, Vec<JobId>>,
    by_intent: HashMap<Path, Vec<JobId>>,
    by_fence: HashMap<Path, Fence>,
    deferred: Vec<JobId>,
    queued: Queue,
    reports: BTreeSet<(Time, JobId)>,
    awaiting: HashMap<Awaited, Waiter>,
    awaiting_until: BTreeSet<(Time, Awaited)>,
}

impl Gate {
    /// How many commands wait for the log.
    pub fn queued(&self) -> usize {
        self.queued.len()
    }

    /// Whether the jobs are so large that they may fill an entry.
    pub fn may_fill_entry(&self) -> bool {
        self.bytes >= PAGE_BYTES
    }

    /// How much memory the jobs may add to the partition's nodes.
    pub fn growth(&self) -> u64 {
        self.growth
    }

    /// Whether the next entry has room for another of the master's own commands.
    pub fn has_room(&self) -> bool {
        self.queued.has_room(Rank::Sessions)
    }

    /// Whether a caller's job of `rank` must be shed. Later ranks leave room for earlier ones.
    fn is_overloaded_for(&self, rank: Rank) -> bool {
        let halves = match rank {
            Rank::Sessions => 4,
            Rank::Locks => 3,
            Rank::Data => 2,
        };
        self.jobs.len() >= halves * MAX_JOBS / 2 || self.bytes >= halves * MAX_JOB_BYTES / 2
    }

    pub fn take_queued(&mut self) -> (Vec<JobId>, Vec<Command>) {
        let ids = self.queued.take_entry();
        let command = |id| Command { what: Some(self.jobs[id].command.clone()) };
        let commands = ids.iter().map(command).collect();
        (ids, commands)
    }

    fn queue(&mut self, id: JobId) {
        let job = self.jobs.get_mut(&id).expect("a job lasts until it has applied");
        // Changes whose sequencer another partition has checked must stay in order, so they share
        // one rank.
        let rank = if job.stage == Stage::Fence { Rank::Data } else { job.rank() };
        job.stage = Stage::Log;
        self.queued.push(rank, id, job.bytes);
    }

    /// Makes `responder` the one that the job answers.
    fn attend(&mut self, now: Time, id: JobId, responder: Responder) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        if let Some(earlier) = job.responder.replace(responder) {
            respond(earlier, Err(Failure::interrupted("the change was sent again")));
        }
        self.reports.remove(&(job.report_at, id));
        // A change with no request id cannot be sent again, so it is held to the end.
        if job.op().is_none() || job.request().is_some() {
            job.report_at = now + CALL_HOLD;
            self.reports.insert((job.report_at, id));
        }
    }

    fn begin_awaiting(&mut self, awaited: Awaited, waiter: Waiter) {
        if let Some(earlier) = self.stop_awaiting(awaited) {
            respond(earlier, Err(Failure::interrupted("the call was sent again")));
        }
        self.awaiting_until.insert((waiter.until, awaited));
        self.awaiting.insert(awaited, waiter);
    }

    fn stop_awaiting(&mut self, awaited: Awaited) -> Option<Responder> {
        let Waiter { until, responder, .. } = self.awaiting.remove(&awaited)?;
        self.awaiting_until.remove(&(until, awaited));
        Some(responder)
    }
}

impl Reign {
    /// Logs a command of the master's own, which alters no node.
    pub(super) fn propose(&mut self, now: Now<'_>, command: What) {
        self.submit(now, Job::new(command, None));
    }

    pub(super) fn submit(&mut self, now: Now<'_>, mut job: Job) {
        let request = job.request();
        let Some(responder) = job.responder.take() else {
            let id = self.add_job(job);
            return self.enter(now, id);
        };
        let first = request.and_then(|request| self.gate.by_request.get(&request)).copied();
        if let Some(id) = first.filter(|id| job.is_refused() && self.restore.held.contains(id)) {
            // The caller has lost its right while it waited, so the refusal takes the job's place.
            self.abandon(now, id);
        } else if let Some(id) = first {
            // The retry may come from another carrier, and leave to cache must go with the answer.
            // A proxy caches what it sent, so another change under the same id must get no leave.
            self.gate.jobs.entry(id).and_modify(|first| {
                let same = first.path == job.path && first.op() == job.op();
                first.refill = if same { job.refill } else { Tenure(0) };
            });
            return self.gate.attend(now.time, id, responder);
        }
        if self.gate.is_overloaded_for(job.rank()) {
            return respond(responder, Err(overloaded("changes")));
        }
        let id = self.add_job(job);
        self.gate.attend(now.time, id, responder);
        self.enter(now, id);
    }

    fn add_job(&mut self, job: Job) -> JobId {
        let gate = &mut self.gate;
        gate.last_job += 1;
        let id = JobId(gate.last_job);
        gate.bytes += job.bytes;
        gate.growth += job.growth;
        gate.by_request.extend(job.request().map(|request| (request, id)));
        gate.jobs.insert(id, Box::new(job));
        id
    }

    /// Takes a job from outside the gate as far as it can go.
    pub(super) fn enter(&mut self, now: Now<'_>, id: JobId) {
        let Some(job) = self.gate.jobs.get_mut(&id) else { return };
        job.stage = Stage::Outside;
        if let Some(earlier) = recall(now, job) {
            job.refill = Tenure(0);
            return self.conclude(now, id, earlier);
        }
        // An `Acquire` with no request id will be refused, so it need not wait.
        let asks_for_lock = matches!(job.op(), Some(Op::Acquire(_))) && job.request().is_some();
        if asks_for_lock && !job.is_refused() && self.restore.is_waiting() {
            job.stage = Stage::Restore;
            self.restore.held.insert(id);
            return;
        }
        if let Some(path) =
            job.path.as_ref().filter(|_| !matches!(job.command, What::Body(_) | What::Finish(_)))
        {
            let node = now.state.node(path);
            if node.and_then(Node::intent).is_some() {
                return self.gate.by_intent.entry(path.clone()).or_default().push(id);
            }
            let makes_intent = match job.op() {
                Some(Op::MakeDirectory(_)) => true,
                Some(Op::Open(open)) => open.directory,
                Some(Op::Delete(_) | Op::SetAcl(_)) => node.is_some_and(|node| node.directory),
                _ => false,
            };
            if makes_intent && self.parked.has_new_listing(now.time, path) {
                return self.gate.deferred.push(id);
            }
        }
        // Nobody can have cached an entry during its intent, so finishing it invalidates nothing.
        job.marked = if matches!(job.command, What::Finish(_)) { Vec::new() } else { job.keys() };
        job.stage = Stage::Gate(now.time);
        job.marked.iter().for_each(|key| self.grantor.mark(now.time, key));
        self.try_pass(now, id);
    }

    /// The first thing that keeps the job at the gate.
    fn obstacle(&self, job: &Job) -> Option<Concern> {
        #[cfg(feature = "faults")]
        if self.settings.skip_gate_wait {
            return None;
        }
        if self.grantor.is_settled() {
            return None;
        }
        let directory = job.marked.first().and_then(|key| Path::parse(key.directory()).ok());
        let absences = directory
            .into_iter()
            .flat_map(|directory| [Concern::Partition, Concern::Directory(directory)]);
        let mut concerns = absences
            .chain(job.marked.iter().cloned().map(Concern::Key))
            .chain(job.evicted.map(Concern::Session));
        concerns.find(|concern| self.grantor.is_owed(concern))
    }

    fn try_pass(&mut self, now: Now<'_>, id: JobId) {
        let Some(job) = self.gate.jobs.get(&id) else { return };
        if let Some(concern) = self.obstacle(job) {
            return self.gate.by_concern.entry(concern).or_default().push(id);
        }
        if let Stage::Gate(since) = job.stage
            && since < now.time
        {
            self.metrics.invalidation_wait.record(now.time - since);
        }
        let Some(lock) = job.fence.clone().filter(|lock| self.map.of_node(lock) != self.partition)
        else {
            return self.gate.queue(id);
        };
        self.gate.jobs.entry(id).and_modify(|job| job.stage = Stage::Fence);
        let fence = self.gate.by_fence.entry(lock.clone()).or_default();
        if fence.checking.is_empty() {
            fence.checking.push(id);
            self.chores.errands.push(Errand::ReadLock(lock));
        } else {
            fence.next.push(id);
        }
    }

    pub(super) fn concern_settled(&mut self, now: Now<'_>, concern: &Concern) {
        for id in self.gate.by_concern.remove(concern).unwrap_or_default() {
            self.try_pass(now, id);
        }
    }

    /// The partition of `lock` has said how it stands.
    pub fn lock_read(&mut self, lock: &Path, stat: Option<&Stat>) {
        let Some(Fence { checking, next }) = self.gate.by_fence.remove(lock) else { return };
        for id in checking {
            if let Some(Job { command: What::Change(change), .. }) =
                self.gate.jobs.get_mut(&id).map(Box::as_mut)
            {
                let sequencer = change.sequencer.parse::<Sequencer>();
                change.sequencer_valid =
                    Some(sequencer.is_ok_and(|sequencer| {
                        stat.is_some_and(|stat| stat.is_held_by(&sequencer))
                    }));
            }
            self.gate.queue(id);
        }
        if !next.is_empty() {
            self.gate.by_fence.insert(lock.clone(), Fence { checking: next, next: Vec::new() });
            self.chores.errands.push(Errand::ReadLock(lock.clone()));
        }
    }

    pub(super) fn job_applied(&mut self, now: Now<'_>, id: JobId, applied: Applied) {
        let Some(job) = self.gate.jobs.get_mut(&id) else { return };
        let marked = std::mem::take(&mut job.marked);
        marked.iter().for_each(|key| self.grantor.unmark(key));
        match (applied, job.path.clone()) {
            (Applied::Intended, Some(path)) => {
                job.stage = Stage::Intent;
                self.gate.by_intent.entry(path).or_default().push(id);
            }
            (Applied::Blocked, Some(path))
                if now.state.node(&path).and_then(Node::intent).is_some() =>
            {
                job.stage = Stage::Outside;
                self.gate.by_intent.entry(path).or_default().push(id);
            }
            (Applied::Blocked, _) => self.gate.deferred.push(id),
            (applied, _) => self.conclude(now, id, applied),
        }
        marked.into_iter().for_each(|key| self.wake_reads_of_key(now, key));
    }

    pub(super) fn intent_finished(&mut self, now: Now<'_>, path: &Path, answer: &Outcome) {
        // The same entry may have started another intent here, whose job must go on waiting.
        let mut waiting = self.gate.by_intent.remove(path).unwrap_or_default();
        let owner =
            |id: &JobId| self.gate.jobs.get(id).is_some_and(|job| job.stage == Stage::Intent);
        let (mut owners, others): (Vec<_>, Vec<_>) = waiting.drain(..).partition(owner);
        if now.state.node(path).and_then(Node::intent).is_some() {
            self.gate.by_intent.insert(path.clone(), owners.pop().into_iter().collect());
        }
        owners.into_iter().for_each(|id| self.conclude(now, id, Applied::Answer(answer.clone())));
        others.into_iter().for_each(|id| self.enter(now, id));
    }

    /// Drops an `Acquire` that a restore has held back, and that so was never logged.
    fn abandon(&mut self, now: Now<'_>, id: JobId) {
        self.restore.held.remove(&id);
        self.conclude(now, id, Applied::Blocked);
    }

    /// Ends a job, and answers its caller or leaves it waiting.
    fn conclude(&mut self, now: Now<'_>, id: JobId, applied: Applied) {
        let Some(mut job) = self.gate.jobs.remove(&id) else { return };
        self.gate.bytes -= job.bytes;
        self.gate.growth -= job.growth;
        self.gate.reports.remove(&(job.report_at, id));
        job.request().map(|request| self.gate.by_request.remove(&request));
        self.roster_command_applied(now, &job.command, &applied);
        self.chore_applied(now, &job.command, job.path.as_ref());
        let Some(responder) = job.responder.take() else { return };
        // A later command of the same entry may have ended the wait already.
        let applied = match applied {
            Applied::Queued(_) => recall_acquire(now, &job.command),
            applied => applied,
        };
        match applied {
            Applied::Answer(mut answer) => {
                if let (Ok(Reply::Change(reply)), Some(Op::SetContents(_)), Some(path)) =
                    (&mut answer, job.op(), &job.path)
                    && job.refill.0 != 0
                    && reply.stat == now.state.node(path).map(Node::stat)
                {
                    reply.cache_from = self.allow_cache(now, job.refill, &Key::Node(path.clone()));
                }
                respond(responder, answer);
            }
            Applied::Queued(handle) => {
                let waiter = Waiter {
                    command: Box::new(job.command),
                    until: now.time + ACQUIRE_HOLD,
                    responder,
                };
                self.gate.begin_awaiting(Awaited::Lock(handle), waiter);
            }
            Applied::Ending(join) if now.state.session(join).is_some() => {
                let waiter = Waiter {
                    command: Box::new(job.command),
                    until: now.time + CALL_HOLD,
                    responder,
                };
                self.gate.begin_awaiting(Awaited::SessionGone(join), waiter);
            }
            Applied::Ending(_) => respond(responder, Ok(Reply::Done(Done {}))),
            Applied::Blocked | Applied::Intended => {
                respond(responder, Err(Failure::interrupted("the change is under way")))
            }
        }
    }

    pub(super) fn lock_wait_over(&mut self, now: Now<'_>, handle: HandleRef) {
        if let Some(waiter) = self.gate.awaiting.get(&Awaited::Lock(handle))
            && let Applied::Answer(answer) = recall_acquire(now, &waiter.command)
            && let Some(responder) = self.gate.stop_awaiting(Awaited::Lock(handle))
        {
            respond(responder, answer);
        }
    }

    pub(super) fn session_gone(&mut self, join: JoinNumber) {
        if let Some(responder) = self.gate.stop_awaiting(Awaited::SessionGone(join)) {
            respond(responder, Ok(Reply::Done(Done {})));
        }
    }

    /// Tells the caller of a held `Acquire` why it waits. It keeps its place by calling again.
    fn report_restore_wait(&mut self, now: Now<'_>, id: JobId) {
        let why = self.restore_wait(now).expect("jobs are held only during the wait");
        let job = self.gate.jobs.get_mut(&id).expect("a held job has not ended");
        let Some(responder) = job.responder.take() else { return self.abandon(now, id) };
        respond(responder, Err(Failure::new(Code::Waiting, why)));
        job.report_at = now.time + CALL_HOLD;
        self.gate.reports.insert((job.report_at, id));
    }

    /// Tells callers who have been held long enough that their call is still under way.
    pub(super) fn tick_gate(&mut self, now: Now<'_>) {
        for id in std::mem::take(&mut self.gate.deferred) {
            self.enter(now, id);
        }
        let mut reasons = HashMap::default();
        while let Some(&(time, id)) = self.gate.reports.first()
            && time <= now.time
        {
            self.gate.reports.pop_first();
            let Some(job) = self.gate.jobs.get(&id) else { continue };
            if job.stage == Stage::Restore {
                self.report_restore_wait(now, id);
                continue;
            }
            let why = match (job.stage, self.obstacle(job)) {
                // Finding who is to blame takes a pass over all debts.
                (Stage::Gate(_), Some(concern))
                    if reasons.len() >= 16 && !reasons.contains_key(&concern) =>
                {
                    "its cachers".to_owned()
                }
                (Stage::Gate(_), Some(concern)) => {
                    reasons.entry(concern).or_insert_with_key(|c| self.explain(now, c)).clone()
                }
                (Stage::Outside | Stage::Intent, _) => {
                    let body = job
                        .path
                        .as_ref()
                        .map(|path| self.map.of_directory(path.as_str()))
                        .unwrap_or_default();
                    format!("partition {body}, which has the directory's children")
                }
                (Stage::Fence, _) => "the partition that has the sequencer's lock".to_owned(),
                _ => format!("a majority of partition {} to store it", self.partition),
            };
            let subject = job
                .path
                .as_ref()
                .map_or("the call".to_owned(), |path| format!("the change to {path}"));
            if let Some(responder) =
                self.gate.jobs.get_mut(&id).and_then(|job| job.responder.take())
            {
                respond(
                    responder,
                    Err(Failure::new(Code::Waiting, format!("{subject} is waiting for {why}"))),
                );
            }
        }
        while let Some(&(time, awaited)) = self.gate.awaiting_until.first()
            && time <= now.time
            && let Some(responder) = self.gate.stop_awaiting(awaited)
        {
            let answer = match awaited {
                Awaited::Lock(_) => Err(Failure::new(Code::Waiting, "waiting for the lock")),
                Awaited::SessionGone(_) => Ok(Reply::Done(Done {})),
            };
            respond(responder, answer);
        }
    }
}

/// How the job's change stands, if an earlier attempt has settled that and the log is not needed.
fn recall(now: Now<'_>, job: &Job) -> Option<Applied> {
    let What::Change(change) = &job.command else { return None };
    let has_intent = |path| now.state.node(path).and_then(Node::intent).is_some();
    match now.state.recall(change)? {
        // A deposed master could take a session that it has not heard of for lost. The log decides.
        Applied::Answer(Err(failure)) if failure.code() == Code::SessionLost => None,
        // The first attempt is an intent, and the job waits for that to be finished.
        Applied::Blocked if job.path.as_ref().is_some_and(has_intent) => None,
        Applied::Blocked => Some(Applied::Answer(Err(Failure::invalid(
            "another change has used this slot and serial",
        )))),
        earlier => Some(earlier),
    }
}

/// How an `Acquire` that was queued stands. Its caller hears just what a retry would.
fn recall_acquire(now: Now<'_>, command: &What) -> Applied {
    let What::Change(change) = command else { unreachable!("only an Acquire is queued") };
    now.state.recall(change).expect("an Acquire that was queued has used its slot")
}

//! The way of a command into the log.
//!
//! A change passes the gate for everything that it might alter:
//!
//! 1. Its keys are marked uncacheable, and their cachers are told to drop them.
//! 2. It waits for them, and for carriers that have not checked in and may cache its directory,
//!    each until the deadline that stood.
//! 3. If it carries a sequencer of another partition, that is checked.
//! 4. It is logged and applied, and its keys are unmarked.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;
use rimlock_consensus::MAX_ENTRY_BYTES;
use rimlock_grantor::{Concern, Responder, respond};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Code, Failure, JoinNumber, Outcome, Reply, Sequencer, SessionId, Tenure,
    limits::{ACQUIRE_HOLD, CALL_HOLD, MAX_FILE_BYTES, PAGE_BYTES},
    time::Time,
    v1::{Create, Done, Stat},
};

use super::{Errand, Now, Reign, overloaded};
use crate::{
    log::{Command, change::Op, command::What},
    state::{Applied, HandleRef, Node},
};

const MAX_JOBS: usize = 256 * 1024;
const MAX_JOB_BYTES: usize = 128 * 1024 * 1024;
/// Bounds the time for which applying one entry holds up everything else.
const MAX_ENTRY_COMMANDS: usize = 1024;
const _: () = assert!(PAGE_BYTES + 2 * MAX_FILE_BYTES < MAX_ENTRY_BYTES);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct JobId(u64);

/// One command, from its arrival to its answer.
pub(super) struct Job {
    command: What,
    /// The node that it may alter.
    path: Option<Path>,
    /// The lock that its sequencer names.
    pub fence: Option<Path>,
    /// The tenure that may cache what it writes.
    pub refill: Tenure,
    /// An evicted session that must have heard first.
    pub evicted: Option<SessionId>,
    responder: Option<Responder>,
    /// When the caller is told that it is still waiting.
    report_at: Time,
    stage: Stage,
    marked: Vec<Key>,
    bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Behind another's intent on the node, or a listing that waits for intents to finish.
    Outside,
    /// Waiting for cachers since then.
    Gate(Time),
    Fence,
    Log,
    /// Applied, and waiting for the directory's body.
    Intent,
}

impl Job {
    pub fn new(command: What, path: Option<Path>) -> Self {
        Self {
            bytes: command.encoded_len() + 8,
            command,
            path,
            fence: None,
            refill: Tenure(0),
            evicted: None,
            responder: None,
            report_at: Time::NEVER,
            stage: Stage::Outside,
            marked: Vec::new(),
        }
    }

    pub fn answering(self, responder: Responder) -> Self {
        Self { responder: Some(responder), ..self }
    }

    fn op(&self) -> Option<&Op> {
        if let What::Change(change) = &self.command { change.op.as_ref() } else { None }
    }

    /// New work is shed first: the rest keeps a session, lets go, or finishes what has begun.
    fn is_new_work(&self) -> bool {
        matches!(self.command, What::Change(_))
            && !matches!(self.op(), Some(Op::Close(_) | Op::Release(_)))
    }

    /// The same for every retry of one change.
    fn request(&self) -> Option<RequestKey> {
        let What::Change(change) = &self.command else { return None };
        let origin = change.origin.as_ref()?;
        Some((
            SessionId::from_bytes(&origin.session).ok()?,
            origin.join,
            origin.slot,
            origin.serial,
        ))
    }

    /// All that it might alter, whatever the state is by the time that it applies.
    fn keys(&self) -> Vec<Key> {
        let Some(path) = self.path.clone() else { return Vec::new() };
        match (&self.command, self.op()) {
            (What::Body(_), _) => vec![Key::Listing(path)],
            (What::Change(change), _) if change.refusal.is_some() => Vec::new(),
            (_, Some(Op::Open(open)))
                if matches!(open.create(), Create::Unspecified | Create::Never) =>
            {
                Vec::new()
            }
            _ => path.parent().map(Key::Listing).into_iter().chain([Key::Node(path)]).collect(),
        }
    }
}

type RequestKey = (SessionId, u64, u32, u64);

/// What a call that has been applied still waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Awaited {
    Lock(HandleRef),
    SessionGone(JoinNumber),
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
    by_request: HashMap<RequestKey, JobId>,
    by_concern: HashMap<Concern, Vec<JobId>>,
    by_intent: HashMap<Path, Vec<JobId>>,
    by_fence: HashMap<Path, Fence>,
    deferred: Vec<JobId>,
    queued: VecDeque<JobId>,
    reports: BTreeSet<(Time, JobId)>,
    awaiting: HashMap<Awaited, (Time, Responder)>,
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

    /// Whether the log has room for work that can wait.
    pub fn has_room(&self) -> bool {
        self.queued.len() < MAX_ENTRY_COMMANDS / 4
    }

    pub fn take_queued(&mut self) -> (Vec<JobId>, Vec<Command>) {
        let most = self.queued.len().min(MAX_ENTRY_COMMANDS);
        let (mut ids, mut commands) = (Vec::with_capacity(most), Vec::with_capacity(most));
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && ids.len() < MAX_ENTRY_COMMANDS
            && let Some(id) = self.queued.pop_front()
            && let Some(job) = self.jobs.get(&id)
        {
            bytes += job.bytes;
            ids.push(id);
            commands.push(Command { what: Some(job.command.clone()) });
        }
        (ids, commands)
    }

    fn queue(&mut self, id: JobId) {
        self.jobs.entry(id).and_modify(|job| job.stage = Stage::Log);
        self.queued.push_back(id);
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

    fn await_until(&mut self, awaited: Awaited, until: Time, responder: Responder) {
        if let Some(earlier) = self.stop_awaiting(awaited) {
            respond(earlier, Err(Failure::interrupted("the call was sent again")));
        }
        self.awaiting.insert(awaited, (until, responder));
        self.awaiting_until.insert((until, awaited));
    }

    fn stop_awaiting(&mut self, awaited: Awaited) -> Option<Responder> {
        let (until, responder) = self.awaiting.remove(&awaited)?;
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
        let (gate, request) = (&mut self.gate, job.request());
        let Some(responder) = job.responder.take() else {
            let id = self.add_job(job);
            return self.enter(now, id);
        };
        if let Some(&id) = request.and_then(|request| gate.by_request.get(&request)) {
            // The retry may come from another carrier, and leave to cache must go with the answer.
            // A proxy caches what it sent, so another change under the same id must get no leave.
            gate.jobs.entry(id).and_modify(|first| {
                let same = first.path == job.path && first.op() == job.op();
                first.refill = if same { job.refill } else { Tenure(0) };
            });
            return gate.attend(now.time, id, responder);
        }
        let room = if job.is_new_work() { 1 } else { 2 };
        if gate.jobs.len() >= room * MAX_JOBS || gate.bytes >= room * MAX_JOB_BYTES {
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
        gate.by_request.extend(job.request().map(|request| (request, id)));
        gate.jobs.insert(id, Box::new(job));
        id
    }

    /// Takes a job from outside the gate as far as it can go.
    fn enter(&mut self, now: Now<'_>, id: JobId) {
        let Some(job) = self.gate.jobs.get_mut(&id) else { return };
        job.stage = Stage::Outside;
        // A deposed master could take a session that it has not heard of for lost. The log decides.
        if let What::Change(change) = &job.command
            && let Some(earlier) = now.state.recall(change)
            && !matches!(&earlier, Applied::Answer(Err(failure)) if failure.code() == Code::SessionLost)
            && earlier != Applied::Blocked
        {
            job.refill = Tenure(0);
            return self.conclude(now, id, earlier);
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
                    Some(sequencer.is_ok_and(|sequencer| sequencer.is_valid_for(stat)));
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

    /// Ends a job, and answers its caller or leaves it waiting.
    fn conclude(&mut self, now: Now<'_>, id: JobId, applied: Applied) {
        let Some(mut job) = self.gate.jobs.remove(&id) else { return };
        self.gate.bytes -= job.bytes;
        self.gate.reports.remove(&(job.report_at, id));
        job.request().map(|request| self.gate.by_request.remove(&request));
        self.roster_command_applied(now, &job.command, &applied);
        self.chore_applied(now, &job.command, job.path.as_ref());
        let Some(responder) = job.responder.take() else { return };
        // A later command of the same entry may have ended the wait already.
        let applied = match applied {
            Applied::Queued(handle) => now.state.lock_request(handle),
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
                self.gate.await_until(Awaited::Lock(handle), now.time + ACQUIRE_HOLD, responder)
            }
            Applied::Ending(join) if now.state.session(join).is_some() => {
                self.gate.await_until(Awaited::SessionGone(join), now.time + CALL_HOLD, responder);
            }
            Applied::Ending(_) => respond(responder, Ok(Reply::Done(Done {}))),
            Applied::Blocked | Applied::Intended => {
                respond(responder, Err(Failure::interrupted("the change is under way")))
            }
        }
    }

    pub(super) fn lock_wait_over(&mut self, now: Now<'_>, handle: HandleRef) {
        if self.gate.awaiting.contains_key(&Awaited::Lock(handle))
            && let Applied::Answer(answer) = now.state.lock_request(handle)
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

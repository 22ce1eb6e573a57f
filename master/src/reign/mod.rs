//! One reign of one master: all that the master keeps in memory, and all that it decides.
//!
//! A [`Reign`] is handed the time and the replicated state, and does no I/O. Its driver takes
//! entries to append, rounds to have confirmed and calls to make, and reports back on each.
//!
//! The decisions are made by parts that each own their state. No part knows `Reign`, and none but
//! the proposer, which empties the gate's queue, alters another. This file joins them:
//!
//! ```text
//!    a read       a KeepAlive      a change
//!      |               |               |
//!      v               v               v
//!  +-------+       +--------+      +------+        +----------+  next_entry   +-----------+
//!  | Reads |       | Leases |      | Gate |------->| Proposer |-------------->|  the log  |
//!  +-------+       +--------+      +------+ queued +----------+               | and State |
//!    |  ^  \         |  ^  \         ^  ^   jobs                              +-----------+
//!    |  |   +--------|--|---+--------+  |                                           |
//!    v  |            v  |   own jobs    | own jobs  +-----------+      applied      |
//!  +---------------------+              +-----------| FollowUps |<------------------+
//!  |       Rounds        |                          +-----------+  effects. Each result goes
//!  +---------------------+                                |        to the part that proposed
//!   begin_round, confirmed                         take_peer_calls  it, or to the job's caller
//! ```
//!
//! For one step, a part is handed a `Context`: the time, the state, the grantor, and a place for
//! its outputs. Parts answer their callers themselves. The grantor is what links the gate to the
//! other two: reads add cachers to it, the gate invalidates them, and KeepAlives bring their
//! acknowledgements. [`Reign::finish_step`] passes on whatever a step has set off.
//!
//! The scripts in `master/testdata/gate/` and `master/testdata/leases/` show the rules by example.

mod batch_delay;
mod capacity;
mod change_history;
mod context;
mod events;
mod follow_ups;
mod gate;
mod inspect;
mod job;
mod lease_record;
mod leases;
mod log_limit;
mod pace;
mod peer_call;
mod proposer;
mod reads;
mod requests;
mod restore;
mod rounds;
#[cfg(test)]
mod scripts;
mod settings;
mod unused_sessions;

use std::time::Duration;

use bytes::Bytes;
use rand::rngs::StdRng;
use rimlock_grantor::{Grantor, Metrics, PartitionClock, Responder, Shard, respond};
use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    CarrierId, Epoch, Failure, Level, Outcome, PartitionId, Reply, Request, SessionId, time::Time,
    v1::Stat,
};

pub use self::settings::Settings;
use self::{
    capacity::Capacity,
    context::{Outputs, Shared},
    follow_ups::FollowUps,
    gate::{Blockers, Gate},
    job::{Job, JobId},
    leases::Leases,
    log_limit::LogLimit,
    pace::Pace,
    proposer::Proposer,
    reads::Reads,
    requests::Admission,
    restore::Restore,
    rounds::Rounds,
    unused_sessions::UnusedSessions,
};
pub(crate) use self::{context::Now, peer_call::PeerCall, requests::Authorization};
use crate::{
    log::{Admit, Finish, command::What},
    state::{Applied, Effect, State},
};

/// The list of the master's own jobs keeps room for this many, and frees the rest after a burst.
const KEPT_JOB_CAPACITY: usize = 1024;

pub(crate) struct Reign {
    partition: PartitionId,
    settings: Settings,
    metrics: Metrics,
    shared: Shared,

    gate: Gate,
    leases: Leases,
    reads: Reads,
    follow_ups: FollowUps,
    rounds: Rounds,
    proposer: Proposer,

    pace: Pace,
    capacity: Capacity,
    restore: Restore,
    unused_sessions: UnusedSessions,
    session_end_lines: LogLimit,
}

/// The steps that the driver takes.
impl Reign {
    /// The entry with which a new master starts.
    pub fn takeover(epoch: Epoch, level: Level) -> Bytes {
        proposer::takeover(epoch, level)
    }

    /// Begins a reign, once its takeover has applied.
    pub fn new(
        now: Now<'_>,
        partition: PartitionId,
        map: PartitionMap,
        settings: Settings,
        metrics: Metrics,
        rng: StdRng,
    ) -> Self {
        let mut reign = Self {
            partition,
            settings,
            shared: Shared {
                clock: PartitionClock::new(now.time, now.state.time()),
                grantor: Grantor::new(Shard::WHOLE, rng, metrics.clone()),
                history: Default::default(),
                outputs: Outputs::default(),
            },
            gate: Gate::new(partition, map.clone(), settings, metrics.clone()),
            leases: Leases::new(partition, now.state.epoch(), settings),
            reads: Reads::new(partition),
            follow_ups: FollowUps::new(partition, map.clone()),
            rounds: Rounds::default(),
            proposer: Proposer::new(now.time, now.state),
            pace: Pace::default(),
            capacity: Capacity::new(partition, settings.max_partition_bytes),
            restore: Restore::new(partition, now.state, &map, &settings),
            unused_sessions: UnusedSessions::new(now.state, settings.leases.default),
            session_end_lines: LogLimit::default(),
            metrics,
        };
        let cx = &mut reign.shared.at(now);
        if settings.short_cache_terms {
            cx.grantor.make_all_terms_short();
        }
        if let Some(why) = reign.restore.explain_wait(cx) {
            tracing::info!(%partition, "{why}");
        }
        reign.restore.tick(cx);
        reign.leases.inherit_roster(cx);
        for follow_up in now.state.follow_ups() {
            reign.follow_ups.add(cx, follow_up);
        }
        reign.finish_step(now);
        reign
    }

    /// Takes a call that belongs to this partition.
    pub fn call(
        &mut self,
        now: Now<'_>,
        request: Request,
        authorization: Authorization,
        responder: Responder,
    ) {
        match request {
            Request::KeepAlive(request) => {
                self.restore.note_check_in(&request);
                self.leases.keep_alive(&mut self.shared.at(now), request, responder);
            }
            Request::GetContentsAndStat(_)
            | Request::GetStat(_)
            | Request::ReadDir(_)
            | Request::CheckSequencer(_) => {
                let unconfirmed = self.rounds.waiting_reads();
                if let Some(read) = self.reads.admit(now.time, unconfirmed, request, responder) {
                    self.rounds.add_read(read);
                }
            }
            Request::Inspect(request) => {
                let reply = inspect::inspect(&mut self.shared.at(now), &self.metrics, &request);
                respond(responder, reply.map(Reply::Inspect));
            }
            request => match self.job_for(now, request, authorization) {
                Ok(job) => self.submit_call(now, job, responder),
                Err(failure) => respond(responder, Err(failure)),
            },
        }
        self.finish_step(now);
    }

    /// Does what is due. The driver calls this every few tens of milliseconds.
    pub fn tick(&mut self, now: Now<'_>) {
        self.leases.expire_carriers(&mut self.shared.at(now));
        self.restore.tick(&mut self.shared.at(now));
        if !self.restore.is_waiting() {
            let held = self.gate.take_held_for_restore();
            self.enter_again(now, held);
        }
        self.unused_sessions.tick(&mut self.shared.at(now));
        let deferred = self.gate.take_deferred();
        self.enter_again(now, deferred);

        let cx = &mut self.shared.at(now);
        self.gate.report_waits(cx, &self.restore);
        self.reads.tick(cx);
        self.rounds.tick(now.time, self.partition, cx.grantor);
        self.follow_ups.tick(cx);
        cx.grantor.forget_old_changes(now.time);
        self.capacity.log_fullness(now.state);
        events::report_unnamed_session_ends(now.time, self.partition, &mut self.session_end_lines);
        self.finish_step(now);

        self.shared.outputs.jobs.shrink_to(KEPT_JOB_CAPACITY);
        self.shared.grantor.debug_check();
        self.gate.debug_check(&self.shared.grantor, self.proposer.jobs_in_flight());
    }

    /// Takes the news that the server has read all that had reached it.
    pub fn swept(&mut self, now: Time) {
        self.shared.clock.swept(now);
        self.shared.grantor.lag.on_swept(now);
    }

    /// Whether [`send_events`](Self::send_events) has anything to send.
    pub fn has_events(&self) -> bool {
        self.shared.grantor.has_events()
    }

    /// Sends events to about `budget` watchers.
    pub fn send_events(&mut self, budget: usize) {
        self.shared.grantor.send_events(budget);
    }

    /// Whether [`begin_round`](Self::begin_round) would begin a round.
    pub fn wants_round(&self, now: Time) -> bool {
        self.rounds.is_due(now)
    }

    /// Returns whether a round has begun. If so, the driver must have a majority confirm the reign.
    pub fn begin_round(&mut self, now: Time) -> bool {
        self.rounds.begin(now)
    }

    /// Takes the news that a majority has confirmed the reign since the round began.
    pub fn confirmed(&mut self, now: Now<'_>) {
        let (began, round) = self.rounds.confirmed();
        let works_until = self.pace.confirmed(began, now.time, self.proposer.in_flight_since());
        self.shared.clock.run_until(now.time, works_until);
        let cx = &mut self.shared.at(now);
        for renewal in round.renewals {
            self.leases.grant(cx, began, renewal);
        }
        for read in round.reads {
            self.reads.serve(cx, read);
        }
        self.finish_step(now);
    }

    /// Whether [`next_entry`](Self::next_entry) would give an entry.
    pub fn wants_entry(&self, now: Now<'_>) -> bool {
        self.proposer.is_due(now, &self.gate, &self.restore)
    }

    /// When to ask again for an entry that is being held back for more commands. Once this is
    /// `None`, it stays so until the next entry is taken.
    pub fn entry_delayed_until(&self, now: Time) -> Option<Time> {
        self.proposer.delayed_until(now, &self.gate)
    }

    /// The entry that the driver must append, if one is due. The nodes that the entry changes will
    /// record `wall_time_ms`.
    pub fn next_entry(&mut self, now: Now<'_>, wall_time_ms: u64) -> Option<Bytes> {
        if !self.wants_entry(now) {
            return None;
        }
        let partition_time = self.shared.clock.read(now.time);
        Some(self.proposer.propose(now.time, partition_time, wall_time_ms, &mut self.gate))
    }

    /// Takes what came of the entry in flight, which has applied.
    pub fn applied(&mut self, now: Now<'_>, results: Vec<Applied>, effects: Vec<Effect>) {
        let entry = self.proposer.committed(now.time, &self.gate);
        assert_eq!(results.len(), entry.jobs.len(), "an entry has one result for each job");
        self.shared.history.record(&effects);
        self.reads.entry_committed(entry.took);
        // A writer may cache its reply, whose term depends on the write itself.
        events::note_changes(&mut self.shared.at(now), &effects);
        for (id, result) in entry.jobs.into_iter().zip(results) {
            self.job_applied(now, id, result);
        }
        for effect in effects {
            self.take_effect(now, effect);
        }
        self.finish_step(now);
    }

    /// The calls that the driver must make. It reports on each with one of the methods below.
    pub fn take_peer_calls(&mut self) -> Vec<PeerCall> {
        std::mem::take(&mut self.shared.outputs.peer_calls)
    }

    /// Takes the news that the body's partition has carried out an intent, or has refused to.
    pub fn body_changed(
        &mut self,
        now: Now<'_>,
        path: Path,
        intent: u64,
        outcome: Result<(), Failure>,
    ) {
        let finish = Finish { path: path.to_string(), intent, refused: outcome.is_err() };
        self.submit_own(now, Job::on(path, What::Finish(finish)));
    }

    /// Takes the news of whether the ephemeral directory at `path` is empty.
    pub fn body_read(&mut self, now: Now<'_>, path: Path, is_empty: bool) {
        if is_empty {
            self.follow_ups.sweep(&mut self.shared.at(now), path);
            self.finish_step(now);
        } else {
            self.follow_ups.sweep_later(now.time, path);
        }
    }

    /// Takes what another partition has said of `lock`, whose node may not exist.
    pub fn lock_read(&mut self, now: Now<'_>, lock: &Path, stat: Option<&Stat>) {
        self.gate.lock_read(&mut self.shared.at(now), lock, stat);
    }

    /// Takes the result of looking up the first waiters for the lock on `path` in its write ACL.
    pub fn waiters_checked(&mut self, now: Now<'_>, path: Path, admit: Admit) {
        self.submit_own(now, Job::on(path, What::Admit(admit)));
        self.finish_step(now);
    }

    /// Takes the feature level of the cell's newest map.
    pub fn adopt_level(&mut self, level: Level) {
        self.proposer.raise_level(level);
    }
}

/// What the driver may ask.
impl Reign {
    pub fn epoch(&self) -> Epoch {
        self.proposer.epoch()
    }

    pub fn secret_of(&self, session: SessionId) -> Option<Bytes> {
        self.shared.grantor.secret_of(session)
    }

    /// The share of the partition's memory limit that is in use.
    pub fn fill_ratio(&self, state: &State) -> f64 {
        self.capacity.fill_ratio(state)
    }

    pub fn session_count(&self, state: &State) -> usize {
        inspect::session_count(state, &self.shared.grantor)
    }

    /// The lease of a session that asks for none, as it is stretched now.
    pub fn default_lease(&self) -> Duration {
        self.leases.default_lease(&self.shared.grantor)
    }
}

/// How the outputs of one part reach the next.
impl Reign {
    /// Passes on whatever the step has set off, and sends the notices that it has made.
    fn finish_step(&mut self, now: Now<'_>) {
        self.submit_outputs(now);
        self.follow_ups.send_intents(&mut self.shared.at(now));
        // A job that waits at the gate takes no room in the queue, so it holds up no other handle.
        while self.gate.has_room()
            && let Some(job) = self.follow_ups.next_reap(now.state)
        {
            self.submit_own(now, job);
        }
        let cx = &mut self.shared.at(now);
        for subject in cx.grantor.take_acknowledged(now.time) {
            self.gate.acknowledged(cx, &subject);
        }
        for tenure in cx.grantor.take_due(now.time) {
            if let Some(renewal) = self.leases.ready_to_renew(cx, tenure) {
                self.rounds.add_renewal(renewal);
            }
        }
        // Only a proxy acts on keys that have lost their last watcher, so a master drops them.
        cx.grantor.take_unwatched();
        cx.grantor.send_notices();
    }

    fn job_for(
        &mut self,
        now: Now<'_>,
        request: Request,
        authorization: Authorization,
    ) -> Result<Job, Failure> {
        let admission = Admission {
            partition: self.partition,
            capacity: &self.capacity,
            promised_growth: self.gate.growth(),
            restore: &self.restore,
            settings: &self.settings,
        };
        admission.job_for(&mut self.shared.at(now), request, authorization)
    }

    fn submit_call(&mut self, now: Now<'_>, job: Job, responder: Responder) {
        if let What::Attach(attach) = &job.command {
            leases::wait_for_moves(&mut self.shared.at(now), &self.metrics, attach);
        }
        let blockers = Blockers { reads: &self.reads, restore: &self.restore };
        self.gate.submit_call(&mut self.shared.at(now), blockers, job, responder);
    }

    fn submit_own(&mut self, now: Now<'_>, job: Job) {
        let blockers = Blockers { reads: &self.reads, restore: &self.restore };
        self.gate.submit_own(&mut self.shared.at(now), blockers, job);
    }

    /// Takes the jobs that the parts have asked for to the gate.
    fn submit_outputs(&mut self, now: Now<'_>) {
        while let Some(job) = self.shared.outputs.jobs.pop_front() {
            self.submit_own(now, job);
        }
    }

    /// Lets jobs that stood aside enter the gate, behind those that were asked for before now.
    fn enter_again(&mut self, now: Now<'_>, jobs: impl IntoIterator<Item = JobId>) {
        self.submit_outputs(now);
        let blockers = Blockers { reads: &self.reads, restore: &self.restore };
        for id in jobs {
            self.gate.enter(&mut self.shared.at(now), blockers, id);
        }
    }

    fn job_applied(&mut self, now: Now<'_>, id: JobId, result: Applied) {
        let unmarked = self.gate.unmark(&mut self.shared.at(now), id);
        match result {
            Applied::Intended => self.gate.await_own_intent(id),
            Applied::Blocked => self.gate.retry_blocked(now.state, id),
            result => self.end_job(now, id, result),
        }
        for key in unmarked {
            self.reads.key_unmarked(&mut self.shared.at(now), key);
        }
    }

    /// Tells the part that waits for the job's command, and then the job's caller.
    fn end_job(&mut self, now: Now<'_>, id: JobId, result: Applied) {
        let ended = self.gate.end(id);
        let cx = &mut self.shared.at(now);
        match &ended.job.command {
            What::Enrol(enrol) => self.leases.enrolled(cx, carrier_id(&enrol.carrier)),
            // A direct client is its own carrier.
            What::Attach(attach) if attach.carrier == attach.session => {
                self.leases.attached(cx, carrier_id(&attach.carrier), attach, &result);
            }
            What::Attach(_) => self.unused_sessions.attached(&result),
            What::Expire(id) | What::CloseSession(id) => self.leases.forget(cx, carrier_id(id)),
            What::MayCache(command) => {
                self.reads.directory_logged(cx, carrier_id(&command.carrier), &command.directory);
            }
            What::Body(_) if matches!(result, Applied::Answer(Ok(_))) => {
                let directory = ended.job.only_path().expect("a body belongs to one directory");
                cx.grantor.listing_changed(now.time, directory.as_str());
            }
            _ => self.follow_ups.job_ended(now.time, &ended.job),
        }
        self.gate.answer(cx, *ended, result);
    }

    fn take_effect(&mut self, now: Now<'_>, effect: Effect) {
        match effect {
            Effect::Changed { path, stat, version, scope } => {
                events::publish(&mut self.shared.at(now), &path, stat, version, scope);
            }
            Effect::WaitEnded(handle) => self.gate.lock_wait_ended(now.state, handle),
            Effect::IntentFinished { path, answer } => self.intent_finished(now, &path, &answer),
            Effect::SessionEnded(session) => {
                events::report_session_end(
                    now.time,
                    self.partition,
                    &self.metrics,
                    &mut self.session_end_lines,
                    &session,
                );
            }
            Effect::SessionRemoved(join) => self.gate.session_removed(join),
            Effect::FollowUp(follow_up) => self.follow_ups.add(&mut self.shared.at(now), follow_up),
        }
    }

    fn intent_finished(&mut self, now: Now<'_>, path: &Path, answer: &Outcome) {
        self.reads.intent_finished(&mut self.shared.at(now), path);
        let waiters = self.gate.intent_finished(now.state, path);
        for id in waiters.owners {
            self.end_job(now, id, Applied::Answer(answer.clone()));
        }
        self.enter_again(now, waiters.blocked);
    }
}

/// Reads a carrier's id back from a command of this reign.
fn carrier_id(bytes: &[u8]) -> CarrierId {
    SessionId::from_bytes(bytes).expect("a master writes only whole ids into its commands").into()
}

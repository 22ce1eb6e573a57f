//! One reign of one master: all that it keeps in memory, and all that it decides.
//!
//! It is handed the time and the replicated state, and does no I/O. Its driver takes entries to
//! append, confirmations to get and errands to run, and reports back.

mod capacity;
mod chores;
mod gate;
mod gathering;
mod inspect;
mod job;
mod leases;
mod pace;
mod queue;
mod reads;
mod requests;
mod restore;
mod sessions;

use std::time::Duration;

use bytes::Bytes;
pub(crate) use chores::Errand;
use prost::Message;
use rand::rngs::StdRng;
pub(crate) use requests::Clearance;
use rimlock_grantor::{
    Grantor, LeasePolicy, Metrics, PartitionClock, PartitionTime, Responder, respond,
};
use rimlock_partition_map::{Key, PartitionMap};
use rimlock_proto::{
    Epoch, Failure, Level, PartitionId, Reply, Request, SessionId, Tenure, time::Time, v1::Event,
};

use crate::{
    log::Entry,
    state::{Applied, ChangeScope, Effect, EndedSession, State},
};

/// How often the master has its reign confirmed when nothing else asks for that.
const CONFIRM_EVERY: Duration = Duration::from_millis(200);
/// How often time is logged while a timer counts down.
const LOG_TIME_EVERY: Duration = Duration::from_millis(250);

/// An operator's settings.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The leases that it gives.
    pub leases: LeasePolicy,
    /// Renewals a second, past which the default lease is stretched.
    pub max_renewals: u32,
    /// The most memory that one partition's nodes may take.
    pub max_partition_bytes: u64,
    /// Lets changes ignore cachers, to show that the checks can fail.
    #[cfg(feature = "faults")]
    pub skip_gate_wait: bool,
}

impl Settings {
    /// These settings, with nothing broken on purpose.
    pub fn new(leases: LeasePolicy, max_renewals: u32) -> Self {
        Self {
            leases,
            max_renewals,
            max_partition_bytes: u64::MAX,
            #[cfg(feature = "faults")]
            skip_gate_wait: false,
        }
    }
}

/// What a decision is based on.
#[derive(Clone, Copy)]
pub(crate) struct Now<'a> {
    pub time: Time,
    pub state: &'a State,
}

/// Waits for a majority to confirm the reign.
#[derive(Default)]
struct Round {
    reads: Vec<reads::Read>,
    /// Held KeepAlives, each with its number.
    renewals: Vec<(Tenure, u64)>,
}

/// The one entry that is on its way into the log.
struct Proposal {
    since: Time,
    jobs: Vec<job::JobId>,
}

pub(crate) struct Reign {
    epoch: Epoch,
    partition: PartitionId,
    map: PartitionMap,
    /// The level that entries are stamped with. What may be logged depends on [`State::level`],
    /// which follows this once such an entry has applied.
    level: Level,
    settings: Settings,
    metrics: Metrics,
    clock: PartitionClock,
    pace: pace::Pace,
    grantor: Grantor<leases::Lease>,
    roster: leases::Roster,
    gate: gate::Gate,
    parked: reads::Parked,
    chores: chores::Chores,
    capacity: capacity::Capacity,
    restore: restore::Restore,
    unused: sessions::Unused,
    next_round: Round,
    /// The round under way, and when it began.
    round: Option<(Time, Round)>,
    last_round: Time,
    proposal: Option<Proposal>,
    last_proposal: Time,
    last_commit_took: Duration,
    gathering: gathering::Gathering,
    serial: u64,
}

impl Reign {
    /// The entry with which a new master starts.
    pub fn takeover(epoch: Epoch, level: Level) -> Bytes {
        Entry { epoch: epoch.0, level: level.number(), ..Entry::default() }.encode_to_vec().into()
    }

    /// Begins once the takeover has applied.
    pub fn new(
        now: Now<'_>,
        partition: PartitionId,
        map: PartitionMap,
        settings: Settings,
        metrics: Metrics,
        rng: StdRng,
    ) -> Self {
        let mut reign = Self {
            epoch: now.state.epoch(),
            partition,
            level: now.state.level(),
            capacity: capacity::Capacity::new(partition, settings.max_partition_bytes),
            restore: restore::Restore::new(now.state, &map, &settings),
            unused: sessions::Unused::new(now.state),
            map,
            settings,
            clock: PartitionClock::new(now.time, now.state.time()),
            pace: pace::Pace::default(),
            grantor: Grantor::new(rng, metrics.clone()),
            metrics,
            roster: leases::Roster::default(),
            gate: gate::Gate::default(),
            parked: reads::Parked::default(),
            chores: chores::Chores::default(),
            next_round: Round::default(),
            round: None,
            last_round: Time::ZERO,
            proposal: None,
            last_proposal: now.time,
            last_commit_took: Duration::ZERO,
            gathering: gathering::Gathering::default(),
            serial: 0,
        };
        if let Some(why) = reign.restore_wait(now) {
            tracing::info!(%partition, "{why}");
        }
        reign.tick_restore(now);
        reign.inherit_roster(now);
        now.state.follow_ups().into_iter().for_each(|chore| reign.add_chore(now, chore));
        reign.pump(now);
        reign
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Takes the level of the cell's newest map.
    pub fn adopt_level(&mut self, level: Level) {
        self.level = self.level.max(level);
    }

    pub fn secret_of(&self, session: SessionId) -> Option<Bytes> {
        self.grantor.secret_of(session)
    }

    /// The share of the partition's memory limit that is in use.
    pub fn fill_ratio(&self, now: Now<'_>) -> f64 {
        self.capacity.fill_ratio(now.state)
    }

    fn partition_time(&self, now: Now<'_>) -> PartitionTime {
        self.clock.read(now.time)
    }

    /// Takes a call that belongs to this partition.
    pub fn call(
        &mut self,
        now: Now<'_>,
        request: Request,
        clearance: Clearance,
        responder: Responder,
    ) {
        match request {
            Request::KeepAlive(request) => self.keep_alive(now, request, responder),
            Request::Inspect(request) => {
                respond(responder, self.inspect(now, &request).map(Reply::Inspect))
            }
            Request::GetContentsAndStat(_)
            | Request::GetStat(_)
            | Request::ReadDir(_)
            | Request::CheckSequencer(_) => {
                self.read(now, request, responder);
            }
            Request::Attach(_) | Request::EndSession(_) | Request::Evict(_) => match self
                .session_command(request)
            {
                Ok(command) => self.submit(now, job::Job::new(command, None).answering(responder)),
                Err(failure) => respond(responder, Err(failure)),
            },
            request => match self.to_job(now, request, clearance) {
                Ok(job) => self.submit(now, job.answering(responder)),
                Err(failure) => respond(responder, Err(failure)),
            },
        }
        self.pump(now);
    }

    /// Does what is due. It is called every few tens of milliseconds.
    pub fn tick(&mut self, now: Now<'_>) {
        self.expire_carriers(now);
        self.tick_restore(now);
        self.tick_sessions(now);
        self.tick_gate(now);
        self.tick_reads(now);
        self.tick_chores(now);
        self.capacity.log_fullness(now.state);
        self.pump(now);
    }

    /// Follows up whatever has just happened.
    fn pump(&mut self, now: Now<'_>) {
        self.start_chores(now);
        for concern in self.grantor.take_settled(now.time) {
            self.concern_settled(now, &concern);
        }
        for tenure in self.grantor.take_due(now.time) {
            self.renewal_due(now, tenure);
        }
        self.grantor.take_unwatched();
        self.grantor.send_news();
    }

    /// Whether [`begin_round`](Self::begin_round) would begin one.
    pub fn wants_round(&self, now: Time) -> bool {
        let asked = !self.next_round.reads.is_empty() || !self.next_round.renewals.is_empty();
        self.round.is_none() && (asked || now >= self.last_round + CONFIRM_EVERY)
    }

    /// Returns whether the driver must now have the reign confirmed. One round serves all who wait.
    pub fn begin_round(&mut self, now: Time) -> bool {
        let wanted = self.wants_round(now);
        if wanted {
            (self.round, self.last_round) =
                (Some((now, std::mem::take(&mut self.next_round))), now);
        }
        wanted
    }

    /// A majority has confirmed the reign since the round began.
    pub fn confirmed(&mut self, now: Now<'_>) {
        let Some((began, round)) = self.round.take() else { return };
        let proposed = self.proposal.as_ref().map(|proposal| proposal.since);
        self.clock.wind(now.time, self.pace.confirmed(began, now.time, proposed));
        round.renewals.into_iter().for_each(|(tenure, call)| self.grant(now, began, tenure, call));
        round.reads.into_iter().for_each(|read| self.serve(now, read));
        self.pump(now);
    }

    /// Whether [`next_entry`](Self::next_entry) would give one.
    pub fn wants_entry(&self, now: Now<'_>) -> bool {
        let counts_down = now.state.is_counting_down() || self.restore.is_counting_down(now.state);
        let log_time = counts_down && now.time >= self.last_proposal + LOG_TIME_EVERY;
        self.proposal.is_none()
            && (self.gate.queued() > 0 || log_time || self.level > now.state.level())
            && (self.gathers_until(now.time).is_none() || self.gate.may_fill_entry())
    }

    /// When to ask for an entry again. Once this is `None`, it stays so until the next is taken.
    pub fn gathers_until(&self, now: Time) -> Option<Time> {
        self.gathering.holds_until(now, self.gate.queued())
    }

    /// The entry to append. There is one at a time, so that all that queues meanwhile shares a sync.
    pub fn next_entry(&mut self, now: Now<'_>) -> Option<Bytes> {
        if !self.wants_entry(now) {
            return None;
        }
        let (jobs, commands) = self.gate.take_queued();
        (self.proposal, self.last_proposal) = (Some(Proposal { since: now.time, jobs }), now.time);
        self.serial += 1;
        let entry = Entry {
            epoch: self.epoch.0,
            serial: self.serial,
            time: self.partition_time(now).0,
            commands,
            level: self.level.number(),
        };
        Some(entry.encode_to_vec().into())
    }

    /// The proposal has applied.
    pub fn applied(&mut self, now: Now<'_>, results: Vec<Applied>, effects: Vec<Effect>) {
        let jobs = self.proposal.take().map(|proposal| proposal.jobs).unwrap_or_default();
        let took = now.time - self.last_proposal;
        self.last_commit_took = took;
        self.gathering =
            gathering::Gathering::after(now.time, took, jobs.len(), self.gate.queued());
        jobs.into_iter()
            .zip(results)
            .for_each(|(job, applied)| self.job_applied(now, job, applied));
        effects.into_iter().for_each(|effect| self.take_effect(now, effect));
        self.pump(now);
    }

    fn take_effect(&mut self, now: Now<'_>, effect: Effect) {
        match effect {
            Effect::Changed { .. } if !self.grantor.has_watchers() => {}
            Effect::Changed { path, stat, version, scope } => {
                let only_lock = scope == ChangeScope::LockOnly;
                // A listing shows whether a leader's value is still live, so its going is news there.
                let has_lost_leader =
                    stat.as_ref().is_some_and(|stat| stat.elected && !stat.written_by_holder);
                let parent =
                    path.parent().filter(|_| !only_lock || has_lost_leader).map(Key::Listing);
                for key in parent.into_iter().chain([Key::Node(path.clone())]) {
                    if self.grantor.is_watched(&key) {
                        let child = matches!(key, Key::Listing(_));
                        let acl = now
                            .state
                            .directory(path.split().0)
                            .and_then(|body| body.acl.as_ref())
                            .filter(|_| child);
                        let directory_read_acl =
                            acl.map(|acl| acl.read.clone()).unwrap_or_default();
                        let event = Event {
                            path: path.to_string(),
                            child,
                            stat: stat.clone(),
                            version,
                            directory_read_acl,
                        };
                        self.grantor.publish(&key, &path, &event);
                    }
                }
            }
            Effect::WaitEnded(handle) => self.lock_wait_over(now, handle),
            Effect::IntentFinished { path, answer } => {
                self.wake_reads_of_directory(now, &path);
                self.intent_finished(now, &path, &answer);
            }
            Effect::SessionEnded(session) => self.report_session_end(&session),
            Effect::SessionRemoved(join) => self.session_gone(join),
            Effect::FollowUp(follow_up) => self.add_chore(now, follow_up),
        }
    }

    /// Logs why a session ended, and counts it if it expired. Idle sessions can end by the hundred
    /// thousand, so only a session that has lost something is logged at `info`.
    fn report_session_end(&self, session: &EndedSession) {
        if session.counts_as_expiry {
            self.metrics.sessions_expired.increment(1);
        }
        let identity = session.identity.as_ref();
        // A tracing event's level must be a constant.
        macro_rules! log_at {
            ($level:expr) => {
                tracing::event!(
                    $level,
                    partition = %self.partition,
                    session = %session.id,
                    host = identity.map(|it| tracing::field::debug(&it.host)),
                    pid = identity.map(|it| it.pid),
                    principal = identity.map(|it| tracing::field::debug(&it.principal)),
                    locks = session.locks,
                    ephemeral_handles = session.ephemeral_handles,
                    "a session has ended, because {}",
                    session.reason
                )
            };
        }
        if session.lost_something() {
            log_at!(tracing::Level::INFO);
        } else {
            log_at!(tracing::Level::DEBUG);
        }
    }
}

fn overloaded(what: &str) -> Failure {
    Failure::unavailable(format!("the master is overloaded: too many {what} are waiting"))
}

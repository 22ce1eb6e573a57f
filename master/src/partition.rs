//! One replica of one partition: the driver between Raft, the network and the decisions.
//!
//! Every replica applies the log to its [`State`]. A master also has a [`Reign`], under the same
//! lock, and four loops that do its I/O. They append entries, have rounds confirmed, send events and
//! tick. Every step of the reign goes through [`Partition::decide`], which wakes those loops.

use std::{
    convert::Infallible,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use metrics::{Label, Recorder};
use parking_lot::Mutex;
use prost::Message;
use rimlock_carrier::Router;
use rimlock_consensus::{ChangedRecords, Damaged, Log, Machine, Record};
use rimlock_grantor::{Metrics, Responder};
use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Epoch, Failure, FromReply, PartitionId, Request, SessionId,
    v1::{Done, ReadDirReply, ReadDirRequest, ReadReply, ReadRequest},
};
use rimlock_server::{Access, Admission, SeenSweeps};
use rimlock_transport::{Backoff, Signal};
use tokio::{sync::Notify, task::JoinSet};

use crate::{
    acl_checks::check_waiters,
    acl_reader::AclReader,
    log::Entry,
    panics::Panics,
    partition_gauges::PartitionGauges,
    reign::{Authorization, Now, PeerCall, Reign, Settings},
    state::{RequiredAcls, RequiredRight, State},
};

const TICK: Duration = Duration::from_millis(50);
/// Counting sessions takes a pass over them.
const TICKS_PER_GAUGE_UPDATE: u32 = 10;
/// How many times the appending loop yields before it takes an entry. In each turn the runtime reads
/// the calls that have arrived, which can then share the entry. An idle server is through these
/// turns in microseconds, so only a busy one waits, and it has work to do meanwhile.
const TURNS_BEFORE_ENTRY: usize = 6;
/// How late the answer to a call to another partition may be before the call is made again.
const PEER_CALL_SLACK: Duration = Duration::from_secs(2);
/// The list of an entry's commands starts with room for one command for each so many bytes.
const GUESSED_COMMAND_BYTES: usize = 128;
const MAX_GUESSED_COMMANDS: usize = 64;

/// What all the replicas of one server share.
pub(crate) struct Surroundings {
    pub router: Arc<Router>,
    pub access: Arc<Access<AclReader>>,
    pub admission: Arc<Admission>,
    pub runtime: tokio::runtime::Handle,
    pub panics: Panics,
}

pub(crate) struct Partition {
    id: PartitionId,
    this: Weak<Self>,
    /// The source of the clock and the map, and the way for calls to other partitions.
    router: Arc<Router>,
    access: Arc<Access<AclReader>>,
    admission: Arc<Admission>,
    settings: Settings,
    pub metrics: Metrics,
    gauges: PartitionGauges,
    runtime: tokio::runtime::Handle,
    panics: Panics,
    inner: Mutex<Inner>,
    /// This signal is raised when a reign begins.
    pub began: Signal,
}

struct Inner {
    state: State,
    leading: Option<Leading>,
}

/// What a replica has while Raft has it lead. Dropping this ends the reign: the tasks stop, and the
/// callers are told that their calls were cut short.
struct Leading {
    epoch: Epoch,
    /// The reign, once the takeover has applied.
    reign: Option<Reign>,
    wake: Arc<Wakers>,
    tasks: JoinSet<()>,
}

/// Wakes the loops that append entries, have rounds confirmed and send events.
#[derive(Default)]
struct Wakers {
    entry: Notify,
    round: Notify,
    events: Notify,
}

impl Partition {
    pub fn new(
        id: PartitionId,
        Surroundings { router, access, admission, runtime, panics }: Surroundings,
        settings: Settings,
        recorder: &dyn Recorder,
    ) -> Arc<Self> {
        let labels = [Label::new("partition", id.to_string())];
        let metrics = Metrics::new(recorder, &labels);
        let gauges = PartitionGauges::new(recorder, &labels, &metrics);
        let inner = Mutex::new(Inner { state: State::blank(&router.map(), id), leading: None });
        Arc::new_cyclic(|this| Self {
            id,
            this: this.clone(),
            router,
            access,
            admission,
            settings,
            metrics,
            gauges,
            runtime,
            panics,
            inner,
            began: Signal::default(),
        })
    }

    pub fn is_master(&self) -> bool {
        self.inner.lock().leading.as_ref().is_some_and(|leading| leading.reign.is_some())
    }

    /// The reader of the ACL files.
    pub fn access(&self) -> &Access<AclReader> {
        &self.access
    }

    /// The ACLs that a change must pass if it needs `right` on `path`.
    pub fn acls_for(&self, path: &Path, right: RequiredRight) -> RequiredAcls {
        self.inner.lock().state.acls_for(path, right)
    }

    pub fn secret_of(&self, session: SessionId) -> Option<Bytes> {
        self.inner.lock().leading.as_ref()?.reign.as_ref()?.secret_of(session)
    }

    /// Hands a call to the reign. Returns the request if this replica has no reign.
    pub fn call(
        &self,
        request: Request,
        authorization: Authorization,
        responder: Responder,
    ) -> Option<Request> {
        let mut request = Some(request);
        self.decide(&mut self.inner.lock(), |reign, now| {
            request.take().map(|request| reign.call(now, request, authorization, responder))
        });
        request
    }

    /// Runs one step of the reign, and starts the I/O that the step asks for. Returns `None` if
    /// there is no reign.
    fn decide<T>(
        &self,
        inner: &mut Inner,
        step: impl FnOnce(&mut Reign, Now<'_>) -> T,
    ) -> Option<T> {
        let Leading { reign: Some(reign), wake, tasks, .. } = inner.leading.as_mut()? else {
            return None;
        };
        let now = Now { time: self.router.env().clock.now(), state: &inner.state };
        let _guard = self.panics.guard();
        let result = step(reign, now);
        if reign.wants_entry(now) {
            wake.entry.notify_one();
        }
        if reign.wants_round(now.time) {
            wake.round.notify_one();
        }
        if reign.has_events() {
            wake.events.notify_one();
        }
        for call in reign.take_peer_calls() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn_on(self.this.upgrade()?.call_peer(reign.epoch(), call), &self.runtime);
        }
        Some(result)
    }

    /// As [`decide`](Self::decide), for a task that may have outlived its reign.
    fn decide_in<T>(&self, epoch: Epoch, step: impl FnOnce(&mut Reign, Now<'_>) -> T) -> Option<T> {
        self.decide(&mut self.inner.lock(), |reign, now| {
            (reign.epoch() == epoch).then(|| step(reign, now))
        })?
    }

    /// Drives the reign of the log's epoch, until that reign is over.
    async fn run_reign(self: Arc<Self>, log: Arc<dyn Log>, wake: Arc<Wakers>) {
        let _guard = self.panics.guard();
        let epoch = log.epoch();
        tokio::select! {
            biased;
            _ = self.append_entries(epoch, &*log, &wake.entry) => {}
            _ = self.confirm_rounds(epoch, &*log, &wake.round) => {}
            () = self.tick(epoch) => {}
            _ = self.send_events(epoch, &wake.events) => {}
        }
    }

    /// Appends the takeover, and then each entry of the reign. Returns only once the reign is over.
    async fn append_entries(
        &self,
        epoch: Epoch,
        log: &dyn Log,
        wake: &Notify,
    ) -> Option<Infallible> {
        log.append(Reign::takeover(epoch, self.router.map().level())).await.ok()?;
        loop {
            for _ in 0..TURNS_BEFORE_ENTRY {
                tokio::task::yield_now().await;
            }
            let (entry, delayed_until) = self.decide_in(epoch, |reign, now| {
                let entry = reign.next_entry(now, self.router.env().clock.wall_time_ms());
                (entry, reign.entry_delayed_until(now.time))
            })?;
            if let Some(entry) = entry {
                log.append(entry).await.ok()?;
            } else if let Some(until) = delayed_until {
                self.router.env().clock.before(until, wake.notified()).await;
            } else {
                wake.notified().await;
            }
        }
    }

    /// Has a majority confirm each round. Returns only once the reign is over.
    async fn confirm_rounds(
        &self,
        epoch: Epoch,
        log: &dyn Log,
        wake: &Notify,
    ) -> Option<Infallible> {
        loop {
            wake.notified().await;
            if self.decide_in(epoch, |reign, now| reign.begin_round(now.time))? {
                log.confirm().await.ok()?;
                self.decide_in(epoch, Reign::confirmed)?;
            }
        }
    }

    /// Sends events as the server has the CPU for them. Returns only once the reign is over.
    async fn send_events(&self, epoch: Epoch, wake: &Notify) -> Option<Infallible> {
        loop {
            wake.notified().await;
            let budget = self.admission.turn_for_events().await;
            self.decide_in(epoch, |reign, _| reign.send_events(budget))?;
        }
    }

    async fn tick(&self, epoch: Epoch) {
        let mut seen_sweeps = SeenSweeps::default();
        for count in (0..TICKS_PER_GAUGE_UPDATE).cycle() {
            self.router.env().clock.sleep(TICK).await;
            self.decide_in(epoch, |reign, now| {
                reign.adopt_level(self.router.map().level());
                if self.admission.has_swept(&mut seen_sweeps) {
                    reign.swept(now.time);
                }
                reign.tick(now);
                if count == 0 {
                    self.gauges.update(reign, now.state);
                }
            });
        }
    }

    async fn call_peer(self: Arc<Self>, epoch: Epoch, call: PeerCall) {
        let _guard = self.panics.guard();
        let map = self.router.map();
        match call {
            PeerCall::ChangeBody(path, step) => {
                let body = map.of_directory(path.as_str());
                let intent = step.intent;
                let outcome = self.ask::<Done>(body, Request::ChangeBody(step)).await.map(drop);
                self.decide_in(epoch, |reign, now| reign.body_changed(now, path, intent, outcome));
            }
            PeerCall::ReadBody(path) => {
                let read = Request::ReadDir(ReadDirRequest {
                    path: path.to_string(),
                    ..Default::default()
                });
                let page = self.ask::<ReadDirReply>(map.of_directory(path.as_str()), read).await;
                let empty = page.is_ok_and(|page| page.children.is_empty());
                self.decide_in(epoch, |reign, now| reign.body_read(now, path, empty));
            }
            PeerCall::CheckWaiters(path, candidates) => {
                let admit = check_waiters(&self.access, &path, candidates).await;
                self.decide_in(epoch, |reign, now| reign.waiters_checked(now, path, admit));
            }
            PeerCall::ReadLock(path) => {
                let read = Request::GetStat(ReadRequest { path: path.to_string(), tenure: 0 });
                let stat = self
                    .ask::<ReadReply>(map.of_node(&path), read)
                    .await
                    .ok()
                    .and_then(|lock| lock.stat);
                self.decide_in(epoch, |reign, now| reign.lock_read(now, &path, stat.as_ref()));
            }
        }
    }

    /// Repeats a call until it is answered. The only failure that counts as an answer is that a
    /// directory is not empty.
    async fn ask<T: FromReply>(
        &self,
        partition: PartitionId,
        request: Request,
    ) -> Result<T, Failure> {
        let mut backoff = Backoff::default();
        loop {
            let tried = self.router.current(partition);
            match self
                .router
                .attempt(partition, request.clone(), PEER_CALL_SLACK)
                .await
                .and_then(T::from_reply)
            {
                Err(failure) if failure.code() != Code::NotEmpty => {
                    tracing::debug!(from = %self.id, to = %partition, "a call to a partition failed: {failure}");
                    self.router.pause(partition, tried.as_ref(), &mut backoff).await;
                }
                answer => return answer,
            }
        }
    }
}

impl Machine for Partition {
    fn apply(&self, bytes: Bytes) -> Result<(), Damaged> {
        // Commands are large in memory, so a list that grew would copy much.
        let commands =
            Vec::with_capacity((bytes.len() / GUESSED_COMMAND_BYTES).min(MAX_GUESSED_COMMANDS));
        let mut entry = Entry { commands, ..Entry::default() };
        entry.merge(bytes).map_err(|error| Damaged(error.to_string()))?;
        let inner = &mut *self.inner.lock();
        let Some(results) = inner.state.apply(&entry)? else { return Ok(()) };
        let effects = inner.state.take_effects();
        let Some(leading) = inner.leading.as_mut().filter(|leading| leading.epoch.0 == entry.epoch)
        else {
            // An entry of a later epoch shows that another master has taken over, though Raft may
            // have yet to say so.
            inner.leading.take_if(|leading| leading.epoch.0 < entry.epoch);
            return Ok(());
        };
        if leading.reign.is_none() {
            let env = self.router.env();
            let now = Now { time: env.clock.now(), state: &inner.state };
            leading.reign = Some(Reign::new(
                now,
                self.id,
                self.router.map(),
                self.settings,
                self.metrics.clone(),
                env.fork_rng(),
            ));
            tracing::info!(partition = %self.id, epoch = entry.epoch, "this server is now the master");
            self.began.raise();
            // An empty step starts the I/O that the new reign has asked for.
            self.decide(inner, |_, _| ());
        } else {
            self.decide(inner, |reign, now| reign.applied(now, results, effects));
        }
        Ok(())
    }

    fn take_changes(&self) -> ChangedRecords<'_> {
        let keys = self.inner.lock().state.take_changed_keys();
        Box::new(keys.into_iter().map(|key| self.inner.lock().state.record(&key)))
    }

    fn load(&self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged> {
        let mut state = State::blank(&self.router.map(), self.id);
        state.load(records)?;
        // The old state may be large, so it is freed with the lock released.
        let _old = std::mem::replace(&mut *self.inner.lock(), Inner { state, leading: None });
        Ok(())
    }

    fn lead(&self, log: Arc<dyn Log>) {
        let Some(this) = self.this.upgrade() else { return };
        let epoch = log.epoch();
        let wake = Arc::<Wakers>::default();
        let mut tasks = JoinSet::new();
        let mut inner = self.inner.lock();
        tasks.spawn_on(this.run_reign(log, wake.clone()), &self.runtime);
        inner.leading = Some(Leading { epoch, reign: None, wake, tasks });
    }

    fn step_down(&self) {
        if self.inner.lock().leading.take().is_some() {
            tracing::info!(partition = %self.id, "this server is no longer the master");
        }
        self.gauges.clear();
    }
}

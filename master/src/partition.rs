//! One replica of one partition: the thin driver between Raft, the network and the decisions.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use metrics::{Gauge, Label, Recorder};
use parking_lot::Mutex;
use prost::Message;
use rimlock_carrier::Router;
use rimlock_consensus::{Damaged, Log, Machine, Record};
use rimlock_grantor::{Metrics, Responder};
use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Epoch, Expected, Failure, PartitionId, Request, SessionId,
    v1::{Done, ReadDirReply, ReadDirRequest, ReadReply, ReadRequest},
};
use rimlock_server::Access;
use rimlock_transport::{Backoff, Signal};
use tokio::{sync::Notify, task::JoinSet};

use crate::{
    acl_reader::AclReader,
    clearance::check_waiters,
    log::Entry,
    panics::Panics,
    reign::{Clearance, Errand, Now, Reign, Settings},
    state::{RequiredAcls, RequiredRight, State},
};

const TICK: Duration = Duration::from_millis(50);
/// Counting sessions takes a pass over them.
const TICKS_PER_GAUGE_UPDATE: u32 = 10;
/// In each, the runtime reads the calls that have arrived, which can then share the entry. An idle
/// server is through them in microseconds, so only a busy one waits, and it has work meanwhile.
const TURNS_BEFORE_ENTRY: usize = 6;
const ERRAND_SLACK: Duration = Duration::from_secs(2);

pub(crate) struct Partition {
    id: PartitionId,
    this: Weak<Self>,
    /// For the clock, the map, and calls to other partitions.
    router: Arc<Router>,
    access: Arc<Access<AclReader>>,
    settings: Settings,
    pub metrics: Metrics,
    gauges: Gauges,
    runtime: tokio::runtime::Handle,
    panics: Panics,
    inner: Mutex<Inner>,
    /// Raised when a reign begins.
    pub began: Signal,
}

struct Inner {
    state: State,
    leading: Option<Leading>,
}

/// Dropping it ends the reign: its tasks stop, and its callers hear that they were cut short.
struct Leading {
    epoch: Epoch,
    /// None until the takeover has applied.
    reign: Option<Reign>,
    wake: Arc<Wakers>,
    tasks: JoinSet<()>,
}

#[derive(Default)]
struct Wakers {
    entry: Notify,
    round: Notify,
}

struct Gauges {
    nodes: Gauge,
    bytes: Gauge,
    fill_ratio: Gauge,
    holders: Gauge,
    waiters: Gauge,
}

impl Partition {
    pub fn new(
        id: PartitionId,
        router: Arc<Router>,
        access: Arc<Access<AclReader>>,
        settings: Settings,
        recorder: &dyn Recorder,
        runtime: tokio::runtime::Handle,
        panics: Panics,
    ) -> Arc<Self> {
        let labels = [Label::new("partition", id.to_string())];
        let gauge = |name, help| Metrics::gauge(recorder, name, help, &labels);
        let gauges = Gauges {
            nodes: gauge("rimlock_nodes", "Files and directories, on the partition's master."),
            bytes: gauge(
                "rimlock_stored_bytes",
                "Bytes of names and contents, on the partition's master.",
            ),
            fill_ratio: gauge(
                "rimlock_partition_fill_ratio",
                "The share of the partition's memory limit that is in use, on its master.",
            ),
            holders: gauge(
                "rimlock_locks_held",
                "Handles that hold a lock, on the partition's master.",
            ),
            waiters: gauge(
                "rimlock_lock_waiters",
                "Handles that wait for a lock, on the partition's master.",
            ),
        };
        let inner = Mutex::new(Inner { state: blank_state(&router, id), leading: None });
        let (metrics, began) = (Metrics::new(recorder, &labels), Signal::default());
        Arc::new_cyclic(|this| Self {
            id,
            this: this.clone(),
            router,
            access,
            settings,
            metrics,
            gauges,
            runtime,
            panics,
            inner,
            began,
        })
    }

    pub fn is_master(&self) -> bool {
        self.inner.lock().leading.as_ref().is_some_and(|leading| leading.reign.is_some())
    }

    /// What reads the ACL files.
    pub fn access(&self) -> &Access<AclReader> {
        &self.access
    }

    /// The ACLs that `wish` must pass.
    pub fn acls_for(&self, path: &Path, wish: RequiredRight) -> RequiredAcls {
        self.inner.lock().state.acls_for(path, wish)
    }

    pub fn secret_of(&self, session: SessionId) -> Option<Bytes> {
        self.inner.lock().leading.as_ref()?.reign.as_ref()?.secret_of(session)
    }

    /// Hands a call to the reign. Returns it if there is none.
    pub fn call(
        &self,
        request: Request,
        clearance: Clearance,
        responder: Responder,
    ) -> Option<Request> {
        let mut request = Some(request);
        self.decide(&mut self.inner.lock(), |reign, now| {
            request.take().map(|request| reign.call(now, request, clearance, responder))
        });
        request
    }

    /// Runs one step of the reign, and starts the I/O that it asks for.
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
        for errand in reign.take_errands() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn_on(self.this.upgrade()?.run_errand(reign.epoch(), errand), &self.runtime);
        }
        Some(result)
    }

    /// As [`decide`](Self::decide), for a task that may have outlived its reign.
    fn decide_in<T>(&self, epoch: Epoch, step: impl FnOnce(&mut Reign, Now<'_>) -> T) -> Option<T> {
        self.decide(&mut self.inner.lock(), |reign, now| {
            (reign.epoch() == epoch).then(|| step(reign, now))
        })?
    }

    async fn reign(self: Arc<Self>, log: Arc<dyn Log>, wake: Arc<Wakers>) {
        let _guard = self.panics.guard();
        let epoch = log.epoch();
        let append = async {
            log.append(Reign::takeover(epoch, self.router.map().level())).await.ok()?;
            loop {
                for _ in 0..TURNS_BEFORE_ENTRY {
                    tokio::task::yield_now().await;
                }
                let next = self.decide_in(epoch, |reign, now| {
                    (reign.next_entry(now), reign.gathers_until(now.time))
                })?;
                match next {
                    (Some(entry), _) => log.append(entry).await.ok()?,
                    (None, Some(until)) => {
                        self.router.env().clock.before(until, wake.entry.notified()).await;
                    }
                    (None, None) => wake.entry.notified().await,
                }
            }
        };
        let confirm = async {
            loop {
                wake.round.notified().await;
                if self.decide_in(epoch, |reign, now| reign.begin_round(now.time))? {
                    log.confirm().await.ok()?;
                    self.decide_in(epoch, Reign::confirmed)?;
                }
            }
        };
        let tick = async {
            for count in (0..TICKS_PER_GAUGE_UPDATE).cycle() {
                self.router.env().clock.sleep(TICK).await;
                self.decide_in(epoch, |reign, now| {
                    reign.adopt_level(self.router.map().level());
                    reign.tick(now);
                    if count == 0 {
                        self.update_gauges(Some((reign, now)));
                    }
                });
            }
            None
        };
        let _: Option<()> = tokio::select! {
            biased;
            over = append => over,
            over = confirm => over,
            over = tick => over,
        };
    }

    /// Only the master reports, so that a sum over servers counts each thing once.
    fn update_gauges(&self, reign: Option<(&Reign, Now<'_>)>) {
        let totals = reign.map(|(_, now)| now.state.totals()).unwrap_or_default();
        self.gauges.nodes.set(totals.nodes as f64);
        self.gauges.bytes.set(totals.bytes as f64);
        self.gauges.fill_ratio.set(reign.map_or(0.0, |(reign, now)| reign.fill_ratio(now)));
        self.gauges.holders.set(totals.holders as f64);
        self.gauges.waiters.set(totals.waiters as f64);
        self.metrics.sessions.set(reign.map_or(0, |(reign, now)| reign.session_count(now)) as f64);
        self.metrics.lease.set(reign.map_or(Duration::ZERO, |(reign, _)| reign.default_lease()));
    }

    async fn run_errand(self: Arc<Self>, epoch: Epoch, errand: Errand) {
        let _guard = self.panics.guard();
        let map = self.router.map();
        match errand {
            Errand::ChangeBody(path, step) => {
                let (body, intent) = (map.of_directory(path.as_str()), step.intent);
                let refused = self.ask::<Done>(body, Request::ChangeBody(step)).await.is_err();
                self.decide_in(epoch, |reign, now| reign.body_changed(now, path, intent, refused));
            }
            Errand::ReadBody(path) => {
                let read = Request::ReadDir(ReadDirRequest {
                    path: path.to_string(),
                    ..Default::default()
                });
                let page = self.ask::<ReadDirReply>(map.of_directory(path.as_str()), read).await;
                let empty = page.is_ok_and(|page| page.children.is_empty());
                self.decide_in(epoch, |reign, now| reign.body_read(now, path, empty));
            }
            Errand::CheckWaiters(path, candidates) => {
                let admit = check_waiters(&self.access, &path, candidates).await;
                self.decide_in(epoch, |reign, now| reign.waiters_checked(now, path, admit));
            }
            Errand::ReadLock(path) => {
                let read = Request::GetStat(ReadRequest { path: path.to_string(), tenure: 0 });
                let stat = self
                    .ask::<ReadReply>(map.of_node(&path), read)
                    .await
                    .ok()
                    .and_then(|lock| lock.stat);
                self.decide_in(epoch, |reign, _| reign.lock_read(&path, stat.as_ref()));
            }
        }
    }

    /// Asks until there is an answer. The only refusal that is one is that a directory is not empty.
    async fn ask<T: Expected>(
        &self,
        partition: PartitionId,
        request: Request,
    ) -> Result<T, Failure> {
        let mut backoff = Backoff::default();
        loop {
            let tried = self.router.current(partition);
            match self
                .router
                .attempt(partition, request.clone(), ERRAND_SLACK)
                .await
                .and_then(T::from_reply)
            {
                Err(failure) if failure.code() != Code::NotEmpty => {
                    tracing::debug!(from = %self.id, to = %partition, "an errand failed: {failure}");
                    self.router.pause(partition, tried.as_ref(), &mut backoff).await;
                }
                answer => return answer,
            }
        }
    }
}

fn blank_state(router: &Router, id: PartitionId) -> State {
    State::new(id, router.map().of_node(&Path::root()) == id)
}

impl Machine for Partition {
    fn apply(&self, bytes: Bytes) -> Result<(), Damaged> {
        // Commands are large in memory, so a list that grew would copy much.
        let commands = Vec::with_capacity((bytes.len() / 128).min(64));
        let mut entry = Entry { commands, ..Entry::default() };
        entry.merge(bytes).map_err(|error| Damaged(error.to_string()))?;
        let inner = &mut *self.inner.lock();
        let Some(results) = inner.state.apply(&entry)? else { return Ok(()) };
        let effects = inner.state.take_effects();
        let Some(leading) = inner.leading.as_mut().filter(|leading| leading.epoch.0 == entry.epoch)
        else {
            // A later master has taken over, though Raft has yet to say so.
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
            self.decide(inner, |_, _| ());
        } else {
            self.decide(inner, |reign, now| reign.applied(now, results, effects));
        }
        Ok(())
    }

    fn take_changes(&self) -> Vec<(Vec<u8>, Option<Bytes>)> {
        self.inner.lock().state.take_changes()
    }

    fn load(&self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged> {
        let mut state = blank_state(&self.router, self.id);
        state.load(records)?;
        // The old state may be large, so it is freed with the lock released.
        let _old = std::mem::replace(&mut *self.inner.lock(), Inner { state, leading: None });
        Ok(())
    }

    fn lead(&self, log: Arc<dyn Log>) {
        let Some(this) = self.this.upgrade() else { return };
        let (epoch, wake, mut tasks) = (log.epoch(), Arc::<Wakers>::default(), JoinSet::new());
        let mut inner = self.inner.lock();
        tasks.spawn_on(this.reign(log, wake.clone()), &self.runtime);
        inner.leading = Some(Leading { epoch, reign: None, wake, tasks });
    }

    fn step_down(&self) {
        if self.inner.lock().leading.take().is_some() {
            tracing::info!(partition = %self.id, "this server is no longer the master");
        }
        self.update_gauges(None);
    }
}

//! One partition's log, with all that Raft is allowed to do to its state machines.
//!
//! No Raft runs here. There is one list of committed entries, and the master can add to it while
//! the master reaches a majority. A deposed master hears of its successor late. An entry that was
//! pending at an election may commit at once, later or never, and any entry may commit twice.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rimlock_consensus::{Deposed, Host, Machine};
use rimlock_master::Replicas;
use rimlock_proto::{Endpoint, Epoch, PartitionId};

use crate::{
    history::SharedHistory,
    network::Network,
    process::Process,
    replica::{Records, Replica, store},
    rng::SeededRng,
    scheduler::Scheduler,
};

/// How long a partition goes without a working master before it elects another.
const ELECTION_TIMEOUT: std::ops::Range<Duration> =
    Duration::from_millis(200)..Duration::from_millis(600);
/// A follower's checkpoint leaves out up to so many of the last committed entries.
const MOST_CHECKPOINT_LAG: usize = 3;

// The probabilities of the log's own faults.
const SLOW_ANNOUNCEMENT: f64 = 0.3;
const SLOW_SYNC: f64 = 0.05;
const SLOW_REPLY: f64 = 0.02;
const CATCH_UP_BEFORE_STEPPING_DOWN: f64 = 0.3;
const COMMIT_LATE_ENTRY: f64 = 0.3;
const DUPLICATE_ENTRY: f64 = 0.02;

/// One partition's Raft group. Every server has a replica.
pub struct Log {
    scheduler: Arc<Scheduler>,
    network: Arc<Network>,
    partition: PartitionId,
    history: Arc<SharedHistory>,
    rng: SeededRng,
    state: Mutex<State>,
}

struct State {
    /// The committed entries.
    entries: Vec<Bytes>,
    /// The entry that the master has appended, and that has not committed.
    pending: Option<Bytes>,
    /// Entries that were pending at an election, or that will be logged again.
    late_entries: Vec<Bytes>,
    epoch: Epoch,
    leader: usize,
    replicas: Vec<Replica>,
    /// A spare replica that never restarts, and applies each entry as the entry commits.
    reference: Arc<dyn Machine>,
    /// The records of the reference replica.
    reference_records: Records,
    /// How many stalls are in force. Faults may overlap, so this field and the next two are counts.
    stalls: usize,
    election_bans: usize,
    confirmation_holds: usize,

    /// The longest extra delay of a slow sync, or of a slow announcement of an election.
    slowness: Duration,
    /// How long every commit takes, beyond its messages.
    sync_time: Duration,
    /// How long every confirmation takes, beyond its messages.
    confirmation_time: Duration,
}

impl State {
    /// Has `server` apply the first `through` entries. To save time, a follower applies entries
    /// only when its state is needed.
    fn catch_up(&mut self, server: usize, through: usize) {
        let replica = &mut self.replicas[server];
        for entry in self.entries[..through].iter().skip(replica.applied) {
            replica.machine.apply(entry.clone()).expect("an entry that a master made");
            replica.applied += 1;
        }
    }
}

impl Log {
    pub(crate) fn new(
        scheduler: Arc<Scheduler>,
        network: Arc<Network>,
        partition: PartitionId,
        reference: Arc<dyn Machine>,
        history: Arc<SharedHistory>,
    ) -> Arc<Self> {
        let state = Mutex::new(State {
            entries: Vec::new(),
            pending: None,
            late_entries: Vec::new(),
            epoch: Epoch(0),
            leader: 0,
            replicas: Vec::new(),
            reference,
            reference_records: Records::new(),
            stalls: 0,
            election_bans: 0,
            confirmation_holds: 0,

            slowness: Duration::ZERO,
            sync_time: Duration::ZERO,
            confirmation_time: Duration::ZERO,
        });
        Arc::new(Self { rng: scheduler.rng.fork(), scheduler, network, partition, history, state })
    }

    /// Rebuilds the replica of a server that has just started, from the server's checkpoint.
    pub(crate) fn start_replica(
        self: &Arc<Self>,
        server: usize,
        process: Arc<Process>,
        host: Arc<Replicas>,
    ) {
        let mut state = self.state.lock();
        let machine = host.open(self.partition);
        let disk = state.replicas.get(server).map(|old| old.disk.clone()).unwrap_or_default();
        if disk.applied > 0 {
            machine
                .load(&mut disk.records.clone().into_iter())
                .expect("a checkpoint that was written");
        }
        let replica =
            Replica { process, host, machine, applied: disk.applied, leader_epoch: None, disk };
        match state.replicas.get_mut(server) {
            Some(old) => *old = replica,
            None => state.replicas.push(replica),
        }
        if state.epoch.0 > 0 && state.leader != server {
            tokio::spawn(self.clone().announce_election(server, state.epoch, state.leader));
        }
        self.scheduler.changed.raise();
    }

    /// Has `server` write a checkpoint of what it has applied, if the server is running.
    pub fn checkpoint(&self, server: usize) {
        let mut state = self.state.lock();
        if state.replicas[server].process.is_running() {
            let behind = state.entries.len() - state.replicas[server].applied;
            let through = state.entries.len() - self.rng.below(behind.min(MOST_CHECKPOINT_LAG) + 1);
            if state.replicas[server].leader_epoch.is_none() {
                state.catch_up(server, through);
            }
            let replica = &mut state.replicas[server];
            replica.write_checkpoint();
        }
    }

    /// Brings the replicas up to date, and returns a server whose records differ from those of the
    /// reference replica, which never restarted.
    pub fn divergent_replica(&self) -> Option<usize> {
        let state = &mut *self.state.lock();
        (0..state.replicas.len()).find(|&server| {
            state.catch_up(server, state.entries.len());
            let replica = &mut state.replicas[server];
            replica.write_checkpoint();
            replica.disk.records != state.reference_records
        })
    }

    /// The server that was elected last.
    pub fn master(&self) -> usize {
        self.state.lock().leader
    }

    /// The epoch of the last election.
    pub fn epoch(&self) -> Epoch {
        self.state.lock().epoch
    }

    /// How many entries have committed.
    pub fn committed(&self) -> usize {
        self.state.lock().entries.len()
    }

    /// Starts or ends a stall, in which nothing commits but the master is still confirmed.
    pub fn stall(&self, on: bool) {
        self.switch("stalled", on, |state| &mut state.stalls);
    }

    /// Starts or ends a time in which a master that fails is not replaced.
    pub fn ban_elections(&self, on: bool) {
        self.switch("elections banned", on, |state| &mut state.election_bans);
    }

    /// Starts or ends a time in which the master does not hear that a majority has confirmed it.
    pub fn hold_confirmations(&self, on: bool) {
        self.switch("confirmations held", on, |state| &mut state.confirmation_holds);
    }

    /// Makes some syncs, and some announcements of elections, late by up to `slowness`.
    pub fn set_slowness(&self, slowness: Duration) {
        self.state.lock().slowness = slowness;
    }

    /// Makes every commit take `time` longer, as slow disks do. Confirmations need no disk.
    pub fn set_sync_time(&self, time: Duration) {
        self.scheduler.trace(format_args!("partition {}: syncs take {time:?}", self.partition));
        self.state.lock().sync_time = time;
    }

    /// Makes every confirmation take `time` longer, as busy servers do.
    pub fn set_confirmation_time(&self, time: Duration) {
        self.state.lock().confirmation_time = time;
    }

    fn switch(&self, what: &str, on: bool, count: impl FnOnce(&mut State) -> &mut usize) {
        self.scheduler.trace(format_args!("partition {}: {what}: {on}", self.partition));
        let mut state = self.state.lock();
        let count = count(&mut state);
        *count = if on {
            *count + 1
        } else {
            count.checked_sub(1).expect("a fault is undone only after it began")
        };
        self.scheduler.changed.raise();
    }

    fn are_linked(&self, one: &Process, other: &Process) -> bool {
        one.is_running()
            && other.is_running()
            && self.network.is_open(one.name(), other.name())
            && self.network.is_open(other.name(), one.name())
    }

    fn has_quorum(&self, state: &State, server: usize) -> bool {
        let own = &state.replicas[server].process;
        let linked = state.replicas.iter().filter(|other| self.are_linked(own, &other.process));
        linked.count() > state.replicas.len() / 2
    }

    fn leads(&self, state: &State, epoch: Epoch) -> bool {
        let has_taken_office = state.replicas[state.leader].leader_epoch == Some(epoch);
        state.epoch == epoch && has_taken_office && self.has_quorum(state, state.leader)
    }

    /// Holds an election whenever the master has been without a majority for an election timeout.
    pub(crate) async fn supervise(self: Arc<Self>) {
        let needs_election = || {
            let state = self.state.lock();
            state.election_bans == 0 && !self.leads(&state, state.epoch)
        };
        loop {
            self.scheduler.until(needs_election).await;
            self.scheduler.sleep(self.rng.duration(ELECTION_TIMEOUT)).await;
            if needs_election() {
                self.elect_any();
            }
        }
    }

    /// Elects some server that has a quorum, which may be the master again.
    pub fn elect_any(self: &Arc<Self>) {
        let state = self.state.lock();
        let able: Vec<_> =
            (0..state.replicas.len()).filter(|&server| self.has_quorum(&state, server)).collect();
        drop(state);
        if !able.is_empty() {
            self.elect(*self.rng.pick(&able));
        }
    }

    /// Elects `server`. The old master goes on until it hears of the election.
    pub fn elect(self: &Arc<Self>, server: usize) {
        let state = &mut *self.state.lock();
        state.epoch = Epoch(state.epoch.0 + 1);
        state.leader = server;
        let partition = self.partition;
        let epoch = state.epoch;
        self.scheduler
            .trace(format_args!("partition {partition}: s{server} is elected in {epoch}"));
        // The pending entry commits at once, commits later, or is lost. A stall always loses it.
        let pending = state.pending.take();
        match (pending, self.rng.below(3)) {
            _ if state.stalls > 0 => {}
            (Some(entry), 0) => self.commit(state, entry),
            (Some(entry), 1) => state.late_entries.push(entry),
            _ => {}
        }
        if state.replicas[server].leader_epoch.take().is_some() {
            state.replicas[server].machine.step_down();
        }
        state.catch_up(server, state.entries.len());
        let replica = &mut state.replicas[server];
        replica.leader_epoch = Some(epoch);
        replica.host.elected(partition, epoch, &address(server));
        let process = replica.process.clone();
        let rng = Arc::new(self.rng.fork());
        replica.machine.lead(Arc::new(LeaderLog {
            log: self.clone(),
            epoch,
            server,
            process,
            rng,
        }));
        for other in (0..state.replicas.len()).filter(|&other| other != server) {
            tokio::spawn(self.clone().announce_election(other, epoch, server));
        }
        self.scheduler.changed.raise();
    }

    /// Tells `server` of an election, once the new master can reach that server.
    async fn announce_election(self: Arc<Self>, server: usize, epoch: Epoch, leader: usize) {
        let in_touch = || {
            let state = self.state.lock();
            self.are_linked(&state.replicas[server].process, &state.replicas[leader].process)
        };
        self.scheduler.until(in_touch).await;
        self.scheduler.sleep(self.delay(&self.rng, SLOW_ANNOUNCEMENT)).await;
        self.scheduler.until(in_touch).await;
        let state = &mut *self.state.lock();
        if state.replicas[server].leader_epoch.is_some_and(|leader_epoch| leader_epoch < epoch) {
            if self.rng.chance(CATCH_UP_BEFORE_STEPPING_DOWN) {
                state.catch_up(server, state.entries.len());
            }
            state.replicas[server].leader_epoch = None;
            state.replicas[server].machine.step_down();
        }
        state.replicas[server].host.elected(self.partition, epoch, &address(leader));
    }

    fn delay(&self, rng: &SeededRng, chance_of_slow: f64) -> Duration {
        let slowness = self.state.lock().slowness;
        let slow = if rng.chance(chance_of_slow) {
            rng.duration_of_any_scale(slowness)
        } else {
            Duration::ZERO
        };
        self.network.latency(rng) + slow
    }

    /// Commits an entry, and records its effects in the history.
    fn commit(&self, state: &mut State, entry: Bytes) {
        state.entries.push(entry.clone());
        state.reference.apply(entry).expect("an entry that a master made");
        let changes = Vec::from_iter(state.reference.take_changes());
        let SharedHistory { history, changed } = &*self.history;
        for (key, value) in &changes {
            if history.lock().record(self.scheduler.now(), self.partition, key, value.clone()) {
                let verb = if value.is_some() { "writes" } else { "drops" };
                let key = key.escape_ascii();
                self.scheduler.trace(format_args!("partition {}: {verb} {key}", self.partition));
                changed.raise();
            }
        }
        store(&mut state.reference_records, changes);
    }
}

pub(crate) fn address(server: usize) -> Endpoint {
    format!("s{server}").parse().expect("a plain name")
}

/// The log as one master sees it. Once the master is deposed, its calls never end.
#[derive(Clone)]
struct LeaderLog {
    log: Arc<Log>,
    epoch: Epoch,
    server: usize,
    process: Arc<Process>,
    rng: Arc<SeededRng>,
}

impl LeaderLog {
    /// Carries the majority's reply to the master, which then applies the first `through` entries.
    async fn receive_reply(&self, through: usize) -> Result<(), Deposed> {
        self.log.scheduler.sleep(self.log.delay(&self.rng, SLOW_REPLY)).await;
        self.process.running(&self.rng).await;
        self.log.state.lock().catch_up(self.server, through);
        Ok(())
    }

    async fn write(self, entry: Bytes) -> Result<(), Deposed> {
        let log = &self.log;
        let rng = &self.rng;
        if log.epoch() == self.epoch {
            log.state.lock().pending = Some(entry.clone());
        }
        let sync_time = log.state.lock().sync_time;
        log.scheduler.sleep(sync_time + log.delay(rng, SLOW_SYNC)).await;
        let can_commit = || {
            let state = log.state.lock();
            state.stalls == 0 && log.leads(&state, self.epoch)
        };
        log.scheduler.until(can_commit).await;
        let through = {
            let state = &mut *log.state.lock();
            state.pending = None;
            if rng.chance(COMMIT_LATE_ENTRY)
                && let Some(late) = state.late_entries.pop()
            {
                log.commit(state, late);
            }
            if rng.chance(DUPLICATE_ENTRY) {
                state.late_entries.push(entry.clone());
            }
            log.commit(state, entry);
            state.entries.len()
        };
        self.receive_reply(through).await
    }

    async fn ask_quorum(self) -> Result<(), Deposed> {
        let log = &self.log;
        let through = self.log.committed();
        let confirmation_time = log.state.lock().confirmation_time;
        log.scheduler.sleep(confirmation_time + log.network.latency(&self.rng)).await;
        log.scheduler.until(|| log.leads(&log.state.lock(), self.epoch)).await;
        log.scheduler.until(|| log.state.lock().confirmation_holds == 0).await;
        self.receive_reply(through).await
    }
}

impl rimlock_consensus::Log for LeaderLog {
    fn epoch(&self) -> Epoch {
        self.epoch
    }

    fn append(&self, entry: Bytes) -> BoxFuture<'static, Result<(), Deposed>> {
        Box::pin(self.clone().write(entry))
    }

    fn confirm(&self) -> BoxFuture<'static, Result<(), Deposed>> {
        Box::pin(self.clone().ask_quorum())
    }
}

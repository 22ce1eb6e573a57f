//! One partition's log, with all that Raft is allowed to do to its machines.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rimlock_consensus::{Deposed, Host, Machine};
use rimlock_master::Replicas;
use rimlock_proto::{Endpoint, Epoch, PartitionId};
use rimlock_transport::Signal;

use crate::{History, Process, World, world::Dice};

const ELECTION: std::ops::Range<Duration> = Duration::from_millis(200)..Duration::from_millis(600);

/// One partition's Raft group. Every server has a replica.
pub struct Log {
    world: Arc<World>,
    partition: PartitionId,
    history: Arc<(Mutex<History>, Signal)>,
    dice: Dice,
    state: Mutex<State>,
}

struct State {
    entries: Vec<Bytes>,
    /// Appended, and not committed.
    pending: Option<Bytes>,
    /// Entries that were pending at an election, or that will be logged again.
    strays: Vec<Bytes>,
    epoch: Epoch,
    leader: usize,
    replicas: Vec<Replica>,
    /// Applies each entry as it commits.
    witness: Arc<dyn Machine>,
    witnessed: Records,
    stalls: usize,
    election_bans: usize,
    confirmation_holds: usize,

    /// The most by which a sync, or a server's news of an election, is slow.
    slowness: Duration,
    /// How long every commit takes, beyond its messages.
    sync_time: Duration,
    /// How long every confirmation takes, beyond its messages.
    confirmation_time: Duration,
}

type Records = BTreeMap<Vec<u8>, Bytes>;

struct Replica {
    process: Arc<Process>,
    host: Arc<Replicas>,
    machine: Arc<dyn Machine>,
    applied: usize,
    reign: Option<Epoch>,
    /// The last checkpoint, and how many entries it covers.
    disk: (Records, usize),
}

impl State {
    /// Followers apply only when it matters.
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
        world: Arc<World>,
        partition: PartitionId,
        witness: Arc<dyn Machine>,
        history: Arc<(Mutex<History>, Signal)>,
    ) -> Arc<Self> {
        let state = Mutex::new(State {
            entries: Vec::new(),
            pending: None,
            strays: Vec::new(),
            epoch: Epoch(0),
            leader: 0,
            replicas: Vec::new(),
            witness,
            witnessed: Records::new(),
            stalls: 0,
            election_bans: 0,
            confirmation_holds: 0,

            slowness: Duration::ZERO,
            sync_time: Duration::ZERO,
            confirmation_time: Duration::ZERO,
        });
        Arc::new(Self { dice: world.dice.fork(), world, partition, history, state })
    }

    /// A server has started, and rebuilds its replica from its checkpoint and the log.
    pub(crate) fn seat(
        self: &Arc<Self>,
        server: usize,
        process: Arc<Process>,
        host: Arc<Replicas>,
    ) {
        let (mut state, machine) = (self.state.lock(), host.open(self.partition));
        let disk = state.replicas.get(server).map(|old| old.disk.clone()).unwrap_or_default();
        if disk.1 > 0 {
            machine.load(&mut disk.0.clone().into_iter()).expect("a checkpoint that was written");
        }
        let replica = Replica { process, host, machine, applied: disk.1, reign: None, disk };
        match state.replicas.get_mut(server) {
            Some(old) => *old = replica,
            None => state.replicas.push(replica),
        }
        if state.epoch.0 > 0 && state.leader != server {
            tokio::spawn(self.clone().tell(server, state.epoch, state.leader));
        }
        self.world.changed.raise();
    }

    /// The server writes a checkpoint of what it has applied.
    pub fn checkpoint(&self, server: usize) {
        let mut state = self.state.lock();
        if state.replicas[server].process.is_running() {
            let behind = state.entries.len() - state.replicas[server].applied;
            let through = state.entries.len() - self.dice.below(behind.min(3) + 1);
            if state.replicas[server].reign.is_none() {
                state.catch_up(server, through);
            }
            let replica = &mut state.replicas[server];
            store(&mut replica.disk.0, replica.machine.take_changes());
            replica.disk.1 = replica.applied;
        }
    }

    /// A server whose replica, brought up to date, is not the same as one that never restarted.
    pub fn divergent_replica(&self) -> Option<usize> {
        let state = &mut *self.state.lock();
        (0..state.replicas.len()).find(|&server| {
            state.catch_up(server, state.entries.len());
            let replica = &mut state.replicas[server];
            store(&mut replica.disk.0, replica.machine.take_changes());
            replica.disk.1 = replica.applied;
            replica.disk.0 != state.witnessed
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

    /// While it is stalled nothing commits, but the master's reign is still confirmed.
    pub fn stall(&self, on: bool) {
        self.switch("stalled", on, |state| &mut state.stalls);
    }

    /// While they are banned, a master that fails is not replaced.
    pub fn ban_elections(&self, on: bool) {
        self.switch("elections banned", on, |state| &mut state.election_bans);
    }

    /// While they are held, the master does not hear that a majority has confirmed its reign.
    pub fn hold_confirmations(&self, on: bool) {
        self.switch("confirmations held", on, |state| &mut state.confirmation_holds);
    }

    /// Makes some syncs, and some news of elections, late by up to `slowness`.
    pub fn set_slowness(&self, slowness: Duration) {
        self.state.lock().slowness = slowness;
    }

    /// Makes every commit take `time` longer, as slow disks do. Confirmations need no disk.
    pub fn set_sync_time(&self, time: Duration) {
        self.world.note(format_args!("partition {}: syncs take {time:?}", self.partition));
        self.state.lock().sync_time = time;
    }

    /// Makes every confirmation take `time` longer, as busy servers do.
    pub fn set_confirmation_time(&self, time: Duration) {
        self.state.lock().confirmation_time = time;
    }

    fn switch(&self, what: &str, on: bool, count: impl FnOnce(&mut State) -> &mut usize) {
        self.world.note(format_args!("partition {}: {what}: {on}", self.partition));
        let mut state = self.state.lock();
        let count = count(&mut state);
        *count = if on { *count + 1 } else { *count - 1 };
        self.world.changed.raise();
    }

    fn are_linked(&self, one: &Process, other: &Process) -> bool {
        let (running, world) = (one.is_running() && other.is_running(), &self.world);
        running
            && world.is_open(one.name(), other.name())
            && world.is_open(other.name(), one.name())
    }

    fn has_quorum(&self, state: &State, server: usize) -> bool {
        let own = &state.replicas[server].process;
        let linked = state.replicas.iter().filter(|other| self.are_linked(own, &other.process));
        linked.count() > state.replicas.len() / 2
    }

    fn leads(&self, state: &State, epoch: Epoch) -> bool {
        let reigns = state.replicas[state.leader].reign == Some(epoch);
        state.epoch == epoch && reigns && self.has_quorum(state, state.leader)
    }

    /// Elects another master whenever this one has been out of touch for a while.
    pub(crate) async fn supervise(self: Arc<Self>) {
        let needs_election = || {
            let state = self.state.lock();
            state.election_bans == 0 && !self.leads(&state, state.epoch)
        };
        loop {
            self.world.until(needs_election).await;
            self.world.sleep(self.dice.span(ELECTION)).await;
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
            self.elect(*self.dice.pick(&able));
        }
    }

    /// Elects `server`. The old master goes on until the news reaches it.
    pub fn elect(self: &Arc<Self>, server: usize) {
        let state = &mut *self.state.lock();
        (state.epoch, state.leader) = (Epoch(state.epoch.0 + 1), server);
        let (partition, epoch) = (self.partition, state.epoch);
        self.world.note(format_args!("partition {partition}: s{server} is elected in {epoch}"));
        match (state.pending.take().filter(|_| state.stalls == 0), self.dice.below(3)) {
            (Some(entry), 0) => self.commit(state, entry),
            (Some(entry), 1) => state.strays.push(entry),
            _ => {}
        }
        if state.replicas[server].reign.take().is_some() {
            state.replicas[server].machine.step_down();
        }
        state.catch_up(server, state.entries.len());
        let replica = &mut state.replicas[server];
        replica.reign = Some(epoch);
        replica.host.elected(partition, epoch, &address(server));
        let (process, dice) = (replica.process.clone(), Arc::new(self.dice.fork()));
        replica.machine.lead(Arc::new(Reign { log: self.clone(), epoch, server, process, dice }));
        for other in (0..state.replicas.len()).filter(|&other| other != server) {
            tokio::spawn(self.clone().tell(other, epoch, server));
        }
        self.world.changed.raise();
    }

    /// Brings `server` the news of an election.
    async fn tell(self: Arc<Self>, server: usize, epoch: Epoch, leader: usize) {
        let in_touch = || {
            let state = self.state.lock();
            self.are_linked(&state.replicas[server].process, &state.replicas[leader].process)
        };
        self.world.until(in_touch).await;
        self.world.sleep(self.delay(&self.dice, 0.3)).await;
        self.world.until(in_touch).await;
        let state = &mut *self.state.lock();
        if state.replicas[server].reign.is_some_and(|reign| reign < epoch) {
            if self.dice.chance(0.3) {
                state.catch_up(server, state.entries.len());
            }
            state.replicas[server].reign = None;
            state.replicas[server].machine.step_down();
        }
        state.replicas[server].host.elected(self.partition, epoch, &address(leader));
    }

    fn delay(&self, dice: &Dice, chance_of_slow: f64) -> Duration {
        let slowness = self.state.lock().slowness;
        let slow = dice.chance(chance_of_slow).then(|| dice.any_span(slowness));
        self.world.flight(dice) + slow.unwrap_or_default()
    }

    fn commit(&self, state: &mut State, entry: Bytes) {
        state.entries.push(entry.clone());
        state.witness.apply(entry).expect("an entry that a master made");
        let (changes, (history, changed)) = (state.witness.take_changes(), &*self.history);
        for (key, value) in &changes {
            if history.lock().record(self.world.now(), self.partition, key, value.clone()) {
                let (verb, key) =
                    (if value.is_some() { "writes" } else { "drops" }, key.escape_ascii());
                self.world.note(format_args!("partition {}: {verb} {key}", self.partition));
                changed.raise();
            }
        }
        store(&mut state.witnessed, changes);
    }
}

pub(crate) fn address(server: usize) -> Endpoint {
    format!("s{server}").parse().expect("a plain name")
}

fn store(records: &mut Records, changes: Vec<(Vec<u8>, Option<Bytes>)>) {
    for (key, value) in changes {
        match value {
            Some(value) => records.insert(key, value),
            None => records.remove(&key),
        };
    }
}

/// The log, as one master sees it. Once that is deposed its calls wait until it is told.
#[derive(Clone)]
struct Reign {
    log: Arc<Log>,
    epoch: Epoch,
    server: usize,
    process: Arc<Process>,
    dice: Arc<Dice>,
}

impl Reign {
    /// The answer comes back, and the master applies what had committed when it left.
    async fn hear_back(&self, through: usize) -> Result<(), Deposed> {
        self.log.world.sleep(self.log.delay(&self.dice, 0.02)).await;
        self.process.running(&self.dice).await;
        self.log.state.lock().catch_up(self.server, through);
        Ok(())
    }

    async fn write(self, entry: Bytes) -> Result<(), Deposed> {
        let (log, dice) = (&self.log, &self.dice);
        if log.epoch() == self.epoch {
            log.state.lock().pending = Some(entry.clone());
        }
        let sync_time = log.state.lock().sync_time;
        log.world.sleep(sync_time + log.delay(dice, 0.05)).await;
        let can_commit = || {
            let state = log.state.lock();
            state.stalls == 0 && log.leads(&state, self.epoch)
        };
        log.world.until(can_commit).await;
        let through = {
            let state = &mut *log.state.lock();
            state.pending = None;
            if let Some(stray) = dice.chance(0.3).then(|| state.strays.pop()).flatten() {
                log.commit(state, stray);
            }
            state.strays.extend(dice.chance(0.02).then(|| entry.clone()));
            log.commit(state, entry);
            state.entries.len()
        };
        self.hear_back(through).await
    }

    async fn ask_quorum(self) -> Result<(), Deposed> {
        let (log, through) = (&self.log, self.log.committed());
        let confirmation_time = log.state.lock().confirmation_time;
        log.world.sleep(confirmation_time + log.world.flight(&self.dice)).await;
        log.world.until(|| log.leads(&log.state.lock(), self.epoch)).await;
        log.world.until(|| log.state.lock().confirmation_holds == 0).await;
        self.hear_back(through).await
    }
}

impl rimlock_consensus::Log for Reign {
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

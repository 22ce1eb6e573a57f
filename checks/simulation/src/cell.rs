//! A cell of three servers (`s0`, `s1`, `s2`) and some proxies (`p0`, …, and `lb` for any).

use std::{ops::Deref, sync::Arc, time::Duration};

use metrics::NoopRecorder;
use parking_lot::{Mutex, MutexGuard};
use rimlock_carrier::{Router, discover};
use rimlock_client::{Builder, Client, Connections};
use rimlock_consensus::Host;
use rimlock_grantor::LeasePolicy;
use rimlock_master::Replicas;
use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    CellId, Level, Outcome, PartitionId, Request, ServerId, SessionId,
    lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE},
    limits::CALL_HOLD,
    v1::{CellMap, EvictRequest},
};
use rimlock_proxy::Front;
use rimlock_server::{Admission, Telemetry};
use rimlock_transport::Backoff;
use tokio::task::AbortHandle;

use crate::{
    history::{History, SharedHistory},
    log::{Log, address},
    network::{Network, NetworkConditions},
    process::{Crash, Process, ProcessTable},
    scheduler::Scheduler,
};

pub(crate) const SERVERS: usize = 3;
/// How often a starting cell looks whether its proxies are ready.
const READY_POLL: Duration = Duration::from_millis(20);

/// The shape of a cell.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// The seed of every random draw.
    pub seed: u64,
    /// The number of partitions. Partition `n` starts with server `n % 3` as its master.
    pub partitions: u32,
    /// The number of proxies.
    pub proxies: usize,
    /// The feature level that the cell starts at.
    pub level: Level,
    /// Whether the cell starts as a restored one, from a backup that records no lease.
    pub restored: bool,
    /// Whether the protections against overload work. Without them no call waits for admission, no
    /// message is in a backlog, no stream is heard from, every late call is given up, and a proxy's
    /// links wait for its CPU.
    pub protected: bool,
    /// How many calls each server and proxy may start between two sweeps.
    pub calls_per_sweep: u64,
    /// The settings of every server.
    pub master: rimlock_master::Settings,
    /// The settings of every proxy.
    pub proxy: rimlock_proxy::Settings,
}

impl Plan {
    /// Two partitions and two proxies, with the default settings.
    pub fn new(seed: u64) -> Self {
        let leases = |max| LeasePolicy { default: DEFAULT_LEASE, max };
        let master = rimlock_master::Settings::new(leases(DEFAULT_MAX_LEASE), 5000);
        let proxy = rimlock_proxy::Settings::new(leases(DEFAULT_LEASE), 64 << 20);
        Self {
            seed,
            partitions: 2,
            proxies: 2,
            level: Level::CURRENT,
            restored: false,
            protected: true,
            calls_per_sweep: rimlock_server::CALLS_PER_SWEEP,
            master,
            proxy,
        }
    }
}

/// A running cell. It dereferences to its [`Scheduler`], so a script can call `cell.sleep(..)`.
pub struct Cell {
    scheduler: Arc<Scheduler>,
    network: Arc<Network>,
    processes: Arc<ProcessTable>,
    plan: Plan,
    /// The map that the cell started with.
    map: PartitionMap,
    /// The newest map that each server has stored.
    stored_maps: Mutex<Vec<PartitionMap>>,
    logs: Vec<Arc<Log>>,
    history: Arc<SharedHistory>,
    servers: Mutex<Vec<Option<Server>>>,
    proxies: Mutex<Vec<Option<Proxy>>>,
    /// Routes the calls that a script makes as the process `admin`.
    admin: Router,
}

#[derive(Clone)]
struct Server {
    process: Arc<Process>,
    replicas: Arc<Replicas>,
}

struct Proxy {
    process: Arc<Process>,
    /// Absent, like the telemetry, until the proxy has found the cell.
    front: Option<Arc<Front>>,
    telemetry: Option<Telemetry>,
    task: AbortHandle,
}

impl Deref for Cell {
    type Target = Arc<Scheduler>;

    fn deref(&self) -> &Arc<Scheduler> {
        &self.scheduler
    }
}

impl Cell {
    /// Starts a cell, and runs `script` in it. Fails if any task panics or the script never ends.
    pub fn run<F>(
        plan: Plan,
        script: impl FnOnce(Arc<Self>) -> F + Send + 'static,
    ) -> Result<F::Output, String>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let scheduler = Scheduler::new(plan.seed);
        let network = Network::new(scheduler.clone());
        let processes = ProcessTable::new(plan.protected);
        let starting = Self::start(scheduler.clone(), network.clone(), processes.clone(), plan);
        let result = scheduler.run(async move { script(starting.await).await });
        processes.clear();
        network.clear();
        result
    }

    /// Starts the servers and the proxies, and waits until each proxy has all its leases.
    async fn start(
        scheduler: Arc<Scheduler>,
        network: Arc<Network>,
        processes: Arc<ProcessTable>,
        plan: Plan,
    ) -> Arc<Self> {
        network.set_conditions(NetworkConditions {
            jitter: Duration::from_millis(1),
            ..NetworkConditions::default()
        });
        network.balance("lb", (0..plan.proxies).map(|proxy| format!("p{proxy}")).collect());
        let servers: Vec<_> = (0..SERVERS).map(|s| (ServerId(s as u64 + 1), address(s))).collect();
        let map =
            PartitionMap::for_new_cell(CellId(1), "simulated", &servers, plan.partitions, SERVERS)
                .expect("a plan with 1 to 256 partitions");
        let map = CellMap {
            level: plan.level.number(),
            backup: plan.restored.into(),
            ..map.wire().clone()
        };
        let map = PartitionMap::from_wire(map).expect("the same placement");
        let admin = processes.start(&scheduler, &network, "admin");
        let history = Arc::<SharedHistory>::default();
        let (reference, _) = new_server(&admin, SERVERS, &plan);
        reference.adopt(&map);
        let log = |id| {
            Log::new(scheduler.clone(), network.clone(), id, reference.open(id), history.clone())
        };
        let cell = Arc::new(Self {
            logs: map.partitions().map(log).collect(),
            admin: Router::direct(admin.env(), map.clone(), &[]),
            stored_maps: Mutex::new(vec![map.clone(); SERVERS]),
            servers: Mutex::new(vec![None; SERVERS]),
            proxies: Mutex::new((0..plan.proxies).map(|_| None).collect()),
            scheduler,
            network,
            processes,
            plan,
            map,
            history,
        });
        for server in 0..SERVERS {
            cell.start_server(server);
        }
        for (partition, log) in cell.logs.iter().enumerate() {
            log.elect(partition % SERVERS);
            tokio::spawn(log.clone().supervise());
        }
        for proxy in 0..plan.proxies {
            cell.start_proxy(proxy);
        }
        let ready = |proxy| cell.front(proxy).is_some_and(|front| front.has_every_lease());
        cell.sleep(READY_POLL).await;
        while !(0..plan.proxies).all(ready) {
            cell.sleep(READY_POLL).await;
        }
        cell
    }

    /// The network between the cell's processes, where a script cuts routes and intercepts
    /// messages.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Starts a process, which takes over the address of any earlier one of that name.
    pub fn start_process(&self, name: &str) -> Arc<Process> {
        self.processes.start(&self.scheduler, &self.network, name)
    }

    /// The plan that the cell was started from.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The map that the cell started with.
    pub fn map(&self) -> &PartitionMap {
        &self.map
    }

    /// Each partition's log.
    pub fn logs(&self) -> &[Arc<Log>] {
        &self.logs
    }

    /// The partition of the node at `path`.
    pub fn partition_of(&self, path: &str) -> PartitionId {
        self.map.of_node(&Path::parse(path).expect("a valid path"))
    }

    /// The log that holds the node at `path`.
    pub fn log_of(&self, path: &str) -> &Arc<Log> {
        &self.logs[self.partition_of(path).index()]
    }

    /// All that has committed.
    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.history.lock()
    }

    /// Ends at the first commit after which `check` gives a value.
    pub async fn committed<T>(&self, mut check: impl FnMut(&History) -> Option<T>) -> T {
        self.history.changed.wait_for(|| check(&self.history())).await
    }

    /// The latest process of a server.
    pub fn server(&self, server: usize) -> Arc<Process> {
        self.servers.lock()[server].as_ref().expect("a server that was started").process.clone()
    }

    /// Kills a server. The server's checkpoints and the log survive.
    pub fn kill_server(&self, server: usize, crash: Crash) {
        if let Some(Server { process, replicas }) = self.servers.lock()[server].clone() {
            process.kill(crash);
            replicas.clear();
        }
    }

    /// Starts a server, unless it is alive.
    pub fn start_server(&self, server: usize) {
        let slot = &mut self.servers.lock()[server];
        if slot.as_ref().is_none_or(|old| old.process.crash().is_some()) {
            let process = self.start_process(&format!("s{server}"));
            let (replicas, admission) = new_server(&process, server, &self.plan);
            replicas.adopt(&self.stored_maps.lock()[server]);
            for log in &self.logs {
                log.start_replica(server, process.clone(), replicas.clone());
            }
            process.serve(&admission, replicas.clone());
            *slot = Some(Server { process, replicas });
        }
    }

    /// Gives a server the map that raises the cell to the current level. Servers hear of it one by
    /// one.
    pub fn raise_level(&self, server: usize) {
        self.trace(format_args!("s{server} hears that the level has risen"));
        let raised = CellMap {
            level: Level::CURRENT.number(),
            version: self.map.version() + 1,
            ..self.map.wire().clone()
        };
        let raised = PartitionMap::from_wire(raised).expect("the same placement");
        if let Some(Server { process, replicas }) = &self.servers.lock()[server]
            && process.is_alive()
        {
            replicas.adopt(&raised);
        }
        self.stored_maps.lock()[server] = raised;
    }

    /// The value of one of a proxy's metrics that has no labels.
    pub fn proxy_metric(&self, proxy: usize, name: &str) -> Option<f64> {
        let text = self.proxies.lock()[proxy].as_ref()?.telemetry.as_ref()?.render();
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }

    /// The latest process of a proxy.
    pub fn proxy(&self, proxy: usize) -> Arc<Process> {
        self.proxies.lock()[proxy].as_ref().expect("a proxy that was started").process.clone()
    }

    fn front(&self, proxy: usize) -> Option<Arc<Front>> {
        self.proxies.lock()[proxy].as_ref()?.front.clone()
    }

    /// Kills a proxy.
    pub fn kill_proxy(&self, proxy: usize, crash: Crash) {
        if let Some(Proxy { process, task, .. }) = &self.proxies.lock()[proxy] {
            process.kill(crash);
            task.abort();
        }
    }

    /// Stops a proxy as a signal would: it sends its clients elsewhere first.
    pub async fn drain_proxy(&self, proxy: usize) {
        let process = self.proxy(proxy);
        process.sleep(Duration::ZERO).await;
        self.trace(format_args!("p{proxy} drains"));
        if let Some(front) = self.front(proxy) {
            front.drain().await;
        }
        self.kill_proxy(proxy, Crash::Closed);
    }

    /// Starts a proxy, unless it is alive.
    pub fn start_proxy(self: &Arc<Self>, proxy: usize) {
        let slot = &mut self.proxies.lock()[proxy];
        if slot.as_ref().is_none_or(|old| old.process.crash().is_some()) {
            let process = self.start_process(&format!("p{proxy}"));
            process.start_link_thread();
            let task = tokio::spawn(self.clone().run_proxy(proxy, process.clone())).abort_handle();
            *slot = Some(Proxy { process, front: None, telemetry: None, task });
        }
    }

    async fn run_proxy(self: Arc<Self>, proxy: usize, process: Arc<Process>) {
        let env = process.env();
        let mut backoff = Backoff::default();
        let servers: Vec<_> = (0..SERVERS).map(address).collect();
        let contact = loop {
            match discover(&env, &servers).await {
                Ok(contact) => break contact,
                Err(_) => env.clock.sleep(backoff.next(&env)).await,
            }
        };
        let address = process.name().parse().expect("a plain name");
        let telemetry = Telemetry::new().expect("the buckets are valid");
        let recorder = telemetry.recorder();
        let admission =
            Admission::with_calls_per_sweep(&env, &*recorder, self.plan.calls_per_sweep);
        tokio::spawn(admission.clone().run());
        let settings = self.plan.proxy;
        let front = Front::new(env, admission.clone(), contact, &address, settings, &*recorder);
        process.serve(&admission, front.clone());
        if let Some(proxy) = &mut self.proxies.lock()[proxy] {
            proxy.front = Some(front.clone());
            proxy.telemetry = Some(telemetry);
        }
        front.run(tokio::runtime::Handle::current()).await;
    }

    /// Returns a builder for a client that runs in `process`. The clients of one process share its
    /// connections.
    pub fn client(&self, process: &Arc<Process>, endpoints: &str) -> Builder {
        Client::builder(endpoints).connections(Connections::from_env(process.env()))
    }

    /// Makes one attempt at a call to the master of `partition`, from the process `admin`.
    pub async fn call(&self, partition: PartitionId, request: Request) -> Outcome {
        self.admin.attempt(partition, request, CALL_HOLD).await
    }

    /// Asks one partition, once, to evict a session.
    pub async fn evict(&self, partition: PartitionId, session: &str) -> Outcome {
        let session = SessionId(u128::from_str_radix(session, 16).unwrap_or_default()).to_bytes();
        let request = EvictRequest { partition: partition.0, session, ..EvictRequest::default() };
        self.call(partition, Request::Evict(request)).await
    }
}

/// The parts of the server with the number `server`, which runs in `process`.
fn new_server(
    process: &Arc<Process>,
    server: usize,
    plan: &Plan,
) -> (Arc<Replicas>, Arc<Admission>) {
    let env = process.env();
    let admission = Admission::with_calls_per_sweep(&env, &NoopRecorder, plan.calls_per_sweep);
    tokio::spawn(admission.clone().run());
    let recorder = Arc::new(NoopRecorder);
    (Replicas::new(env, admission.clone(), address(server), plan.master, recorder), admission)
}

//! One process: its own clock and CPU, and whether it runs.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_proto::{Endpoint, Request, lease::MAX_DRIFT_PERCENT, time::Time};
use rimlock_server::{Admission, Backend, Caller, Roles};
use rimlock_transport::{Backlog, Env, Place};

use crate::{
    cpu::{Cpu, MESSAGE_STEPS},
    network::Network,
    rng::SeededRng,
    scheduler::Scheduler,
    stream::{Streams, keeps_lease},
};

const MILLION: u128 = 1_000_000;
/// The promises allow one clock to run 2% faster than another.
const MOST_DRIFT_PPM: usize = MAX_DRIFT_PERCENT as usize * 10_000;
/// The longest that a task waits to be scheduled once its process has resumed.
const MOST_RESUME_DELAY: Duration = Duration::from_micros(200);

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The process's connections close, so its peers hear of the crash.
    Closed,
    /// The process's machine vanishes, and nobody is told.
    Silent,
}

/// A server, a proxy or an application, from its start to its crash.
///
/// All that a process does starts with a timer or a message, so holding those back stops it.
pub struct Process {
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) network: Arc<Network>,
    /// Where this process finds the others by name.
    pub(crate) table: Arc<ProcessTable>,
    name: String,
    /// A number that no other process has, which its callees know its connection by.
    number: u64,
    /// What the process's clock read at the start of the simulation.
    origin: Duration,
    /// How many nanoseconds the process's clock counts in a million true ones.
    rate: u128,
    pub(crate) rng: SeededRng,
    state: Mutex<RunState>,
    /// Who the process's calls come from. By default no access is checked.
    caller: Mutex<Caller>,
    pub(crate) cpu: Arc<Cpu>,
    /// Whether the process's own links bypass its CPU, as a proxy's do on their own thread.
    has_link_thread: AtomicBool,
    /// What all the code in the process shares, once any has asked for it.
    pub(crate) env: Mutex<Option<Env>>,
    /// What has reached the process, and has yet to be read.
    pub(crate) backlog: Backlog,
    /// What serves calls to the process. A client has none.
    pub(crate) backend: Mutex<Option<Arc<dyn Backend>>>,
    /// The process's connection to each endpoint that it has dialled.
    pub(crate) connections: Mutex<BTreeMap<Endpoint, Connection>>,
}

#[derive(Default)]
struct RunState {
    /// How many pauses have not been resumed. Faults may overlap.
    pauses: usize,
    crash: Option<Crash>,
}

/// One process's connection to an endpoint, which may be a load balancer.
#[derive(Default)]
pub(crate) struct Connection {
    /// The process that the connection leads to.
    pub current: Option<Arc<Process>>,
    /// The true time at which the connection to `current` was made.
    pub dialled: Duration,
    pub streams: Streams,
    /// The process that the connection led to before it was last redialled.
    pub previous: Option<Arc<Process>>,
    /// The process that last answered a probe, and the true time of that.
    pub answering: Option<(Arc<Process>, Duration)>,
}

/// Every process that has been started, in the order of their starts.
pub(crate) struct ProcessTable {
    processes: Mutex<Vec<Arc<Process>>>,
    /// See [`Plan::protected`](crate::Plan::protected).
    pub protected: bool,
}

impl ProcessTable {
    pub fn new(protected: bool) -> Arc<Self> {
        Arc::new(Self { processes: Mutex::default(), protected })
    }

    /// The latest process of that name.
    pub fn find(&self, name: &str) -> Option<Arc<Process>> {
        self.processes.lock().iter().rfind(|process| process.name() == name).cloned()
    }

    /// Starts a process, which takes over the address of any earlier one of that name.
    pub fn start(
        self: &Arc<Self>,
        scheduler: &Arc<Scheduler>,
        network: &Arc<Network>,
        name: &str,
    ) -> Arc<Process> {
        let rng = scheduler.rng.fork();
        let drift = *rng.pick(&[0, MOST_DRIFT_PPM, rng.below(MOST_DRIFT_PPM)]);
        let process = Arc::new(Process {
            scheduler: scheduler.clone(),
            network: network.clone(),
            table: self.clone(),
            name: name.to_owned(),
            number: self.processes.lock().len() as u64 + 1,
            origin: rng.duration(Duration::from_secs(1)..Duration::from_secs(100_000)),
            rate: MILLION + drift as u128,
            rng,
            state: Mutex::default(),
            caller: Mutex::default(),
            cpu: Cpu::new(scheduler.clone()),
            has_link_thread: AtomicBool::new(false),
            env: Mutex::default(),
            backlog: Backlog::default(),
            backend: Mutex::default(),
            connections: Mutex::default(),
        });
        scheduler.trace(format_args!("{name} starts, {drift} ppm fast"));
        self.processes.lock().push(process.clone());
        process
    }

    /// Breaks the cycles of references, once nothing runs any more.
    pub fn clear(&self) {
        let processes = std::mem::take(&mut *self.processes.lock());
        for process in &processes {
            process.backend.lock().take();
            process.connections.lock().clear();
            process.env.lock().take();
        }
    }
}

impl Process {
    /// The name of the process's host.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What the process's own clock reads.
    pub(crate) fn local_time(&self) -> Time {
        let elapsed = self.scheduler.now().as_nanos() * self.rate / MILLION;
        Time::ZERO + self.origin + Duration::from_nanos(elapsed as u64)
    }

    /// The earliest true time at which the process's own clock has reached `time`.
    pub(crate) fn true_time_of(&self, time: Time) -> Duration {
        let elapsed = (time - (Time::ZERO + self.origin)).as_nanos();
        Duration::from_nanos((elapsed * MILLION).div_ceil(self.rate) as u64)
    }

    /// Whether the process has not crashed. A paused process is alive.
    pub fn is_alive(&self) -> bool {
        self.state.lock().crash.is_none()
    }

    /// Has the process's calls checked as if it had the certificate of `principal`, under the
    /// default roles.
    pub fn certify(&self, principal: &str) {
        *self.caller.lock() = Arc::new(Roles::default()).caller(principal);
    }

    /// Who the process's calls come from, as its callees see it.
    pub(crate) fn as_caller(&self) -> Caller {
        self.caller.lock().clone().on_connection(self.number)
    }

    /// Sets how long a step of the process's CPU takes, for the work that is already queued too.
    /// Reading or writing a message takes one step, serving a call four, and serving a check-in
    /// sixteen. With zero, which is the default, nothing takes time.
    pub fn slow_down(&self, step: Duration) {
        self.scheduler.trace(format_args!("{} takes {step:?} a step", self.name));
        self.cpu.set_step(step);
    }

    /// Has `backend` serve the calls to the process, as `admission` lets them in.
    pub(crate) fn serve(&self, admission: &Arc<Admission>, backend: Arc<dyn Backend>) {
        let backend = self.cpu.charging(backend);
        *self.backend.lock() =
            Some(if self.table.protected { admission.guard(backend) } else { backend });
    }

    /// Lets the process's own links bypass its CPU, unless the protections are off.
    pub(crate) fn start_link_thread(&self) {
        self.has_link_thread.store(self.table.protected, Relaxed);
    }

    /// Holds back the process's timers and messages until each pause has been
    /// [resumed](Self::resume). The process's clock runs on.
    pub fn pause(&self) {
        self.change("pauses", |state| state.pauses += 1);
    }

    /// Undoes one [`pause`](Self::pause).
    pub fn resume(&self) {
        self.change("resumes", |state| state.pauses -= 1);
    }

    /// Stops the process for good.
    pub fn kill(&self, crash: Crash) {
        let what = if crash == Crash::Closed { "dies" } else { "dies silently" };
        self.change(what, |state| state.crash = state.crash.or(Some(crash)));
    }

    fn change(&self, what: &str, change: impl FnOnce(&mut RunState)) {
        self.scheduler.trace(format_args!("{} {what}", self.name));
        change(&mut self.state.lock());
        self.scheduler.changed.raise();
    }

    /// How the process ended, if it has.
    pub fn crash(&self) -> Option<Crash> {
        self.state.lock().crash
    }

    /// Whether the process is neither paused nor crashed.
    pub fn is_running(&self) -> bool {
        let state = self.state.lock();
        state.pauses == 0 && state.crash.is_none()
    }

    /// Waits until the process runs. The tasks that piled up during a pause wake in a random order.
    pub(crate) async fn running(&self, rng: &SeededRng) {
        while !self.is_running() {
            self.scheduler.until(|| self.is_running()).await;
            self.scheduler.sleep(rng.duration(Duration::ZERO..MOST_RESUME_DELAY)).await;
        }
    }

    /// Waits until the process has read or written one message. Until the result is dropped, the
    /// message is in the process's backlog.
    pub(crate) async fn handle_message(&self, rng: &SeededRng) -> Option<Place> {
        let place = self.table.protected.then(|| self.backlog.enter());
        self.running(rng).await;
        self.cpu.work(MESSAGE_STEPS).await;
        self.running(rng).await;
        place
    }

    /// Waits until the process has written `request`, which is its own, or has read the answer.
    pub(crate) async fn handle_own_call(
        &self,
        request: &Request,
        rng: &SeededRng,
    ) -> Option<Place> {
        if self.has_link_thread.load(Relaxed) && keeps_lease(request) {
            self.running(rng).await;
            return None;
        }
        self.handle_message(rng).await
    }

    /// Waits for `span` of true time, and then until the process runs.
    pub async fn sleep(&self, span: Duration) {
        self.scheduler.sleep(span).await;
        self.running(&self.rng).await;
    }
}

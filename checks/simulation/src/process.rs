//! One process: its own clock, and whether it runs.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rimlock_proto::{Endpoint, time::Time};
use rimlock_server::{Backend, Caller, Roles};
use rimlock_transport::{Clock, Env, TimeSource};

use crate::{World, network::Connection, world::Dice};

const MILLION: u128 = 1_000_000;
/// The promises allow one clock to run 2% faster than another.
const MOST_DRIFT_PPM: usize = 20_000;

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Death {
    /// Its connections close.
    Closed,
    /// Its machine vanishes, and nobody is told.
    Silent,
}

/// A server, a proxy or an application, from its start to its death.
///
/// All that a process does starts with a timer or a message, so holding those back stops it.
pub struct Process {
    pub(crate) world: Arc<World>,
    name: String,
    origin: Duration,
    /// Its nanoseconds in a million true ones.
    rate: u128,
    dice: Dice,
    life: Mutex<Life>,
    /// Who its calls come from. By default nothing is checked.
    pub(crate) caller: Mutex<Caller>,
    pub(crate) backend: Mutex<Option<Arc<dyn Backend>>>,
    pub(crate) balanced: Mutex<BTreeMap<Endpoint, Connection>>,
}

#[derive(Default)]
struct Life {
    pauses: usize,
    death: Option<Death>,
}

impl World {
    /// Starts a process. It takes over the address and the links of an earlier one of that name.
    pub fn start(self: &Arc<Self>, name: &str) -> Arc<Process> {
        let dice = self.dice.fork();
        let drift = *dice.pick(&[0, MOST_DRIFT_PPM, dice.below(MOST_DRIFT_PPM)]);
        let process = Arc::new(Process {
            world: self.clone(),
            name: name.to_owned(),
            origin: dice.span(Duration::from_secs(1)..Duration::from_secs(100_000)),
            rate: MILLION + drift as u128,
            dice,
            life: Mutex::default(),
            caller: Mutex::default(),
            backend: Mutex::default(),
            balanced: Mutex::default(),
        });
        self.note(format_args!("{name} starts, {drift} ppm fast"));
        self.net.lock().processes.push(process.clone());
        process
    }

    /// Breaks the cycles of references, once nothing runs any more.
    pub(crate) fn dismantle(&self) {
        let net = std::mem::take(&mut *self.net.lock());
        for process in &net.processes {
            process.backend.lock().take();
            process.balanced.lock().clear();
        }
    }
}

impl Process {
    /// Its host's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its clock, network and chance.
    pub fn env(self: &Arc<Self>) -> Env {
        let view = Arc::new(View(self.clone()));
        Env::simulated(Clock::new(view.clone()), view, self.dice.number())
    }

    /// Has its calls checked as if it had the certificate of `principal`, under the default roles.
    pub fn certify(&self, principal: &str) {
        *self.caller.lock() = Arc::new(Roles::default()).caller(principal);
    }

    /// Holds back its timers and messages until as many [`resume`](Self::resume)s. Its clock runs on.
    pub fn pause(&self) {
        self.change("pauses", |life| life.pauses += 1);
    }

    /// Undoes one [`pause`](Self::pause).
    pub fn resume(&self) {
        self.change("resumes", |life| life.pauses -= 1);
    }

    /// It never runs again.
    pub fn kill(&self, death: Death) {
        let what = if death == Death::Closed { "dies" } else { "dies silently" };
        self.change(what, |life| life.death = life.death.or(Some(death)));
    }

    fn change(&self, what: &str, change: impl FnOnce(&mut Life)) {
        self.world.note(format_args!("{} {what}", self.name));
        change(&mut self.life.lock());
        self.world.changed.raise();
    }

    /// How it ended, if it has.
    pub fn death(&self) -> Option<Death> {
        self.life.lock().death
    }

    /// Whether it is neither paused nor dead.
    pub fn is_running(&self) -> bool {
        let life = self.life.lock();
        life.pauses == 0 && life.death.is_none()
    }

    /// Ends once it runs. What piled up during a pause comes in any order.
    pub(crate) async fn running(&self, dice: &Dice) {
        while !self.is_running() {
            self.world.until(|| self.is_running()).await;
            self.world.sleep(dice.span(Duration::ZERO..Duration::from_micros(200))).await;
        }
    }

    /// Ends after `span` of true time, once it runs.
    pub async fn sleep(&self, span: Duration) {
        self.world.sleep(span).await;
        self.running(&self.dice).await;
    }
}

/// The world as one process sees it.
pub(crate) struct View(pub Arc<Process>);

impl TimeSource for View {
    fn now(&self) -> Time {
        let run = self.0.world.now().as_nanos() * self.0.rate / MILLION;
        Time::ZERO + self.0.origin + Duration::from_nanos(run as u64)
    }

    fn sleep_until(&self, time: Time) -> BoxFuture<'static, ()> {
        let process = self.0.clone();
        let run = (time - (Time::ZERO + process.origin)).as_nanos();
        let time = Duration::from_nanos((run * MILLION).div_ceil(process.rate) as u64);
        Box::pin(async move {
            process.world.sleep_until(time).await;
            process.running(&process.dice).await;
        })
    }
}

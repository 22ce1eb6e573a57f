//! A process of clients.

mod caller;
mod holds;
mod kept;
mod member;
mod ops;
mod pace;
mod watcher;

use std::{
    ops::Range,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::Result;
pub use caller::Caller;
use caller::contents;
use futures_util::{StreamExt, stream};
use member::Member;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    campaign::{Load, Preset, Settings},
    child::{Message, Order, Stage, tell},
    clock::{Clock, SECOND},
    journal::Journal,
    layout::Layout,
    measure::{Recorder, Tick},
    tls::Identity,
};

/// How many clients start or close at once, outside a mass start-up.
const AT_ONCE: usize = 256;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub settings: Settings,
    pub load: Load,
    pub layout: Layout,
    pub clock: Clock,
    pub endpoints: Vec<String>,
    pub proxies: Vec<String>,
    pub identity: Identity,
    /// Its share of the clients.
    pub clients: Range<usize>,
    /// How often it has been started before.
    pub life: u64,
    pub journals: Option<PathBuf>,
}

struct Generator {
    plan: Plan,
    journal: Arc<Journal>,
    recorder: Mutex<Recorder>,
    /// When measuring begins.
    zero_ns: OnceLock<u64>,
    /// Each is set once its client has started.
    members: Vec<OnceLock<Arc<Member>>>,
    go: CancellationToken,
    stop: CancellationToken,
    finish: CancellationToken,
    /// Tasks that end after `stop`, and those that end after `finish`.
    load: TaskTracker,
    standing: TaskTracker,
    /// An error that trying again cannot cure.
    fatal: OnceLock<String>,
}

pub async fn run(plan: Plan, mut orders: mpsc::Receiver<Order>) -> Result<()> {
    let name = format!("{}.{}", plan.clients.start, plan.life);
    let generator = Arc::new(Generator {
        journal: Arc::new(Journal::create(plan.journals.as_deref(), &name)?),
        recorder: Mutex::default(),
        zero_ns: OnceLock::new(),
        members: plan.clients.clone().map(|_| OnceLock::new()).collect(),
        go: CancellationToken::new(),
        stop: CancellationToken::new(),
        finish: CancellationToken::new(),
        load: TaskTracker::new(),
        standing: TaskTracker::new(),
        fatal: OnceLock::new(),
        plan,
    });
    let listen = async {
        loop {
            tokio::select! {
                Some(order) = orders.recv() => match order {
                    Order::Go { zero_ns } => {
                        generator.zero_ns.get_or_init(|| zero_ns);
                        generator.go.cancel();
                    }
                    Order::Stop => generator.stop.cancel(),
                    Order::Finish => generator.finish.cancel(),
                    Order::StallDisk(_) | Order::SlowDisk(_) => {}
                },
                () = tokio::time::sleep(Duration::from_millis(200)) => generator.report()?,
            }
        }
    };
    tokio::select! {
        failed = listen => failed,
        failed = generator.live() => failed,
    }
}

impl Generator {
    async fn live(self: &Arc<Self>) -> Result<()> {
        let mass_start = self.plan.settings.workload.kind == Preset::Startup;
        let late = mass_start || self.plan.life > 0;
        if !late {
            self.start_clients(AT_ONCE)?;
            self.load.close();
            self.load.wait().await;
        }
        self.reach(Stage::Ready)?;
        self.go.cancelled().await;
        if mass_start {
            self.plan.clock.sleep_until(self.zero_ns.get().copied().unwrap_or(0)).await;
        }
        if late {
            self.start_clients(self.members.len())?;
        }
        pace::start(self);

        self.stop.cancelled().await;
        self.load.close();
        self.load.wait().await;
        self.reach(Stage::Stopped)?;

        self.finish.cancelled().await;
        self.standing.close();
        self.standing.wait().await;
        let members = stream::iter(self.members.iter().filter_map(OnceLock::get));
        members.for_each_concurrent(AT_ONCE, async |member| member.client().close().await).await;
        self.reach(Stage::Finished)?;
        std::future::pending().await
    }

    fn start_clients(self: &Arc<Self>, at_once: usize) -> Result<()> {
        let turns = Arc::new(Semaphore::new(at_once));
        let mut connections = self.plan.identity.connections()?;
        for (place, number) in self.plan.clients.clone().enumerate() {
            if place > 0 && place % self.plan.settings.clients.per_connection == 0 {
                connections = self.plan.identity.connections()?;
            }
            let (generator, turns, connections) =
                (self.clone(), turns.clone(), connections.clone());
            self.load.spawn(async move {
                let _turn = turns.acquire().await;
                if let Some(member) = Member::start(&generator, number, connections).await {
                    generator.members[place].get_or_init(|| member.clone());
                    pace::start_member(&member);
                }
            });
        }
        Ok(())
    }

    fn record(&self, record: impl FnOnce(&mut Tick)) {
        let since_zero =
            self.zero_ns.get().and_then(|&zero| self.plan.clock.now().checked_sub(zero));
        record(self.recorder.lock().at(since_zero.map_or(-1, |ns| (ns / SECOND) as i64)));
    }

    fn report(&self) -> Result<()> {
        self.journal.check()?;
        if let Some(fatal) = self.fatal.get() {
            anyhow::bail!("{fatal}");
        }
        let mut ticks = self.recorder.lock().take();
        ticks.try_for_each(|tick| tell(&Message::Tick(tick)))
    }

    fn reach(&self, stage: Stage) -> Result<()> {
        self.report()?;
        tell(&Message::Reached(stage))
    }

    /// A seed for one stream of choices.
    fn seed(&self, stream: usize) -> u64 {
        let spread = self.plan.settings.seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        spread ^ (self.plan.life << 32) ^ stream as u64
    }
}

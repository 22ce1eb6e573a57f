//! Random work under random faults, with the promises checked.
//!
//! A seed picks a cell, some users and a `Climate`. The users work while the faults last. Then
//! the faults stop, and everything must come right.

mod beliefs;
mod calls;
mod faults;
mod user;

use std::{
    fmt,
    ops::AddAssign,
    sync::{Arc, OnceLock},
    time::Duration,
};

use beliefs::Beliefs;
use calls::Calls;
use parking_lot::Mutex;
use rimlock_grantor::LeasePolicy;
use rimlock_proto::Level;
use rimlock_transport::Signal;
use user::{Names, User};

use crate::{Cell, Plan, world::Dice};

/// How long the faults last, in leases.
const STORM_LEASES: u32 = 6;
/// How long everything has to come right afterwards.
const RECOVERY: Duration = Duration::from_secs(40);

/// What a run can find broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// Every read gives a state that stood at some moment of the call.
    NeverStale,
    /// A change takes effect once, during its call, or not at all if its error says so.
    Once,
    /// A lock that reports itself safe is held, and a fenced write does not land late.
    OneHolder,
    /// The generations of a path never repeat or fall.
    NumbersOnlyRise,
    /// No session is lost to an outage of the masters.
    LocksOutliveOutages,
    /// A dead client's session ends in time, and nothing is left behind.
    TheDeadLetGo,
    /// Watches come to the last state, and a lost session is reported.
    NoSilentLoss,
    /// Once the faults stop every call works, and the replicas agree.
    Recovery,
    /// Nothing panics.
    NoPanic,
}

/// A broken promise.
#[derive(Clone, Debug)]
pub struct Breach {
    /// The seed that replays it.
    pub seed: u64,
    /// Which one.
    pub promise: Promise,
    /// What happened.
    pub what: String,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {} breaks {:?}: {}", self.seed, self.promise, self.what)
    }
}

/// How much was checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Reads that were answered.
    pub reads: u64,
    /// Those of them that took no time, and so came from the client's cache.
    pub hits: u64,
    /// Writes that were acknowledged.
    pub writes: u64,
    /// Locks that were granted.
    pub locks: u64,
    /// Events that watches gave.
    pub events: u64,
    /// Faults, not counting those of single messages.
    pub faults: u64,
    /// Sessions that expired while their client lived.
    pub expiries: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.hits += other.hits;
        self.writes += other.writes;
        self.locks += other.locks;
        self.events += other.events;
        self.faults += other.faults;
        self.expiries += other.expiries;
    }
}

/// A run that kept every promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// How much was checked.
    pub tally: Tally,
    /// The same for the same seed.
    pub fingerprint: u64,
}

/// Which faults a seed has. The fewer there are, the more is promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Climate {
    /// Only clients die, so their sessions end within exact bounds.
    Deaths,
    /// Only servers fail, so no session is lost.
    Outages,
    /// Anything.
    Storm,
}

/// What the tasks of one run share.
struct Run {
    cell: Arc<Cell>,
    dice: Dice,
    climate: Climate,
    names: Names,
    lease: Duration,
    /// When the faults and the random work stop.
    calm_at: Duration,
    users: Mutex<Vec<Arc<User>>>,
    calls: Mutex<Calls>,
    beliefs: Mutex<Beliefs>,
    tally: Mutex<Tally>,
    breach: OnceLock<Breach>,
    breached: Signal,
}

type Verdict = Result<(), (Promise, String)>;

/// The cell that `seed` stands for.
pub fn plan(seed: u64) -> Plan {
    let (dice, mut plan) = (Dice::new(!seed), Plan::new(seed));
    let lease = Duration::from_secs(*dice.pick(&[2, 2, 3]));
    plan.partitions = *dice.pick(&[1, 2, 2, 3]);
    plan.master.leases = LeasePolicy { default: lease, max: 2 * lease };
    plan.master.max_renewals = *dice.pick(&[2, 5000, 5000]);
    plan.proxy.leases = LeasePolicy { default: lease, max: lease };
    plan.level = if dice.chance(0.25) { Level::FIRST } else { Level::CURRENT };
    plan.restored = dice.chance(0.15);
    plan
}

/// Runs one seed.
pub fn run(plan: Plan) -> Result<Report, Breach> {
    let panicked = |what| Err(Breach { seed: plan.seed, promise: Promise::NoPanic, what });
    let script = |cell: Arc<Cell>| async move {
        let (dice, lease) = (cell.dice.fork(), cell.plan().master.leases.default);
        let climates = [Climate::Deaths, Climate::Outages, Climate::Outages];
        let run = Arc::new(Run {
            climate: climates.get(dice.below(10)).copied().unwrap_or(Climate::Storm),
            names: Names::new(&dice),
            calm_at: cell.now() + STORM_LEASES * lease,
            cell,
            dice,
            lease,
            users: Mutex::default(),
            calls: Mutex::default(),
            beliefs: Mutex::default(),
            tally: Mutex::default(),
            breach: OnceLock::new(),
            breached: Signal::default(),
        });
        tokio::select! {
            biased;
            () = run.breached.wait_for(|| run.breach.get().map(drop)) => {}
            verdict = run.cell.committed(|history| run.check_beliefs(history).err()) => {
                run.judge(Err(verdict));
            }
            verdict = run.play() => run.judge(verdict),
        }
        let report = Report { tally: *run.tally.lock(), fingerprint: run.cell.fingerprint() };
        run.breach.get().cloned().map_or(Ok(report), Err)
    };
    Cell::run(plan, script).unwrap_or_else(panicked)
}

impl Run {
    async fn play(self: &Arc<Self>) -> Verdict {
        self.cell.note(format_args!("{:?} until {:.3?}", self.climate, self.calm_at));
        self.compare_answers();
        (0..3 + self.dice.below(3)).for_each(|_| self.add_user());
        self.inflict_faults().await;
        while let Err(wrong) = self.check_settled() {
            if self.cell.now() > self.calm_at + RECOVERY {
                return Err(wrong);
            }
            self.cell.sleep(Duration::from_millis(250)).await;
        }
        self.check_calls()?;
        self.check_ends()?;
        for (partition, log) in self.cell.logs().iter().enumerate() {
            if let Some(server) = log.divergent_replica() {
                let what = format!("s{server} has another state of partition {partition}");
                return Err((Promise::Recovery, what));
            }
        }
        Ok(())
    }

    fn is_calm(&self) -> bool {
        self.cell.now() >= self.calm_at
    }

    /// The first breach ends the run.
    fn judge(&self, verdict: Verdict) {
        if let Err((promise, what)) = verdict {
            let what = format!("at {:.6?} in {:?}, {what}", self.cell.now(), self.climate);
            self.breach.get_or_init(|| Breach { seed: self.cell.plan().seed, promise, what });
            self.breached.raise();
        }
    }
}

fn ensure(holds: bool, promise: Promise, what: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err((promise, what())) }
}

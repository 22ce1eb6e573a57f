//! Turns a run's fault tables into a list of faults in which every choice has been made.
//!
//! The choices are drawn from the run's seed. Changing the order of the draws would change the plan
//! of every seed, so that a seed which once found a violation would no longer give the same faults.

use std::{ops::Range, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    FaultKind, Peers, Settings, Target,
    faults::{RandomFaults, ScheduledFault},
};

const DEFAULT_DELAY: Duration = Duration::from_millis(200);
const DEFAULT_SHARE: f64 = 0.1;
const DEFAULT_COUNT: usize = 10_000;
/// A random fault lasts for a share of `longest` that is drawn from this range.
const LENGTH_SHARES: Range<f64> = 0.05..1.0;
/// A random delay is the lease times the square of a number from this range, so most are short.
const DELAY_SHARE_ROOTS: Range<f64> = 0.1..0.7;
/// The time between two random faults is `every` times a number from this range.
const INTERVAL_FACTORS: Range<f64> = 0.1..1.9;

/// Every kind of fault but throttles and greedy clients. Some are repeated, so that the five kinds
/// on links do not swamp them.
const DEFAULT_KINDS: [FaultKind; 15] = [
    FaultKind::Kill,
    FaultKind::Kill,
    FaultKind::Kill,
    FaultKind::Stop,
    FaultKind::Pause,
    FaultKind::Pause,
    FaultKind::Cut,
    FaultKind::CutIn,
    FaultKind::CutOut,
    FaultKind::CutTcp,
    FaultKind::Delay,
    FaultKind::StallDisk,
    FaultKind::SlowDisk,
    FaultKind::PowerCut,
    FaultKind::PowerCut,
];

/// Every target, repeated according to how often it should be drawn.
const DEFAULT_TARGETS: [Target; 9] = [
    Target::Master,
    Target::Master,
    Target::Master,
    Target::Server,
    Target::AllServers,
    Target::Proxy,
    Target::Proxy,
    Target::Client,
    Target::Client,
];

/// One fault, with every choice made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fault {
    /// When the fault begins, counted from the end of the warm-up.
    pub at: Duration,
    pub lasting: Duration,
    pub kind: FaultKind,
    pub target: Target,
    /// The number of the partition, or of the process among all those of its role.
    pub which: usize,
    pub peers: Peers,
    /// The time that is added to each message or, on a slow disk, to each sync.
    pub delay: Duration,
    /// The share of the time for which a throttled process runs.
    pub share: f64,
    /// How many connections or reads a greedy client makes.
    pub count: usize,
    /// Whether a cut ends by closing its connections. Otherwise it delivers what it held back.
    pub severs: bool,
}

impl Fault {
    /// Whether the fault kills or pauses the generator with this number.
    pub fn silences(&self, generator: usize) -> bool {
        self.target == Target::Client && self.which == generator && self.kind.silences_clients()
    }
}

/// Returns the faults of a run in the order of their starts. The same settings give the same plan.
pub fn plan_faults(settings: &Settings) -> Vec<Fault> {
    let mut rng = StdRng::seed_from_u64(settings.seed);
    let mut faults = Vec::new();
    for given in &settings.fault {
        for repetition in 0..given.times {
            faults.push(scheduled_fault(given, repetition, settings, &mut rng));
        }
    }
    if let Some(random) = &settings.random_faults {
        faults.extend(random_faults(random, settings, &mut rng));
    }
    faults.sort_by_key(|fault| fault.at);
    faults
}

fn scheduled_fault(
    given: &ScheduledFault,
    repetition: u32,
    settings: &Settings,
    rng: &mut StdRng,
) -> Fault {
    let choices = settings.choices_of(given.target);
    let which = match given.group.as_ref().and_then(|name| settings.generators_of(name)) {
        Some(group) => group.start + given.which.unwrap_or(repetition as usize % group.len()),
        None => given.which.unwrap_or_else(|| rng.random_range(0..choices)),
    };
    Fault {
        at: given.start_of(repetition),
        lasting: given.lasting.0,
        kind: given.kind,
        target: given.target,
        which,
        peers: given.peers.unwrap_or(Peers::All),
        delay: given.delay.map_or(DEFAULT_DELAY, |delay| delay.0),
        share: given.share.unwrap_or(DEFAULT_SHARE),
        count: given.count.unwrap_or(DEFAULT_COUNT),
        severs: rng.random(),
    }
}

fn random_faults(random: &RandomFaults, settings: &Settings, rng: &mut StdRng) -> Vec<Fault> {
    let combinations = combinations(random, settings);
    let mut faults = Vec::new();
    let mut at = random.every.0.mul_f64(rng.random());
    while at < settings.duration.0 {
        let (kind, target) = combinations[rng.random_range(0..combinations.len())];
        let spares_some_links = kind.is_on_links() && target != Target::Client && rng.random();
        faults.push(Fault {
            at,
            lasting: random.longest.0.mul_f64(rng.random_range(LENGTH_SHARES)),
            kind,
            target,
            which: rng.random_range(0..settings.choices_of(target)),
            peers: if spares_some_links {
                [Peers::Servers, Peers::Clients][rng.random_range(0..2)]
            } else {
                Peers::All
            },
            delay: settings.lease().mul_f64(rng.random_range(DELAY_SHARE_ROOTS).powi(2)),
            share: DEFAULT_SHARE,
            count: DEFAULT_COUNT,
            severs: rng.random(),
        });
        at += random.every.0.mul_f64(rng.random_range(INTERVAL_FACTORS));
    }
    faults
}

/// Returns the pairs that random faults are drawn from. A kind or a target that is listed twice is
/// drawn twice as often.
pub fn combinations(random: &RandomFaults, settings: &Settings) -> Vec<(FaultKind, Target)> {
    let available = Vec::from_iter(DEFAULT_KINDS.into_iter().filter(|kind| kind.is_available()));
    let mut combinations = Vec::new();
    for &target in random.targets.as_deref().unwrap_or(&DEFAULT_TARGETS) {
        for &kind in random.kinds.as_deref().unwrap_or(&available) {
            if kind.suits(target) && settings.choices_of(target) > 0 {
                combinations.push((kind, target));
            }
        }
    }
    combinations
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_on_a_group_takes_its_generators_in_turn() {
        let text = "duration = '9s'
            clients.processes = 2
            group = [{ name = 'a' }, { name = 'b', clients.processes = 3 }]
            fault = [{ at = '0s', kind = 'kill', target = 'client', group = 'b', times = 4, every = '1s' }]";
        let faults = plan_faults(&toml::from_str(text).unwrap());
        assert_eq!(Vec::from_iter(faults.iter().map(|fault| fault.which)), [3, 4, 5, 3]);
        assert!(faults[0].silences(3) && !faults[0].silences(0));
    }

    #[test]
    fn a_seed_fixes_the_plan_and_the_plan_fits_the_cell() {
        let draw = |seed: u64| {
            let text = format!("seed = {seed}\nduration = '20m'\n[random_faults]");
            plan_faults(&toml::from_str(&text).unwrap())
        };
        let faults = draw(1);
        assert_eq!(faults, draw(1));
        assert_ne!(faults, draw(2));
        for kind in DEFAULT_KINDS {
            assert_eq!(faults.iter().any(|fault| fault.kind == kind), kind.is_available());
        }
        assert!(faults.iter().all(|f| f.target != Target::Proxy && f.kind.suits(f.target)));
    }
}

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
/// A random fault lasts for a share of `longest` that is drawn from this range.
const LENGTH_SHARES: Range<f64> = 0.05..1.0;
/// A random delay is the lease times the square of a number from this range, so most are short.
const DELAY_SHARE_ROOTS: Range<f64> = 0.1..0.7;
/// The time between two random faults is `every` times a number from this range.
const INTERVAL_FACTORS: Range<f64> = 0.1..1.9;

/// Every kind of fault. Some are repeated, so that the five kinds on links do not swamp them.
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
    /// The number of the partition, or of the process among those of its role.
    pub which: usize,
    pub peers: Peers,
    /// The time that is added to each message or, on a slow disk, to each sync.
    pub delay: Duration,
    /// Whether a cut ends by closing its connections. Otherwise it delivers what it held back.
    pub severs: bool,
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
    Fault {
        at: given.start_of(repetition),
        lasting: given.lasting.0,
        kind: given.kind,
        target: given.target,
        which: given.which.unwrap_or_else(|| rng.random_range(0..choices)),
        peers: given.peers.unwrap_or(Peers::All),
        delay: given.delay.map_or(DEFAULT_DELAY, |delay| delay.0),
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

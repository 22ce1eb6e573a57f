//! Faults: what a campaign asks for, the plan drawn from that, and carrying it out.

mod inject;

use std::time::Duration;

pub use inject::{Injected, inject};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use crate::campaign::{Settings, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultKind {
    /// SIGKILL, then a restart.
    Kill,
    /// SIGTERM, then a restart.
    Stop,
    /// SIGSTOP, then SIGCONT.
    Pause,
    Cut,
    /// The target hears nothing.
    CutIn,
    /// Nobody hears the target.
    CutOut,
    /// UDP still passes.
    CutTcp,
    Delay,
    StallDisk,
    /// Each sync takes longer.
    SlowDisk,
    /// SIGKILL, the loss of what was not synced, and then a restart.
    PowerCut,
}

impl FaultKind {
    /// Every kind. Some are repeated, so that the five kinds on links do not swamp them.
    const USUAL: [Self; 15] = [
        Self::Kill,
        Self::Kill,
        Self::Kill,
        Self::Stop,
        Self::Pause,
        Self::Pause,
        Self::Cut,
        Self::CutIn,
        Self::CutOut,
        Self::CutTcp,
        Self::Delay,
        Self::StallDisk,
        Self::SlowDisk,
        Self::PowerCut,
        Self::PowerCut,
    ];

    pub fn is_on_links(self) -> bool {
        matches!(self, Self::Cut | Self::CutIn | Self::CutOut | Self::CutTcp | Self::Delay)
    }

    /// A process takes one signal or stall at a time, but any number of these faults beside it.
    pub fn overlaps_others(self) -> bool {
        self.is_on_links() || self == Self::SlowDisk
    }

    /// Whether this system can inject it.
    pub fn is_available(self) -> bool {
        self != Self::PowerCut || rimlock_power_cut::SUPPORTED
    }

    pub fn suits(self, target: Target) -> bool {
        let on_disk = matches!(self, Self::StallDisk | Self::SlowDisk | Self::PowerCut);
        !on_disk || !matches!(target, Target::Proxy | Target::Client)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Target {
    /// The server that is then the master of a partition.
    Master,
    Server,
    AllServers,
    Proxy,
    /// A whole process of clients.
    Client,
}

impl Target {
    /// How many partitions or processes there are to choose from.
    pub fn choices(self, settings: &Settings) -> usize {
        match self {
            Self::Master => settings.cell.partitions as usize,
            Self::Server => settings.cell.servers,
            Self::AllServers => 1,
            Self::Proxy => settings.cell.proxies,
            Self::Client => settings.clients.processes,
        }
    }
}

/// Which of the target's links a cut or delay is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Peers {
    All,
    Servers,
    /// Clients and proxies.
    Clients,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScheduledFault {
    pub at: Span,
    pub kind: FaultKind,
    pub target: Target,
    pub which: Option<usize>,
    #[serde(rename = "for", default = "three_seconds")]
    pub lasting: Span,
    pub peers: Option<Peers>,
    pub delay: Option<Span>,
    #[serde(default = "once")]
    pub times: u32,
    pub every: Option<Span>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RandomFaults {
    /// The mean time from one start to the next. Faults may overlap.
    #[serde(default = "three_seconds")]
    pub every: Span,
    #[serde(default = "three_seconds")]
    pub longest: Span,
    pub kinds: Option<Vec<FaultKind>>,
    pub targets: Option<Vec<Target>>,
}

fn three_seconds() -> Span {
    Span(Duration::from_secs(3))
}

fn once() -> u32 {
    1
}

/// One fault, with every choice made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fault {
    pub at: Duration,
    pub lasting: Duration,
    pub kind: FaultKind,
    pub target: Target,
    pub which: usize,
    pub peers: Peers,
    /// What is added to each message or, on a slow disk, to each sync.
    pub delay: Duration,
    /// Whether a cut ends by closing its connections, and not by delivering what it held.
    pub severs: bool,
}

/// What random faults are drawn from. Whatever is listed twice comes twice as often.
pub fn combinations(random: &RandomFaults, settings: &Settings) -> Vec<(FaultKind, Target)> {
    use Target::*;
    let available = Vec::from_iter(FaultKind::USUAL.into_iter().filter(|kind| kind.is_available()));
    let kinds = random.kinds.as_deref().unwrap_or(&available);
    let usual = [Master, Master, Master, Server, AllServers, Proxy, Proxy, Client, Client];
    (random.targets.as_deref().unwrap_or(&usual).iter())
        .flat_map(|&target| kinds.iter().map(move |&kind| (kind, target)))
        .filter(|&(kind, target)| kind.suits(target) && target.choices(settings) > 0)
        .collect()
}

/// The faults of a run, in order. The same settings give the same plan.
pub fn plan(settings: &Settings) -> Vec<Fault> {
    let mut rng = StdRng::seed_from_u64(settings.seed);
    let mut faults = Vec::new();
    for given in &settings.fault {
        faults.extend(
            (0..given.times).map(|time| Fault {
                at: given.at.0 + given.every.unwrap_or_default().0 * time,
                lasting: given.lasting.0,
                kind: given.kind,
                target: given.target,
                which: (given.which)
                    .unwrap_or_else(|| rng.random_range(0..given.target.choices(settings))),
                peers: given.peers.unwrap_or(Peers::All),
                delay: given.delay.map_or(Duration::from_millis(200), |delay| delay.0),
                severs: rng.random(),
            }),
        );
    }
    if let Some(random) = &settings.random_faults {
        let combinations = combinations(random, settings);
        let mut at = random.every.0.mul_f64(rng.random());
        while at < settings.duration.0 {
            let (kind, target) = combinations[rng.random_range(0..combinations.len())];
            let some_links = kind.is_on_links() && target != Target::Client && rng.random();
            faults.push(Fault {
                at,
                lasting: random.longest.0.mul_f64(rng.random_range(0.05..1.0)),
                kind,
                target,
                which: rng.random_range(0..target.choices(settings)),
                peers: match some_links {
                    true => [Peers::Servers, Peers::Clients][rng.random_range(0..2)],
                    false => Peers::All,
                },
                delay: settings.lease().mul_f64(rng.random_range(0.1..0.7_f64).powi(2)),
                severs: rng.random(),
            });
            at += random.every.0.mul_f64(rng.random_range(0.1..1.9));
        }
    }
    faults.sort_by_key(|fault| fault.at);
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_the_plan_and_the_plan_fits_the_cell() {
        let draw = |seed: u64| {
            plan(
                &toml::from_str(&format!("seed = {seed}\nduration = '20m'\n[random_faults]"))
                    .unwrap(),
            )
        };
        let faults = draw(1);
        assert_eq!(faults, draw(1));
        assert_ne!(faults, draw(2));
        for kind in FaultKind::USUAL {
            assert_eq!(faults.iter().any(|fault| fault.kind == kind), kind.is_available());
        }
        assert!(faults.iter().all(|f| f.target != Target::Proxy && f.kind.suits(f.target)));
    }
}

//! The `[[fault]]` and `[random_faults]` tables, as the user wrote them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::TimeSpan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultKind {
    /// The target gets SIGKILL, and is restarted when the fault ends.
    Kill,
    /// The target gets SIGTERM, and is restarted when the fault ends.
    Stop,
    /// The target gets SIGSTOP, and SIGCONT when the fault ends.
    Pause,
    /// No traffic passes to or from the target.
    Cut,
    /// No traffic passes to the target.
    CutIn,
    /// No traffic passes from the target.
    CutOut,
    /// TCP is cut in both directions, but UDP passes.
    CutTcp,
    /// Traffic is delayed in both directions.
    Delay,
    /// The server's writes to disk stop.
    StallDisk,
    /// Each of the server's syncs takes longer.
    SlowDisk,
    /// The server gets SIGKILL, loses what it had not synced, and is restarted when the fault ends.
    PowerCut,
}

impl FaultKind {
    /// Whether the fault acts on the links between processes, which therefore need relays.
    pub fn is_on_links(self) -> bool {
        matches!(self, Self::Cut | Self::CutIn | Self::CutOut | Self::CutTcp | Self::Delay)
    }

    /// Whether the fault is a signal, a stall or a power cut. A process is under at most one
    /// exclusive fault at a time, but can be under any number of other faults beside that one.
    pub fn is_exclusive(self) -> bool {
        !self.is_on_links() && self != Self::SlowDisk
    }

    /// Whether this operating system can inject the fault.
    pub fn is_available(self) -> bool {
        self != Self::PowerCut || rimlock_power_cut::SUPPORTED
    }

    /// Whether the fault can be injected into `target`. Only servers have a disk.
    pub fn suits(self, target: Target) -> bool {
        let on_disk = matches!(self, Self::StallDisk | Self::SlowDisk | Self::PowerCut);
        !on_disk || !matches!(target, Target::Proxy | Target::Client)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Target {
    /// The server that is the master of a partition when the fault begins.
    Master,
    Server,
    AllServers,
    Proxy,
    /// A generator, with all of its clients.
    Client,
}

/// Which of the target's links a cut or delay is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Peers {
    All,
    Servers,
    /// The links to generators and to proxies.
    Clients,
}

/// One `[[fault]]` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScheduledFault {
    /// When the fault first begins, counted from the end of the warm-up.
    pub at: TimeSpan,
    pub kind: FaultKind,
    pub target: Target,
    /// The number of the partition or process. Without it, the seed chooses one each time.
    pub which: Option<usize>,
    #[serde(rename = "for", default = "three_seconds")]
    pub lasting: TimeSpan,
    pub peers: Option<Peers>,
    pub delay: Option<TimeSpan>,
    #[serde(default = "once")]
    pub times: u32,
    /// The time from the start of one repetition to the start of the next.
    pub every: Option<TimeSpan>,
}

impl ScheduledFault {
    /// When the repetition with this number begins. The first has the number 0.
    pub fn start_of(&self, repetition: u32) -> Duration {
        self.at.0 + self.every.unwrap_or_default().0 * repetition
    }
}

/// The `[random_faults]` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RandomFaults {
    /// The mean time from the start of one fault to the start of the next. Faults may overlap.
    #[serde(default = "three_seconds")]
    pub every: TimeSpan,
    #[serde(default = "three_seconds")]
    pub longest: TimeSpan,
    pub kinds: Option<Vec<FaultKind>>,
    pub targets: Option<Vec<Target>>,
}

fn three_seconds() -> TimeSpan {
    TimeSpan::from_secs(3)
}

fn once() -> u32 {
    1
}

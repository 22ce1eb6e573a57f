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
    /// The target gets SIGSTOP and SIGCONT in turn, so that it runs for only a share of the time.
    Throttle,
    /// A greedy client opens many connections to the target, and makes no call on them.
    IdleConnections,
    /// A greedy client sends many plain gRPC reads of a large file at once, on one connection.
    LargeReads,
    /// A greedy client does as in `LargeReads`, but never takes the answers.
    UnreadReads,
}

impl FaultKind {
    /// Whether the fault acts on the links between processes, which therefore need relays.
    pub fn is_on_links(self) -> bool {
        matches!(self, Self::Cut | Self::CutIn | Self::CutOut | Self::CutTcp | Self::Delay)
    }

    /// Whether the fault is a greedy client.
    pub fn is_greedy(self) -> bool {
        self == Self::IdleConnections || self.reads_large_files()
    }

    pub fn reads_large_files(self) -> bool {
        matches!(self, Self::LargeReads | Self::UnreadReads)
    }

    /// Whether the clients of a generator that gets this fault no longer count as live.
    pub fn silences_clients(self) -> bool {
        matches!(self, Self::Kill | Self::Stop | Self::Pause)
    }

    /// Whether the fault is a signal, a stall or a power cut. A process is under at most one
    /// exclusive fault at a time, but can be under any number of other faults beside that one.
    pub fn is_exclusive(self) -> bool {
        !self.is_on_links() && !self.is_greedy() && self != Self::SlowDisk
    }

    /// Whether this operating system can inject the fault.
    pub fn is_available(self) -> bool {
        self != Self::PowerCut || rimlock_power_cut::SUPPORTED
    }

    /// Whether the fault can be injected into `target`. Only servers have a disk, and only masters
    /// and proxies answer reads.
    pub fn suits(self, target: Target) -> bool {
        match self {
            Self::StallDisk | Self::SlowDisk | Self::PowerCut => {
                !matches!(target, Target::Proxy | Target::Client)
            }
            Self::IdleConnections => target != Target::Client,
            Self::LargeReads | Self::UnreadReads => {
                matches!(target, Target::Master | Target::Proxy)
            }
            _ => true,
        }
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
    /// The group whose generators a fault on a client takes in turn, unless it has `which`.
    pub group: Option<String>,
    #[serde(rename = "for", default = "three_seconds")]
    pub lasting: TimeSpan,
    pub peers: Option<Peers>,
    pub delay: Option<TimeSpan>,
    /// The share of the time for which a throttled process runs.
    pub share: Option<f64>,
    /// How many connections or reads a greedy client makes.
    pub count: Option<usize>,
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

//! The `[workload]` table, which says what the clients do: a preset, and values that override it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::TimeSpan;

/// The name under which the `events` preset counts each event that a watcher receives.
pub const EVENT: &str = "event";
/// The name under which an observer counts each change of the members.
pub const OBSERVED: &str = "observed";

/// Returns the name of a group's call in the results. The main clients' group has no name.
pub fn counted_name(group: &str, call: &str) -> String {
    if group.is_empty() { call.to_owned() } else { format!("{group}.{call}") }
}

/// A value of `workload.kind`. It chooses the mix of operations and the other keys' defaults.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    Idle,
    Reads,
    Writes,
    Locks,
    Elections,
    Watch,
    Events,
    Ephemerals,
    Startup,
    Google,
    #[default]
    Mixed,
}

/// An operation that a client performs under load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    Read,
    UncachedRead,
    Stat,
    UncachedStat,
    List,
    Write,
    Delete,
    Lock,
    SharedLock,
    CachedLock,
    /// Takes a lock, and writes a value through the lock's handle.
    Elect,
    /// Reads the value that `Elect` writes.
    Leader,
    /// Creates an ephemeral file, holds it for a while, and closes it.
    Ephemeral,
    /// Registers a member in a directory of the files, keeps it for a while, and withdraws it.
    Register,
    /// Starts a new session, reads a file into its cache, and closes it.
    Session,
    /// Lists a bank, and moves an amount between two of its accounts by a transaction.
    Transfer,
    /// Creates a sequential file in a queue.
    Sequential,
    /// Takes a slot of a semaphore, holds it for a while, and releases it.
    Semaphore,
}

impl Op {
    /// The name under which the operation is counted, which is also its key in `workload.mix`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::UncachedRead => "uncached_read",
            Self::Stat => "stat",
            Self::UncachedStat => "uncached_stat",
            Self::List => "list",
            Self::Write => "write",
            Self::Delete => "delete",
            Self::Lock => "lock",
            Self::SharedLock => "shared_lock",
            Self::CachedLock => "cached_lock",
            Self::Elect => "elect",
            Self::Leader => "leader",
            Self::Ephemeral => "ephemeral",
            Self::Register => "register",
            Self::Session => "session",
            Self::Transfer => "transfer",
            Self::Sequential => "sequential",
            Self::Semaphore => "semaphore",
        }
    }

    /// Whether the checker can judge the other clients' calls only if it knows of this one.
    pub fn must_be_recorded(self) -> bool {
        matches!(self, Self::Write | Self::Delete | Self::Elect | Self::Transfer)
    }
}

/// The table as the user wrote it. [`Load`](super::Load) has the values with defaults filled in.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Workload {
    pub kind: Preset,
    pub mix: Option<BTreeMap<Op, u32>>,
    pub rate: Option<f64>,
    pub rate_per_client: Option<f64>,
    pub think: Option<TimeSpan>,
    pub max_under_way: Option<usize>,
    pub files: Option<usize>,
    pub first_file: usize,
    pub file_bytes: Option<usize>,
    pub rereads: Option<f64>,
    pub locks: Option<usize>,
    pub slots: Option<u32>,
    /// How many shards are spread over the clients. With 0, the clients are no workers.
    pub shards: u32,
    pub hold: Option<TimeSpan>,
    pub lock_delay: Option<TimeSpan>,
    pub warm_files: Option<usize>,
    pub watches: Option<usize>,
    /// Whether each client follows the held ephemeral files with `Registry::observe`.
    pub observe: bool,
    pub held_locks: usize,
    pub held_ephemerals: usize,
    /// The pause between the writes that one client makes to each partition to time outages.
    pub probe: Option<TimeSpan>,
}

impl Preset {
    /// The operations of the preset, each with its weight.
    pub fn mix(self) -> &'static [(Op, u32)] {
        use Op::*;
        match self {
            Self::Idle | Self::Startup => &[],
            Self::Reads => &[(Read, 1)],
            Self::Writes | Self::Watch | Self::Events => &[(Write, 1)],
            Self::Locks => &[(Lock, 3), (SharedLock, 1)],
            Self::Elections => &[(Elect, 1), (Leader, 9)],
            Self::Ephemerals => &[(Ephemeral, 1)],
            // The weights are millionths of all calls at the masters. KeepAlives are the other 93%.
            Self::Google => {
                &[(UncachedStat, 60_000), (UncachedRead, 9_289), (Write, 680), (Lock, 31)]
            }
            Self::Mixed => &[
                (Read, 53),
                (UncachedRead, 5),
                (Stat, 5),
                (List, 5),
                (Write, 12),
                (Delete, 2),
                (Lock, 2),
                (SharedLock, 2),
                (CachedLock, 2),
                (Elect, 2),
                (Leader, 8),
                (Ephemeral, 2),
            ],
        }
    }
}

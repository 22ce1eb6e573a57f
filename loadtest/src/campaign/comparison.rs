//! The settings of a comparison: the systems, the rows of work, and the sizes of those rows.

use serde::{Deserialize, Serialize};

use super::TimeSpan;

/// A campaign file that has a `[comparison]` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Comparison {
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub description: String,
    #[serde(rename = "comparison")]
    pub settings: ComparisonSettings,
    /// The text of the file, which the report quotes.
    #[serde(skip_deserializing, rename = "campaign")]
    pub text: String,
}

/// The `[comparison]` table. `docs/load-testing.md` describes each key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default, expecting = "struct Settings")]
pub struct ComparisonSettings {
    pub systems: Vec<SystemName>,
    pub rows: Vec<Row>,
    /// How many times each row is measured on each system.
    pub runs: usize,
    pub duration: TimeSpan,
    pub warm_up: TimeSpan,
    /// How long ZooKeeper does mixed work before its rows, so that its JVM has compiled the code.
    pub jvm_warm_up: TimeSpan,
    /// How long quiet sessions are watched. The time should cover whole rounds of renewals.
    pub quiet: TimeSpan,
    /// How many threads the clients run on.
    pub threads: usize,
    pub value_bytes: usize,
    /// How many callers the rows of write rates have.
    pub writers: usize,
    /// How many callers the rows of reads and of lock cycles have.
    pub callers: usize,
    pub contenders: usize,
    pub watchers: usize,
    pub sessions: usize,
}

impl Default for ComparisonSettings {
    fn default() -> Self {
        Self {
            systems: vec![SystemName::Rimlock],
            rows: Row::ALL.to_vec(),
            runs: 3,
            duration: TimeSpan::from_secs(3),
            warm_up: TimeSpan::from_secs(1),
            jvm_warm_up: TimeSpan::from_secs(60),
            quiet: TimeSpan::from_secs(8),
            threads: 1,
            value_bytes: 256,
            writers: 256,
            callers: 64,
            contenders: 16,
            watchers: 1000,
            sessions: 10_000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SystemName {
    Rimlock,
    ZooKeeper,
    Etcd,
}

impl SystemName {
    pub const ALL: [Self; 3] = [Self::Rimlock, Self::ZooKeeper, Self::Etcd];

    pub fn title(self) -> &'static str {
        match self {
            Self::Rimlock => "Rimlock",
            Self::ZooKeeper => "ZooKeeper",
            Self::Etcd => "etcd",
        }
    }
}

/// One kind of work, which gives one row of the comparison's table.
///
/// Rows are measured in this order, except that `SessionMemory` goes first, on servers of its own.
/// `WriteGap` is last because it restarts a server, whose JVM then loses its compiled code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Row {
    WriteLatency,
    Writes,
    WritesOneDirectory,
    SharedWrites,
    SharedWritesOneDirectory,
    Reads,
    ProxyReads,
    CachedReads,
    LockCycles,
    LockHandovers,
    FanOut,
    SessionCores,
    SessionMemory,
    SessionStart,
    WriteGap,
}

impl Row {
    pub const ALL: [Self; 15] = [
        Self::WriteLatency,
        Self::Writes,
        Self::WritesOneDirectory,
        Self::SharedWrites,
        Self::SharedWritesOneDirectory,
        Self::Reads,
        Self::ProxyReads,
        Self::CachedReads,
        Self::LockCycles,
        Self::LockHandovers,
        Self::FanOut,
        Self::SessionCores,
        Self::SessionMemory,
        Self::SessionStart,
        Self::WriteGap,
    ];

    pub fn title(self, settings: &ComparisonSettings) -> String {
        let ComparisonSettings { writers, callers, contenders, watchers, sessions, .. } = settings;
        let own_connections = format!("Writes, {writers} callers on their own connections");
        let shared = format!("Writes, {writers} callers on 3 connections");
        match self {
            Self::WriteLatency => "Write, 1 caller, median".to_owned(),
            Self::Writes => format!("{own_connections}, a directory each"),
            Self::WritesOneDirectory => format!("{own_connections}, one directory"),
            Self::SharedWrites => format!("{shared}, a directory each"),
            Self::SharedWritesOneDirectory => format!("{shared}, one directory"),
            Self::Reads => format!("Uncached linearizable reads, {callers} callers"),
            Self::ProxyReads => {
                format!("Reads from a proxy's cache, {callers} callers (peers: stale)")
            }
            Self::CachedReads => {
                format!("Reads from the client's cache, {callers} callers (peers: stale)")
            }
            Self::LockCycles => format!("Lock cycles, {callers} callers"),
            Self::LockHandovers => format!("Changes of holder, {contenders} contenders"),
            Self::FanOut => format!("One change to {watchers} watchers, median to the last"),
            Self::SessionCores => format!("{sessions} quiet sessions: CPU"),
            Self::SessionMemory => format!("{sessions} quiet sessions: memory for each"),
            Self::SessionStart => format!("{sessions} quiet sessions: time to establish"),
            Self::WriteGap => "Write gap after kill -9 of the leader".to_owned(),
        }
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::WriteLatency | Self::FanOut | Self::WriteGap => "ms",
            Self::SessionCores => "cores",
            Self::SessionMemory => "KiB",
            Self::SessionStart => "s",
            _ => "/s",
        }
    }

    pub fn more_is_better(self) -> bool {
        self.unit() == "/s"
    }
}

//! What a `[comparison]` says: the systems, the rows of the table, and their sizes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::campaign::Span;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Comparison {
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub description: String,
    #[serde(rename = "comparison")]
    pub settings: Settings,
    /// The file, for the report.
    #[serde(skip_deserializing, rename = "campaign")]
    pub text: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Settings {
    pub systems: Vec<Name>,
    pub rows: Vec<Row>,
    pub runs: usize,
    pub duration: Span,
    pub warm_up: Span,
    pub jvm_warm_up: Span,
    /// How long quiet sessions are watched. It should cover whole rounds of renewals.
    pub quiet: Span,
    pub threads: usize,
    pub value_bytes: usize,
    pub writers: usize,
    pub callers: usize,
    pub contenders: usize,
    pub watchers: usize,
    pub sessions: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let seconds = |seconds| Span(Duration::from_secs(seconds));
        Self {
            systems: vec![Name::Rimlock],
            rows: Row::ALL.to_vec(),
            runs: 3,
            duration: seconds(3),
            warm_up: seconds(1),
            jvm_warm_up: seconds(60),
            quiet: seconds(8),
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
pub enum Name {
    Rimlock,
    ZooKeeper,
    Etcd,
}

impl Name {
    pub const ALL: [Self; 3] = [Self::Rimlock, Self::ZooKeeper, Self::Etcd];

    pub fn title(self) -> &'static str {
        match self {
            Self::Rimlock => "Rimlock",
            Self::ZooKeeper => "ZooKeeper",
            Self::Etcd => "etcd",
        }
    }
}

/// In the order in which they are measured. The last restarts servers, which cools a JVM down.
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

    pub fn title(self, settings: &Settings) -> String {
        let Settings { writers, callers, contenders, watchers, sessions, .. } = settings;
        let own = format!("Writes, {writers} callers on their own connections");
        let shared = format!("Writes, {writers} callers on 3 connections");
        match self {
            Self::WriteLatency => "Write, 1 caller, median".to_owned(),
            Self::Writes => format!("{own}, a directory each"),
            Self::WritesOneDirectory => format!("{own}, one directory"),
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

//! What the clients do: a preset, and the values that override it.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Settings, Span};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    Idle,
    Reads,
    Writes,
    Locks,
    Elections,
    Watch,
    Ephemerals,
    Startup,
    Google,
    #[default]
    Mixed,
}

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
    Elect,
    Leader,
    Ephemeral,
}

impl Op {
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
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Workload {
    pub kind: Preset,
    pub mix: Option<BTreeMap<Op, u32>>,
    pub rate: Option<f64>,
    pub rate_per_client: Option<f64>,
    pub think: Option<Span>,
    pub files: Option<usize>,
    pub file_bytes: Option<usize>,
    pub rereads: Option<f64>,
    pub locks: Option<usize>,
    pub hold: Option<Span>,
    pub lock_delay: Option<Span>,
    pub warm_files: Option<usize>,
    pub watches: Option<usize>,
    pub held_locks: usize,
    pub held_ephemerals: usize,
    pub probe: Option<Span>,
}

/// A workload with nothing left open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Load {
    pub mix: Vec<(Op, u32)>,
    /// Operations a second over all clients. Without it the loop is closed.
    pub rate: Option<f64>,
    pub think: Duration,
    pub files: usize,
    pub file_bytes: usize,
    /// The size of every tenth file.
    pub large_file_bytes: usize,
    /// The share of reads that go to the client's own file, and so mostly to its cache.
    pub rereads: f64,
    pub locks: usize,
    pub hold: Duration,
    pub warm_files: usize,
    pub watches: usize,
}

impl Load {
    pub fn of(settings: &Settings, partitions: usize) -> Self {
        let (given, clients) = (&settings.workload, settings.clients.count);
        let mut mix = match &given.mix {
            Some(mix) => mix.iter().map(|(&op, &weight)| (op, weight)).collect(),
            None => given.kind.mix().to_vec(),
        };
        mix.retain(|&(_, weight)| weight > 0);
        let google = given.kind == Preset::Google;
        let warm_files = given.warm_files.unwrap_or(match given.kind {
            Preset::Idle | Preset::Startup | Preset::Google => partitions,
            _ => 0,
        });
        // A KeepAlive is held for two thirds of the lease.
        let keep_alives = (clients * partitions) as f64 * 1.5 / settings.lease().as_secs_f64();
        let usual_rate = match given.kind {
            Preset::Google => Some(keep_alives * 7.0 / 93.0),
            Preset::Watch => Some(10.0),
            _ => None,
        };
        let rate = (given.rate.or(given.rate_per_client.map(|rate| rate * clients as f64)))
            .or(usual_rate.filter(|_| given.think.is_none()));
        let files = given.files.unwrap_or(match given.kind {
            Preset::Google => (clients * warm_files / 10).max(1).next_multiple_of(partitions),
            Preset::Watch => 1,
            _ => 16_usize.next_multiple_of(partitions),
        });
        let file_bytes = given.file_bytes.unwrap_or(if google { 512 } else { 64 });
        let watches = usize::from(matches!(given.kind, Preset::Watch | Preset::Mixed));
        Self {
            mix,
            rate,
            think: given.think.unwrap_or_default().0,
            files,
            file_bytes,
            large_file_bytes: if google { file_bytes.max(8192) } else { file_bytes },
            rereads: given.rereads.unwrap_or(if given.kind == Preset::Mixed { 0.6 } else { 0.0 }),
            locks: given.locks.unwrap_or(partitions.max(4)),
            hold: given.hold.map_or(Duration::from_millis(10), |hold| hold.0),
            warm_files,
            watches: given.watches.unwrap_or(watches),
        }
    }

    pub fn bytes_of(&self, file: usize) -> usize {
        if file % 10 == 9 { self.large_file_bytes } else { self.file_bytes }
    }

    pub fn does(&self, op: Op) -> bool {
        self.mix.iter().any(|&(other, _)| other == op)
    }
}

impl Preset {
    fn mix(self) -> &'static [(Op, u32)] {
        use Op::*;
        match self {
            Self::Idle | Self::Startup => &[],
            Self::Reads => &[(Read, 1)],
            Self::Writes | Self::Watch => &[(Write, 1)],
            Self::Locks => &[(Lock, 3), (SharedLock, 1)],
            Self::Elections => &[(Elect, 1), (Leader, 9)],
            Self::Ephemerals => &[(Ephemeral, 1)],
            // In millionths of all calls at the masters. KeepAlives make up the other 93%.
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

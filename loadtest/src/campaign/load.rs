//! Works out the load of a run from its `[workload]` table and the defaults of its preset.

use std::{ops::Range, time::Duration};

use rimlock_proto::lease::{DEFAULT_LEASE, renewal_period};
use serde::{Deserialize, Serialize};

use super::{EVENT, OBSERVED, Op, Preset, Settings};

const DEFAULT_FILES: usize = 16;
const DEFAULT_FILE_BYTES: usize = 64;
/// By default there is one contended lock for each partition, but no fewer than this.
const MIN_DEFAULT_LOCKS: usize = 4;
const DEFAULT_SLOTS: u32 = 3;
const DEFAULT_HOLD: Duration = Duration::from_millis(10);
/// One file in this many has [`Load::large_file_bytes`].
const LARGE_FILE_INTERVAL: usize = 10;
const DEFAULT_MAX_UNDER_WAY: usize = 20_000;
const MIXED_REREADS: f64 = 0.6;
const WATCH_WRITES_PER_SECOND: f64 = 10.0;

// The `google` preset follows the figures that were reported for a Chubby cell.
const GOOGLE_KEEP_ALIVE_PERCENT: f64 = 93.0;
const GOOGLE_CACHERS_PER_FILE: usize = 10;
const GOOGLE_FILE_BYTES: usize = 512;
const GOOGLE_LARGE_FILE_BYTES: usize = 8192;

/// A workload with every default filled in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Load {
    /// The operations with their weights, all above zero. Idle clients have an empty mix.
    pub mix: Vec<(Op, u32)>,
    pub pace: Pace,
    /// With this many operations under way, a generator's open loop waits.
    pub max_under_way: usize,
    pub files: usize,
    first_file: usize,
    file_bytes: usize,
    large_file_bytes: usize,
    /// The share of reads that go to the client's own file, and so mostly hit the client's cache.
    pub rereads: f64,
    /// How many locks the clients contend for, and how many semaphores, banks and queues.
    pub locks: usize,
    /// The slots of each semaphore.
    pub slots: u32,
    /// The mean time for which an operation holds its lock or its ephemeral file.
    pub hold: Duration,
    /// How many files each client reads into its cache when it starts.
    pub warm_files: usize,
    /// How many files each client watches.
    pub watches: usize,
}

/// What decides when an operation starts.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Pace {
    /// The mix is empty, so the clients only renew their leases.
    Idle,
    /// All clients together start `rate` operations a second, whether or not the cell answers.
    OpenLoop { rate: f64 },
    /// Each client starts an operation `think` after its previous operation has ended.
    ClosedLoop { think: Duration },
}

impl Load {
    /// `partitions` is the count that the cell reports, since an existing cell's is not in
    /// `settings`.
    pub fn of(settings: &Settings, partitions: usize) -> Self {
        let given = &settings.workload;
        let mut mix = match &given.mix {
            Some(mix) => mix.iter().map(|(&op, &weight)| (op, weight)).collect(),
            None => given.kind.mix().to_vec(),
        };
        mix.retain(|&(_, weight)| weight > 0);
        let warm_files = given.warm_files.unwrap_or(match given.kind {
            Preset::Idle | Preset::Startup | Preset::Google => partitions,
            _ => 0,
        });
        let files = given.files.unwrap_or(match given.kind {
            Preset::Google => {
                let files = settings.clients.count * warm_files / GOOGLE_CACHERS_PER_FILE;
                files.max(1).next_multiple_of(partitions)
            }
            Preset::Watch | Preset::Events => 1,
            _ => DEFAULT_FILES.next_multiple_of(partitions),
        });
        let file_bytes = given.file_bytes.unwrap_or(match given.kind {
            Preset::Google => GOOGLE_FILE_BYTES,
            _ => DEFAULT_FILE_BYTES,
        });
        Self {
            pace: if mix.is_empty() { Pace::Idle } else { pace(settings, partitions) },
            mix,
            max_under_way: given.max_under_way.unwrap_or(DEFAULT_MAX_UNDER_WAY),
            files,
            first_file: given.first_file,
            file_bytes,
            large_file_bytes: match given.kind {
                Preset::Google => file_bytes.max(GOOGLE_LARGE_FILE_BYTES),
                _ => file_bytes,
            },
            rereads: given.rereads.unwrap_or(match given.kind {
                Preset::Mixed => MIXED_REREADS,
                _ => 0.0,
            }),
            locks: given.locks.unwrap_or(partitions.max(MIN_DEFAULT_LOCKS)),
            slots: given.slots.unwrap_or(DEFAULT_SLOTS),
            hold: given.hold.map_or(DEFAULT_HOLD, |hold| hold.0),
            warm_files,
            watches: given.watches.unwrap_or(match given.kind {
                Preset::Watch | Preset::Events | Preset::Mixed => 1,
                _ => 0,
            }),
        }
    }

    /// The numbers in the layout of the files that the clients use.
    pub fn file_numbers(&self) -> Range<usize> {
        self.first_file..self.first_file + self.files
    }

    /// The number in the layout of the file with this index. Larger indexes wrap around.
    pub fn file(&self, index: usize) -> usize {
        self.first_file + index % self.files
    }

    /// The names under which the calls of clients with these `settings` are counted.
    pub fn call_names(&self, settings: &Settings) -> Vec<&'static str> {
        let workload = &settings.workload;
        let others = [
            ("start", true),
            ("probe", workload.probe.is_some()),
            ("publish", self.includes(Op::Elect)),
            ("cached_lock_at_hand", self.includes(Op::CachedLock)),
            (EVENT, workload.kind == Preset::Events),
            (OBSERVED, workload.observe),
        ];
        let others = others.into_iter().filter_map(|(name, is_made)| is_made.then_some(name));
        self.mix.iter().map(|(op, _)| op.name()).chain(others).collect()
    }

    /// The size of the file with this number.
    pub fn bytes_of(&self, file: usize) -> usize {
        let is_large = (file + 1).is_multiple_of(LARGE_FILE_INTERVAL);
        if is_large { self.large_file_bytes } else { self.file_bytes }
    }

    pub fn includes(&self, op: Op) -> bool {
        self.mix.iter().any(|&(other, _)| other == op)
    }

    /// The operations that are offered each second, if the loop is open.
    pub fn rate(&self) -> Option<f64> {
        match self.pace {
            Pace::OpenLoop { rate } => Some(rate),
            Pace::Idle | Pace::ClosedLoop { .. } => None,
        }
    }
}

/// Returns the pace that the campaign gives, or else the pace of its preset.
fn pace(settings: &Settings, partitions: usize) -> Pace {
    let given = &settings.workload;
    let rate_of_clients = given.rate_per_client.map(|rate| rate * settings.clients.count as f64);
    if let Some(rate) = given.rate.or(rate_of_clients) {
        return Pace::OpenLoop { rate };
    }
    if let Some(think) = given.think {
        return Pace::ClosedLoop { think: think.0 };
    }
    match given.kind {
        Preset::Google => Pace::OpenLoop { rate: google_rate(settings, partitions) },
        Preset::Watch | Preset::Events => Pace::OpenLoop { rate: WATCH_WRITES_PER_SECOND },
        _ => Pace::ClosedLoop { think: Duration::ZERO },
    }
}

/// Returns the rate of operations at which the KeepAlives of direct clients, which have a lease
/// with every partition, are [`GOOGLE_KEEP_ALIVE_PERCENT`] of all calls at the masters.
fn google_rate(settings: &Settings, partitions: usize) -> f64 {
    // This ratio is the same for every lease, and the default lease gives it without rounding.
    let renewals_per_lease = DEFAULT_LEASE.div_duration_f64(renewal_period(DEFAULT_LEASE));
    let leases = (settings.clients.count * partitions) as f64;
    let keep_alives_per_second = leases * renewals_per_lease / settings.lease().as_secs_f64();
    keep_alives_per_second * (100.0 - GOOGLE_KEEP_ALIVE_PERCENT) / GOOGLE_KEEP_ALIVE_PERCENT
}

//! The paths of a run's files and locks in the cell.
//!
//! A node lives in the partition of its directory. So the layout finds one directory for each
//! partition, and spreads the numbered files and locks evenly over those directories.

use anyhow::{Context, Result};
use rimlock_partition_map::PartitionMap;
use serde::{Deserialize, Serialize};

/// How many names are tried in the search for a directory that belongs to a given partition.
const MAX_CANDIDATES: u32 = 100_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    /// The scratch directory that holds every node of the run. Its name is random.
    pub root: String,
    /// For each partition in order, a directory whose children live in that partition.
    pub directories: Vec<String>,
}

impl Layout {
    pub fn new(map: &PartitionMap) -> Result<Self> {
        let root = format!("/loadtest-{:012x}", rand::random::<u64>() >> 16);
        let directory = |partition| {
            let mut names = (0..MAX_CANDIDATES).map(|number| format!("{root}/d{number}"));
            let found = names.find(|name| map.of_directory(name) == partition);
            found.with_context(|| format!("no directory belongs to partition {partition}"))
        };
        let directories = map.partitions().map(directory).collect::<Result<_>>()?;
        Ok(Self { root, directories })
    }

    fn nth(&self, kind: &str, number: usize) -> String {
        format!("{}/{kind}-{number}", self.directory_of(number))
    }

    pub fn file(&self, number: usize) -> String {
        self.nth("file", number)
    }

    /// A lock that clients contend for.
    pub fn lock(&self, number: usize) -> String {
        self.nth("lock", number)
    }

    /// A lock whose holder writes a value to it, as the winner of an election does.
    pub fn election(&self, number: usize) -> String {
        self.nth("leader", number)
    }

    /// A directory of accounts, between which transactions move amounts.
    pub fn bank(&self, number: usize) -> String {
        format!("{}/bank-{number}", self.root)
    }

    /// A directory of sequential files.
    pub fn queue(&self, number: usize) -> String {
        format!("{}/queue-{number}", self.root)
    }

    /// A semaphore's directory. Groups share a semaphore only if they agree on its `slots`.
    pub fn semaphore(&self, slots: u32, number: usize) -> String {
        format!("{}/semaphore{slots}-{number}", self.root)
    }

    /// The directory of the shards that the clients of `group` share.
    pub fn shards(&self, group: &str) -> String {
        format!("{}/shards{group}", self.root)
    }

    /// A file of the largest size, for greedy clients to read. It is in this partition.
    pub fn large_file(&self, partition: usize) -> String {
        self.nth("large", partition)
    }

    /// The directory of the file with this number.
    pub fn directory_of(&self, number: usize) -> &str {
        &self.directories[number % self.directories.len()]
    }

    /// A lock that one client of `group` holds for the whole run.
    pub fn held_lock(&self, group: &str, number: usize) -> String {
        self.nth(&format!("held{group}"), number)
    }

    /// An ephemeral file that one client holds for the whole run. The name includes the generator's
    /// incarnation, so that a restarted generator does not reopen the file of a killed session.
    pub fn held_ephemeral(&self, group: &str, number: usize, incarnation: u64) -> String {
        let stem = Self::held_ephemeral_stem(group, number);
        format!("{}/{stem}.{incarnation}", self.ephemerals_directory())
    }

    /// The part of a held ephemeral file's name that comes before the dot and the incarnation.
    pub fn held_ephemeral_stem(group: &str, number: usize) -> String {
        format!("held{group}-{number}")
    }

    /// The files that the probe writes to, one in each partition.
    pub fn probes(&self) -> impl Iterator<Item = String> {
        (0..self.directories.len()).map(|partition| self.nth("probe", partition))
    }

    pub fn ephemerals_directory(&self) -> String {
        format!("{}/members", self.root)
    }
}

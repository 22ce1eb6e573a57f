//! The paths of a run's files and locks in the cell.
//!
//! A node lives in the partition of its directory. So the layout finds one directory for each
//! partition, and spreads the numbered files and locks evenly over those directories.

use std::collections::HashSet;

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
        format!("{}/{kind}-{number}", self.directories[number % self.directories.len()])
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

    /// A lock that one client holds for the whole run.
    pub fn held_lock(&self, number: usize) -> String {
        self.nth("held", number)
    }

    /// An ephemeral file that one client holds for the whole run. The name includes the generator's
    /// incarnation, so that a restarted generator does not reopen the file of a killed session.
    pub fn held_ephemeral(&self, number: usize, incarnation: u64) -> String {
        format!("{}/held-{number}.{incarnation}", self.ephemerals_directory())
    }

    /// Counts the held ephemeral files among `names`. Incarnations of one file count once.
    pub fn count_held_ephemerals<'a>(names: impl Iterator<Item = &'a str>) -> usize {
        let numbers = names.filter_map(|name| name.strip_prefix("held-")?.split('.').next());
        numbers.collect::<HashSet<_>>().len()
    }

    /// The files that the probe writes to, one in each partition.
    pub fn probes(&self) -> impl Iterator<Item = String> {
        (0..self.directories.len()).map(|partition| self.nth("probe", partition))
    }

    pub fn ephemerals_directory(&self) -> String {
        format!("{}/members", self.root)
    }
}

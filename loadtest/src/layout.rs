//! Where a run's files are. They are dealt evenly round the partitions.

use std::collections::HashSet;

use anyhow::{Context, Result};
use rimlock_partition_map::PartitionMap;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    /// The scratch directory that holds all the rest.
    pub root: String,
    /// One whose children are in each partition.
    pub directories: Vec<String>,
}

impl Layout {
    pub fn new(map: &PartitionMap) -> Result<Self> {
        let root = format!("/loadtest-{:012x}", rand::random::<u64>() >> 16);
        let directory = |partition| {
            let mut names = (0..100_000).map(|number| format!("{root}/d{number}"));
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

    pub fn lock(&self, number: usize) -> String {
        self.nth("lock", number)
    }

    pub fn election(&self, number: usize) -> String {
        self.nth("leader", number)
    }

    pub fn held_lock(&self, number: usize) -> String {
        self.nth("held", number)
    }

    /// A process that is started again must not open the file of its former self.
    pub fn held_ephemeral(&self, number: usize, life: u64) -> String {
        format!("{}/held-{number}.{life}", self.members())
    }

    /// How many different ones are among the `names` of the ephemeral files.
    pub fn count_held_ephemerals<'a>(names: impl Iterator<Item = &'a str>) -> usize {
        let numbers = names.filter_map(|name| name.strip_prefix("held-")?.split('.').next());
        numbers.collect::<HashSet<_>>().len()
    }

    pub fn probes(&self) -> impl Iterator<Item = String> {
        (0..self.directories.len()).map(|partition| self.nth("probe", partition))
    }

    /// The directory of the ephemeral files.
    pub fn members(&self) -> String {
        format!("{}/members", self.root)
    }
}

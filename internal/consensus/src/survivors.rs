//! Reading what stopped servers have left, when their quorum is gone for good.

use std::{
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use openraft::{EntryPayload, LogIdOptionExt};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::PartitionId;

use crate::{
    Damaged, OpenError, Record,
    disk::{Opened, keys},
    private_copy::PrivateCopy,
    raft::{Data, Entry},
    store::{Extent, record},
    wire::{Wire, malformed},
};

/// The data directories of some of a cell's servers. It works on copies, and leaves them as they
/// are. Its calls block.
pub struct Survivors {
    map: PartitionMap,
    directories: Vec<(PathBuf, Opened)>,
    /// Declared last, so that each database is closed before its files are deleted.
    _copies: Vec<PrivateCopy>,
}

impl Survivors {
    /// Opens the directories, which must all be of one cell. Their copies go in `scratch`.
    pub fn open(paths: &[PathBuf], scratch: &Path) -> io::Result<Self> {
        let copies = paths
            .iter()
            .map(|path| PrivateCopy::of(path, scratch))
            .collect::<io::Result<Vec<_>>>()?;
        let (mut newest, mut directories) = (None::<PartitionMap>, Vec::<(PathBuf, Opened)>::new());
        for (path, copy) in paths.iter().zip(&copies) {
            let opened = copy.open()?;
            let map = opened
                .tables
                .get(keys::CELL)
                .and_then(|map| map.map(|map| PartitionMap::from_bytes(&map)).transpose());
            let map = map.map_err(|error| io::Error::other(OpenError::new(path, error)))?;
            let map =
                map.ok_or_else(|| malformed(format!("{} belongs to no cell", path.display())))?;
            if let Some(other) = newest.as_ref().filter(|other| other.cell() != map.cell()) {
                let (path, own, other) = (path.display(), map.cell(), other.cell());
                return Err(malformed(format!(
                    "{path} belongs to cell {own}, and the one before it to cell {other}"
                )));
            }
            if let Some((twin, _)) =
                directories.iter().find(|(_, twin)| twin.server == opened.server)
            {
                let (path, twin) = (path.display(), twin.display());
                return Err(malformed(format!(
                    "{twin} and {path} are copies of one server's data"
                )));
            }
            newest = newest.into_iter().chain([map]).max_by_key(PartitionMap::version);
            directories.push((path.clone(), opened));
        }
        Ok(Self {
            map: newest.ok_or_else(|| malformed("no data directory was given"))?,
            directories,
            _copies: copies,
        })
    }

    /// The newest map that any of them has.
    pub fn map(&self) -> &PartitionMap {
        &self.map
    }

    /// Whether they include one of every majority of `partition`'s replicas, and so have every
    /// change that was acknowledged.
    pub fn are_enough(&self, partition: PartitionId) -> bool {
        let here = |id| self.directories.iter().any(|(_, opened)| opened.server == id);
        let missing = self.map.replicas(partition).filter(|&(id, _)| !here(id)).count();
        let voters =
            self.map.wire().partitions.get(partition.index()).map_or(0, |p| p.replicas.len());
        missing <= voters / 2
    }

    /// Gives `state` the checkpoint and then the entries of the replica that got furthest. No
    /// replica knows which of its last entries committed, so all are applied.
    pub fn replay<S>(
        &self,
        partition: PartitionId,
        state: &mut S,
        load: impl Fn(&mut S, Record) -> Result<(), Damaged>,
        apply: impl Fn(&mut S, Bytes) -> Result<(), Damaged>,
    ) -> io::Result<()> {
        let mut replicas = Vec::new();
        for (path, Opened { tables, .. }) in &self.directories {
            let extent = Extent::read(tables, partition)
                .map_err(|error| io::Error::other(OpenError::new(path, error)))?;
            replicas.extend(
                (!extent.erasing && extent.end().is_some()).then_some((extent, path, tables)),
            );
        }
        let Some((extent, path, tables)) =
            replicas.into_iter().max_by_key(|(extent, ..)| extent.end())
        else {
            let holders =
                Vec::from_iter(self.map.replicas(partition).map(|(_, at)| at.to_string()));
            return Err(malformed(format!(
                "none of these directories has partition {partition}, which was on {}",
                holders.join(", ")
            )));
        };
        let refused = |Damaged(why)| malformed(why);
        let mut read = || {
            if let Some((_, generation)) = extent.checkpoint {
                let records = keys::records(partition, generation..generation.saturating_add(1));
                for item in tables.keyspace.range(records) {
                    load(state, record(item)?.1).map_err(refused)?;
                }
            }
            let mut last = extent.checkpoint.map(|(id, _)| id);
            // A snapshot may have overtaken the log, whose rest is then from an older term.
            let end = if extent.last > last { extent.last.next_index() } else { 0 };
            for index in last.next_index()..end {
                let entry = tables.entry(partition, index)?;
                let entry =
                    Entry::from_bytes(&entry.ok_or_else(|| malformed("the log has a gap"))?)?;
                if last.replace(entry.log_id) > Some(entry.log_id) {
                    return Err(malformed("the log is out of order"));
                }
                if let EntryPayload::Normal(Data::Machine(entry)) = entry.payload {
                    apply(state, entry).map_err(refused)?;
                }
            }
            Ok(())
        };
        read().map_err(|error| io::Error::other(OpenError::new(path, error)))
    }
}

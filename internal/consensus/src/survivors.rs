//! Reading the data directories of stopped servers, to save a cell whose quorum is gone for good.

use std::{
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use openraft::{EntryPayload, LogIdOptionExt};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::PartitionId;

use crate::{
    disk::{Opened, PrivateCopy, keys},
    error::{OpenError, malformed},
    machine::{Damaged, Record},
    raft::{Entry, EntryData},
    store::{Extent, decode_record, stored_map},
    wire::Wire,
};

/// The data directories of some of a cell's servers. Only copies are opened, so the directories
/// stay as they are. All methods may block.
pub struct Survivors {
    map: PartitionMap,
    directories: Vec<Directory>,
    /// This field comes last, so that each database is closed before its files are deleted.
    _copies: Vec<PrivateCopy>,
}

struct Directory {
    /// The path of the original, which errors name.
    path: PathBuf,
    /// The copy.
    opened: Opened,
}

/// Returns the error for a data directory at `path` that could not be read.
fn unreadable(path: &Path, error: io::Error) -> io::Error {
    io::Error::other(OpenError::new(path, error))
}

impl Survivors {
    /// Opens the directories, which must all be of one cell. Their copies go in `scratch`.
    pub fn open(paths: &[PathBuf], scratch: &Path) -> io::Result<Self> {
        let copies = paths
            .iter()
            .map(|path| PrivateCopy::of(path, scratch))
            .collect::<io::Result<Vec<_>>>()?;
        let mut newest = None::<PartitionMap>;
        let mut directories = Vec::<Directory>::new();
        for (path, copy) in paths.iter().zip(&copies) {
            let opened = copy.open()?;
            let name = path.display();
            let map = stored_map(&opened.data).map_err(|error| unreadable(path, error))?;
            let map = map.ok_or_else(|| malformed(format!("{name} belongs to no cell")))?;
            if let Some(other) = newest.as_ref().filter(|other| other.cell() != map.cell()) {
                return Err(malformed(format!(
                    "{name} belongs to cell {}, and the one before it to cell {}",
                    map.cell(),
                    other.cell()
                )));
            }
            if let Some(same) = directories.iter().find(|it| it.opened.server == opened.server) {
                return Err(malformed(format!(
                    "{} and {name} are copies of one server's data",
                    same.path.display()
                )));
            }
            if newest.as_ref().is_none_or(|newest| map.version() >= newest.version()) {
                newest = Some(map);
            }
            directories.push(Directory { path: path.clone(), opened });
        }
        Ok(Self {
            map: newest.ok_or_else(|| malformed("no data directory was given"))?,
            directories,
            _copies: copies,
        })
    }

    /// The newest map that any of the directories has.
    pub fn map(&self) -> &PartitionMap {
        &self.map
    }

    /// Whether the directories include one of every majority of `partition`'s replicas, and so have
    /// every change that was acknowledged.
    pub fn are_enough(&self, partition: PartitionId) -> bool {
        let is_here = |id| self.directories.iter().any(|directory| directory.opened.server == id);
        let missing = self.map.replicas(partition).filter(|&(id, _)| !is_here(id)).count();
        let placement = self.map.wire().partitions.get(partition.index());
        let voters = placement.map_or(0, |placement| placement.replicas.len());
        missing <= voters / 2
    }

    /// Rebuilds `partition` in `state`, from the replica that got furthest. `load` is given each
    /// record of the checkpoint, and then `apply` each later entry. No replica knows which of its
    /// last entries committed, so all of them are applied.
    pub fn replay<S>(
        &self,
        partition: PartitionId,
        state: &mut S,
        load: impl Fn(&mut S, Record) -> Result<(), Damaged>,
        apply: impl Fn(&mut S, Bytes) -> Result<(), Damaged>,
    ) -> io::Result<()> {
        let (directory, extent) = self.furthest_replica(partition)?;
        let data = &directory.opened.data;
        let refused = |Damaged(why)| malformed(why);
        let mut read = || {
            if let Some(checkpoint) = extent.checkpoint {
                for item in data.keyspace.range(keys::generation(partition, checkpoint.generation))
                {
                    let (_, record) = decode_record(item)?;
                    load(state, record).map_err(refused)?;
                }
            }
            let mut last = extent.checkpoint.map(|checkpoint| checkpoint.applied);
            // A snapshot may have overtaken the log. What is left of the log is then from an older
            // term, and must not be applied.
            if extent.last <= last {
                return Ok(());
            }
            for index in last.next_index()..extent.last.next_index() {
                let entry = data.entry(partition, index)?;
                let entry =
                    Entry::from_bytes(&entry.ok_or_else(|| malformed("the log has a gap"))?)?;
                if last > Some(entry.log_id) {
                    return Err(malformed("the log is out of order"));
                }
                last = Some(entry.log_id);
                if let EntryPayload::Normal(EntryData::Machine(entry)) = entry.payload {
                    apply(state, entry).map_err(refused)?;
                }
            }
            Ok(())
        };
        read().map_err(|error| unreadable(&directory.path, error))
    }

    /// Returns the directory whose replica of `partition` has the latest entry, and its extent.
    fn furthest_replica(&self, partition: PartitionId) -> io::Result<(&Directory, Extent)> {
        let mut replicas = Vec::new();
        for directory in &self.directories {
            let extent = Extent::read(&directory.opened.data, partition)
                .map_err(|error| unreadable(&directory.path, error))?;
            if !extent.erasing && extent.end().is_some() {
                replicas.push((directory, extent));
            }
        }
        replicas.into_iter().max_by_key(|(_, extent)| extent.end()).ok_or_else(|| {
            let holders = self.map.replicas(partition).map(|(_, address)| address.to_string());
            malformed(format!(
                "none of these directories has partition {partition}, which was on {}",
                Vec::from_iter(holders).join(", ")
            ))
        })
    }
}

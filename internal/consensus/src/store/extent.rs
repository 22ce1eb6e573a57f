//! How much of a partition a disk has, and the erasure of a replica that has moved away.

use std::{io, sync::Arc};

use bytes::Bytes;
use openraft::LogIdOptionExt;
use prost::Message;
use rimlock_proto::PartitionId;

use crate::{
    disk::{Disk, SyncedData, keys},
    pb,
    raft::{Entry, LogId, Position},
    wire::Wire,
};

/// Where one partition's checkpoint and log begin and end on a disk.
pub(crate) struct Extent {
    pub checkpoint: Option<CheckpointId>,
    /// The last entry that has been trimmed from the log.
    pub trimmed: Option<LogId>,
    /// The log's last entry, or `trimmed` if the log is empty.
    pub last: Option<LogId>,
    /// The last entry that the replica had when it was last erased.
    pub floor: Option<LogId>,
    /// Whether an erasure was cut short. If so, only `floor` means anything.
    pub erasing: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct CheckpointId {
    /// The last entry whose effect is in the checkpoint.
    pub applied: LogId,
    /// The generation of the checkpoint's records.
    pub generation: u64,
}

impl Extent {
    pub fn read(data: &SyncedData, partition: PartitionId) -> io::Result<Self> {
        let log_id = |key: keys::Key| data.get(&key)?.map(|id| LogId::from_bytes(&id)).transpose();
        let trimmed = log_id(keys::trimmed(partition))?;
        let last = match data.last_entry(partition, trimmed.next_index())? {
            Some(entry) => Some(Entry::from_bytes(&entry)?.log_id),
            None => trimmed,
        };
        let checkpoint = match data.get(&keys::checkpoint(partition))? {
            Some(stored) => {
                let pb::Checkpoint { position, generation } = Message::decode(&*stored)?;
                let applied = Position::required(position)?.last_log_id;
                applied.map(|applied| CheckpointId { applied, generation })
            }
            None => None,
        };
        let erasing = data.get(&keys::erasing(partition))?.is_some();
        Ok(Self { checkpoint, trimmed, last, floor: log_id(keys::floor(partition))?, erasing })
    }

    /// Returns the last entry that the replica has, whether in its log or in its checkpoint.
    pub fn end(&self) -> Option<LogId> {
        self.last.max(self.checkpoint.map(|checkpoint| checkpoint.applied))
    }
}

/// Deletes a stopped replica, or finishes an erasure that a crash cut short.
///
/// The replica's vote stays, and the id of its last entry stays as the *floor*. The partition may
/// come back to this server while another replica still counts on what the erased one promised.
pub(crate) async fn erase(disk: &Arc<Disk>, partition: PartitionId) -> io::Result<()> {
    // An empty write ends only after the writes that the replica left in the queue.
    disk.write(Vec::new()).await?;
    let extent = disk.read(move |data| Extent::read(data, partition)).await?;
    // What an unfinished erasure has left may include entries that had been truncated.
    let end = if extent.erasing { None } else { extent.end() };
    let floor = end.max(extent.floor).map(|id| id.to_bytes());
    let erasing = keys::erasing(partition);
    disk.write(vec![(keys::floor(partition), floor), (erasing.clone(), Some(Bytes::new()))])
        .await?;
    disk.sweep(keys::entries(partition, 0..u64::MAX)).await?;
    disk.sweep(keys::records(partition, 0..u64::MAX)).await?;
    disk.wait_for_sweeps().await?;
    let rest = [keys::trimmed(partition), keys::checkpoint(partition), erasing];
    disk.write(rest.map(|key| (key, None)).into()).await
}

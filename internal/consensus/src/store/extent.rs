//! How much of a partition a disk has, and giving it all up.

use std::{io, sync::Arc};

use bytes::Bytes;
use openraft::LogIdOptionExt;
use prost::Message;
use rimlock_proto::PartitionId;

use crate::{
    disk::{Disk, Tables, keys},
    pb,
    raft::{Entry, LogId, Position},
    wire::Wire,
};

pub(crate) struct Extent {
    /// The last entry in the checkpoint, and the generation of its records.
    pub checkpoint: Option<(LogId, u64)>,
    pub trimmed: Option<LogId>,
    pub last: Option<LogId>,
    /// Where the log ended when the replica was last erased.
    pub floor: Option<LogId>,
    /// An erasure was cut short, so the rest means nothing.
    pub erasing: bool,
}

impl Extent {
    pub fn read(tables: &Tables, partition: PartitionId) -> io::Result<Self> {
        let id = |key: keys::Key| tables.get(&key)?.map(|id| LogId::from_bytes(&id)).transpose();
        let trimmed = id(keys::trimmed(partition))?;
        let last = match tables.last_entry(partition, trimmed.next_index())? {
            Some(entry) => Some(Entry::from_bytes(&entry)?.log_id),
            None => trimmed,
        };
        let checkpoint = match tables.get(&keys::checkpoint(partition))? {
            Some(stored) => {
                let pb::Checkpoint { position, generation } = Message::decode(&*stored)?;
                Position::required(position)?.last_log_id.map(|id| (id, generation))
            }
            None => None,
        };
        let erasing = tables.get(&keys::erasing(partition))?.is_some();
        Ok(Self { checkpoint, trimmed, last, floor: id(keys::floor(partition))?, erasing })
    }

    /// The last entry that it has, in the log or in the checkpoint.
    pub fn end(&self) -> Option<LogId> {
        self.last.max(self.checkpoint.map(|(id, _)| id))
    }
}

/// Deletes a stopped replica. Its vote and where its log ended stay, since the partition may come
/// back to this server while another replica still counts on what this one promised.
pub(crate) async fn erase(disk: &Arc<Disk>, partition: PartitionId) -> io::Result<()> {
    // An empty write comes back after those that the replica left in the queue.
    disk.write(Vec::new()).await?;
    let extent = disk.read(move |tables| Extent::read(tables, partition)).await?;
    // What an unfinished erasure has left may include entries that were truncated.
    let end = extent.end().filter(|_| !extent.erasing);
    let floor = end.max(extent.floor).map(|id| id.to_bytes());
    let erasing = keys::erasing(partition);
    disk.write(vec![(keys::floor(partition), floor), (erasing.clone(), Some(Bytes::new()))])
        .await?;
    disk.sweep(keys::entries(partition, 0..u64::MAX)).await?;
    disk.sweep(keys::records(partition, 0..u64::MAX)).await?;
    disk.swept().await?;
    let rest = [keys::trimmed(partition), keys::checkpoint(partition), erasing];
    disk.write(rest.map(|key| (key, None)).into()).await
}

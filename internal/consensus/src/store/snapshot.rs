//! Reading a checkpoint in chunks, and storing a snapshot that arrives in chunks.
//!
//! The key of each record has a *generation* in it, and a checkpoint names the one generation that
//! is live. An arriving snapshot is written beside the live records, under a higher generation. One
//! small write then makes that generation the live one, so a crash leaves either the old state or
//! the new.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use fjall::Readable;
use openraft::type_config::alias::SnapshotOf;
use prost::Message;
use rimlock_proto::PartitionId;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::{
    disk::{Changes, Disk, keys, to_io},
    error::malformed,
    machine::Record,
    pb,
    raft::{Position, Types},
    wire::Wire,
};

/// A chunk takes no more records once it is this large.
const CHUNK_BYTES: usize = 256 * 1024;
const MAX_KEY_BYTES: usize = 4096;

pub(crate) type Snapshot = SnapshotOf<Types, SnapshotData>;

/// What openraft passes around in place of a snapshot's records, which stay on the disk.
pub(crate) enum SnapshotData {
    /// This replica's own checkpoint, to be sent.
    Stored(CheckpointReader),
    /// A snapshot that has arrived, to be installed.
    Staged(StagedSnapshot),
}

/// A checkpoint as it was when it was opened, whatever is written later.
pub(crate) struct CheckpointReader {
    pub position: Position,
    pub(super) generation: u64,
    disk: Arc<Disk>,
    view: fjall::Snapshot,
    /// The keys that no chunk has covered yet.
    unread: Range<keys::Key>,
}

impl CheckpointReader {
    /// Returns `None` if the partition has no checkpoint.
    pub async fn open(disk: &Arc<Disk>, partition: PartitionId) -> io::Result<Option<Self>> {
        let shared = disk.clone();
        disk.read(move |data| {
            let view = data.database.snapshot();
            let stored = view.get(&data.keyspace, keys::checkpoint(partition)).map_err(to_io)?;
            let Some(stored) = stored else { return Ok(None) };
            let pb::Checkpoint { position, generation } = Message::decode(&*stored)?;
            let position = Position::required(position)?;
            let unread = keys::generation(partition, generation);
            Ok(Some(Self { position, generation, disk: shared, view, unread }))
        })
        .await
    }

    /// Returns the next records, in order of their keys. An empty chunk means that none are left.
    pub async fn next_chunk(&mut self) -> io::Result<Vec<Record>> {
        let view = self.view.clone();
        let mut unread = self.unread.clone();
        let read = self.disk.read(move |data| {
            let mut records = Vec::new();
            let mut bytes = 0;
            for item in view.range(&data.keyspace, unread.clone()) {
                let (stored_key, (key, value)) = decode_record(item)?;
                bytes += stored_key.len() + value.len();
                records.push((key, value));
                // Adding a zero gives the very next key.
                unread.start = [&stored_key[..], &[0]].concat();
                if bytes >= CHUNK_BYTES {
                    break;
                }
            }
            Ok((records, unread))
        });
        let (records, unread) = read.await?;
        self.unread = unread;
        Ok(records)
    }
}

/// Returns an item's key in the database, and the machine's record that the item holds.
pub(crate) fn decode_record(item: fjall::Guard) -> io::Result<(fjall::Slice, Record)> {
    let (key, value) = item.into_inner().map_err(to_io)?;
    let (_, own) = keys::split_record(&key).ok_or_else(|| malformed("a key is cut short"))?;
    let record = (own.to_vec(), Bytes::copy_from_slice(&value));
    Ok((key, record))
}

/// Returns the changes to the database that write a machine's `records`, or delete them (`None`).
pub(crate) fn record_changes(
    partition: PartitionId,
    generation: u64,
    records: impl IntoIterator<Item = (Vec<u8>, Option<Bytes>)>,
) -> io::Result<Changes> {
    let change = |(key, value): (Vec<u8>, _)| match key.len() {
        1..=MAX_KEY_BYTES => Ok((keys::record(partition, generation, &key), value)),
        length => Err(malformed(format!("a record's key has {length} bytes"))),
    };
    records.into_iter().map(change).collect()
}

/// Gives out one partition's generations, to one arriving snapshot at a time.
#[derive(Clone)]
pub(crate) struct Generations {
    disk: Arc<Disk>,
    partition: PartitionId,
    /// The highest generation that has been used. A staged snapshot holds the lock until it is
    /// dropped.
    highest: Arc<Mutex<u64>>,
}

impl Generations {
    /// Finds the highest generation on the disk, and sweeps away what a crash left of any
    /// generation but `live`.
    pub(super) async fn open(
        disk: Arc<Disk>,
        partition: PartitionId,
        live: u64,
    ) -> io::Result<Self> {
        let next = live.saturating_add(1);
        let highest = disk.read(move |data| {
            let last = data.keyspace.range(keys::records(partition, next..u64::MAX)).next_back();
            let key = last.map(|item| item.key().map_err(to_io)).transpose()?;
            Ok(key.and_then(|key| Some(keys::split_record(&key)?.0)).unwrap_or(live))
        });
        let highest = highest.await?;
        disk.sweep(keys::records(partition, 0..live)).await?;
        disk.sweep(keys::records(partition, next..highest.saturating_add(1))).await?;
        Ok(Self { disk, partition, highest: Arc::new(Mutex::new(highest)) })
    }

    /// Waits until no other snapshot is staged, and begins one under a new generation.
    pub async fn stage(&self) -> StagedSnapshot {
        let mut generation = self.highest.clone().lock_owned().await;
        *generation += 1;
        StagedSnapshot {
            disk: self.disk.clone(),
            partition: self.partition,
            generation,
            kept: false,
        }
    }
}

/// A snapshot's records, which are on the disk but not live yet. Dropping the value sweeps the
/// records away, unless [`keep`](Self::keep) was called.
pub(crate) struct StagedSnapshot {
    disk: Arc<Disk>,
    partition: PartitionId,
    generation: OwnedMutexGuard<u64>,
    kept: bool,
}

impl StagedSnapshot {
    /// Writes `records`, and ends once they are synced.
    pub async fn add(&self, records: Vec<Record>) -> io::Result<()> {
        let records = records.into_iter().map(|(key, value)| (key, Some(value)));
        self.disk.write(record_changes(self.partition, *self.generation, records)?).await
    }

    /// Keeps the records from being swept away, and returns their generation.
    pub(super) fn keep(&mut self) -> u64 {
        self.kept = true;
        *self.generation
    }
}

impl Drop for StagedSnapshot {
    fn drop(&mut self) {
        if !self.kept {
            // If the queue is full, the records stay until the replica next starts.
            self.disk.try_sweep(keys::generation(self.partition, *self.generation));
        }
    }
}

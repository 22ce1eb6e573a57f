//! Reading a checkpoint in chunks, and writing one that arrives in chunks.
//!
//! An arriving snapshot is written beside the live records, under a higher generation. One small
//! write then makes it the live one, so a crash leaves either the old state or the new.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use fjall::Readable;
use prost::Message;
use rimlock_proto::PartitionId;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::{
    Record,
    disk::{Changes, Disk, keys, to_io},
    pb,
    raft::Position,
    wire::{Wire, malformed},
};

const CHUNK_BYTES: usize = 256 * 1024;
const MAX_KEY_BYTES: usize = 4096;

pub(crate) enum SnapshotData {
    Stored(Reader),
    Staged(Staged),
}

/// A checkpoint as it was when it was opened, whatever is written later.
pub(crate) struct Reader {
    pub position: Position,
    pub(super) generation: u64,
    disk: Arc<Disk>,
    view: fjall::Snapshot,
    unread: Range<keys::Key>,
}

impl Reader {
    pub async fn open(disk: &Arc<Disk>, partition: PartitionId) -> io::Result<Option<Self>> {
        let shared = disk.clone();
        disk.read(move |tables| {
            let view = tables.database.snapshot();
            let stored = view.get(&tables.keyspace, keys::checkpoint(partition)).map_err(to_io)?;
            let Some(stored) = stored else { return Ok(None) };
            let pb::Checkpoint { position, generation } = Message::decode(&*stored)?;
            let position = Position::required(position)?;
            let unread = keys::records(partition, generation..generation.saturating_add(1));
            Ok(Some(Self { position, generation, disk: shared, view, unread }))
        })
        .await
    }

    /// The next records, in order of their keys. None are left when it gives none.
    pub async fn next_chunk(&mut self) -> io::Result<Vec<Record>> {
        let (view, mut unread) = (self.view.clone(), self.unread.clone());
        let read = self.disk.read(move |tables| {
            let (mut records, mut bytes) = (Vec::new(), 0);
            for item in view.range(&tables.keyspace, unread.clone()) {
                let (key, record) = record(item)?;
                bytes += key.len() + record.1.len();
                records.push(record);
                unread.start = [&key[..], &[0]].concat();
                if bytes >= CHUNK_BYTES {
                    break;
                }
            }
            Ok((records, unread))
        });
        let records;
        (records, self.unread) = read.await?;
        Ok(records)
    }
}

/// The database's key for a record, and the record.
pub(crate) fn record(item: fjall::Guard) -> io::Result<(fjall::Slice, Record)> {
    let (key, value) = item.into_inner().map_err(to_io)?;
    let (_, own) = keys::split_record(&key).ok_or_else(|| malformed("a key is cut short"))?;
    let record = (own.to_vec(), Bytes::copy_from_slice(&value));
    Ok((key, record))
}

/// The machine's `records` under their keys in the database.
pub(crate) fn changes(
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
    highest: Arc<Mutex<u64>>,
}

impl Generations {
    /// Sweeps away what a crash left of any generation but `live`.
    pub(super) async fn open(
        disk: Arc<Disk>,
        partition: PartitionId,
        live: u64,
    ) -> io::Result<Self> {
        let next = live.saturating_add(1);
        let highest = disk.read(move |tables| {
            let last = tables.keyspace.range(keys::records(partition, next..u64::MAX)).next_back();
            let key = last.map(|item| item.key().map_err(to_io)).transpose()?;
            Ok(key.and_then(|key| Some(keys::split_record(&key)?.0)).unwrap_or(live))
        });
        let highest = highest.await?;
        disk.sweep(keys::records(partition, 0..live)).await?;
        disk.sweep(keys::records(partition, next..highest.saturating_add(1))).await?;
        Ok(Self { disk, partition, highest: Arc::new(Mutex::new(highest)) })
    }

    pub async fn stage(&self) -> Staged {
        let mut generation = self.highest.clone().lock_owned().await;
        *generation += 1;
        Staged { disk: self.disk.clone(), partition: self.partition, generation, kept: false }
    }
}

/// Records on the disk that are not live yet. They are swept away unless they are kept.
pub(crate) struct Staged {
    disk: Arc<Disk>,
    partition: PartitionId,
    generation: OwnedMutexGuard<u64>,
    kept: bool,
}

impl Staged {
    pub async fn add(&self, records: Vec<Record>) -> io::Result<()> {
        let records = records.into_iter().map(|(key, value)| (key, Some(value)));
        self.disk.write(changes(self.partition, *self.generation, records)?).await
    }

    pub(super) fn keep(&mut self) -> u64 {
        self.kept = true;
        *self.generation
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if !self.kept {
            let generation = *self.generation;
            self.disk.try_sweep(keys::records(self.partition, generation..generation + 1));
        }
    }
}

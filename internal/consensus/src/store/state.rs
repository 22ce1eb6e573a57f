//! Applies entries to the machine, and keeps its checkpoint on the disk.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::{
    EntryPayload, RaftSnapshotBuilder, StoredMembership,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::StoredMembershipOf,
};
use prost::Message;
use rimlock_proto::{Epoch, PartitionId};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::snapshot::{self, Generations, Reader, SnapshotData};
use crate::{
    Damaged,
    atlas::Atlas,
    disk::{Disk, Synced, keys},
    group::Seat,
    pb,
    raft::{Data, LogId, Position, Snapshot, Types, weight},
    wire::{Wire, malformed},
};

/// After applying this much in one go, let heartbeats run.
const YIELD_BYTES: usize = 64 * 1024;

pub(crate) struct State {
    partition: PartitionId,
    disk: Arc<Disk>,
    seat: Arc<Seat>,
    atlas: Arc<Atlas>,
    /// openraft's worker outlives a shutdown, and may write until it drops this.
    _in_use: TaskTrackerToken,
    position: Position,
    generation: u64,
    pub generations: Generations,
    /// The weight of the entries applied since the last checkpoint.
    pub unsaved_bytes: Arc<AtomicU64>,
}

impl State {
    /// Loads the last checkpoint into the machine.
    pub async fn open(
        disk: Arc<Disk>,
        partition: PartitionId,
        seat: Arc<Seat>,
        atlas: Arc<Atlas>,
        _in_use: TaskTrackerToken,
    ) -> io::Result<Self> {
        let stored = Reader::open(&disk, partition).await?;
        let (position, generation) =
            stored.map(|reader| (reader.position, reader.generation)).unwrap_or_default();
        let generations = Generations::open(disk.clone(), partition, generation).await?;
        let unsaved_bytes = Arc::default();
        let state = Self {
            partition,
            disk,
            seat,
            atlas,
            _in_use,
            position,
            generation,
            generations,
            unsaved_bytes,
        };
        if state.position.last_log_id.is_some() {
            state.load().await?;
        }
        Ok(state)
    }

    async fn load(&self) -> io::Result<()> {
        let machine = self.seat.machine.clone();
        let range =
            keys::records(self.partition, self.generation..self.generation.saturating_add(1));
        let load = self.disk.read(move |tables| {
            let mut read = Ok(());
            let items = tables.keyspace.range(range).map(snapshot::record);
            let mut records = items.map_while(|item| item.map_err(|error| read = Err(error)).ok());
            let loaded = ask(|| machine.load(&mut records.by_ref().map(|(_, record)| record)));
            drop(records);
            read.and(loaded)
        });
        load.await
    }

    fn checkpoint_record(&self) -> (keys::Key, Option<Bytes>) {
        let position = Some(self.position.to_wire());
        let checkpoint = pb::Checkpoint { position, generation: self.generation };
        (keys::checkpoint(self.partition), Some(checkpoint.encode_to_vec().into()))
    }

    /// Queues the write from here, so that it cannot land after a later snapshot's.
    async fn begin_checkpoint(&self) -> io::Result<Synced> {
        self.unsaved_bytes.store(0, Ordering::Relaxed);
        let records = ask(|| Ok(self.seat.machine.take_changes()))?;
        let mut changes = snapshot::changes(self.partition, self.generation, records)?;
        changes.push(self.checkpoint_record());
        self.disk.enqueue(changes).await
    }
}

/// A machine that panics is as broken as one that reports damage, and must not go unnoticed.
fn ask<T>(call: impl FnOnce() -> Result<T, Damaged>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(answer) => answer.map_err(|Damaged(why)| malformed(why)),
        Err(_) => Err(io::Error::other("the state machine panicked")),
    }
}

impl RaftStateMachine<Types> for State {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Checkpoint;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.position.last_log_id, self.position.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut run = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            if run >= YIELD_BYTES {
                run = 0;
                tokio::task::yield_now().await;
            }
            run += weight(&entry);
            self.unsaved_bytes.fetch_add(weight(&entry) as u64, Ordering::Relaxed);
            self.seat.vacate_before(Epoch(entry.log_id.leader_id.term));
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(Data::Machine(data)) => ask(|| self.seat.machine.apply(data))?,
                EntryPayload::Normal(Data::Map(map)) => self.atlas.learn(map).await?,
                EntryPayload::Membership(members) => {
                    self.position.last_membership =
                        StoredMembership::new(Some(entry.log_id), members);
                }
            }
            self.position.last_log_id = Some(entry.log_id);
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Checkpoint {
        Checkpoint {
            partition: self.partition,
            disk: self.disk.clone(),
            position: self.position.clone(),
            queued: self.begin_checkpoint().await,
        }
    }

    async fn install_snapshot(
        &mut self,
        position: &Position,
        data: SnapshotData,
    ) -> io::Result<()> {
        let mut staged = match data {
            SnapshotData::Staged(staged) => staged,
            SnapshotData::Stored(mut reader) => {
                let staged = self.generations.stage().await;
                while let records = reader.next_chunk().await?
                    && !records.is_empty()
                {
                    staged.add(records).await?;
                }
                staged
            }
        };
        self.seat.vacate();
        self.generation = staged.keep();
        self.position = position.clone();
        self.unsaved_bytes.store(0, Ordering::Relaxed);
        // Loading comes first, so that records which the machine refuses never become live.
        self.load().await?;
        self.disk.write(vec![self.checkpoint_record()]).await?;
        self.disk.sweep(keys::records(self.partition, 0..self.generation)).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let reader = Reader::open(&self.disk, self.partition).await?;
        Ok(reader.map(|reader| Snapshot {
            meta: reader.position.clone(),
            snapshot: SnapshotData::Stored(reader),
        }))
    }
}

/// A checkpoint on its way to the disk.
pub(crate) struct Checkpoint {
    partition: PartitionId,
    disk: Arc<Disk>,
    position: Position,
    queued: io::Result<Synced>,
}

impl RaftSnapshotBuilder<Types> for Checkpoint {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.queued.as_mut().map_err(|error| io::Error::other(error.to_string()))?.wait().await?;
        let reader = Reader::open(&self.disk, self.partition).await?;
        let reader = reader.ok_or_else(|| malformed("a checkpoint has vanished"))?;
        // A snapshot installed meanwhile would be further on, but openraft reads only `meta`.
        Ok(Snapshot { meta: self.position.clone(), snapshot: SnapshotData::Stored(reader) })
    }
}

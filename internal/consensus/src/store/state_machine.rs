//! openraft's state machine for one partition: it applies committed entries to the replica's
//! machine, and keeps that machine's checkpoint on the disk.
//!
//! A checkpoint is incremental. One commit writes the records that have changed since the last
//! checkpoint, together with the position that they stand for.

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

use super::{
    hosted_machine::HostedMachine,
    map_store::MapStore,
    snapshot::{
        CheckpointReader, Generations, Snapshot, SnapshotData, decode_record, record_changes,
    },
};
use crate::{
    disk::{Disk, QueuedJob, keys},
    error::malformed,
    machine::Damaged,
    pb,
    raft::{EntryData, LogId, Position, Types, entry_bytes},
    wire::Wire,
};

/// After applying this many bytes without a break, the task yields so that heartbeats can run.
const YIELD_BYTES: usize = 64 * 1024;
/// The task also yields after it has encoded this many records of a checkpoint.
const YIELD_RECORDS: usize = 4096;

/// One replica's instance of openraft.
pub(crate) type Raft = openraft::Raft<Types, StateMachineStore>;

pub(crate) struct StateMachineStore {
    partition: PartitionId,
    disk: Arc<Disk>,
    hosted: Arc<HostedMachine>,
    maps: Arc<MapStore>,
    /// openraft's worker outlives a shutdown, and may write until it drops this store. The token
    /// lets a replica that is stopping wait for that.
    _in_use: TaskTrackerToken,
    /// The point in the log that the machine has reached.
    position: Position,
    /// The generation of the live records.
    generation: u64,
    pub generations: Generations,
    /// The size of the entries that have been applied since the last checkpoint.
    pub unsaved_bytes: Arc<AtomicU64>,
}

impl StateMachineStore {
    /// Opens the store, and loads the last checkpoint into the machine if there is one.
    pub async fn open(
        disk: Arc<Disk>,
        partition: PartitionId,
        hosted: Arc<HostedMachine>,
        maps: Arc<MapStore>,
        _in_use: TaskTrackerToken,
    ) -> io::Result<Self> {
        let stored = CheckpointReader::open(&disk, partition).await?;
        let (position, generation) =
            stored.map(|reader| (reader.position, reader.generation)).unwrap_or_default();
        let generations = Generations::open(disk.clone(), partition, generation).await?;
        let unsaved_bytes = Arc::default();
        let store = Self {
            partition,
            disk,
            hosted,
            maps,
            _in_use,
            position,
            generation,
            generations,
            unsaved_bytes,
        };
        if store.position.last_log_id.is_some() {
            store.load().await?;
        }
        Ok(store)
    }

    /// Replaces the machine's state with the records of the live generation.
    async fn load(&self) -> io::Result<()> {
        let machine = self.hosted.machine.clone();
        let range = keys::generation(self.partition, self.generation);
        let load = self.disk.read(move |data| {
            // The machine takes plain records, so an error ends them early and is reported after.
            let mut read = Ok(());
            let items = data.keyspace.range(range).map(decode_record);
            let mut records = items.map_while(|item| item.map_err(|error| read = Err(error)).ok());
            let loaded =
                call_machine(|| machine.load(&mut records.by_ref().map(|(_, record)| record)));
            drop(records);
            read.and(loaded)
        });
        load.await
    }

    /// Returns the change that makes the present position and generation the partition's
    /// checkpoint.
    fn checkpoint_header(&self) -> (keys::Key, Option<Bytes>) {
        let position = Some(self.position.to_wire());
        let checkpoint = pb::Checkpoint { position, generation: self.generation };
        (keys::checkpoint(self.partition), Some(checkpoint.encode_to_vec().into()))
    }

    /// Queues a checkpoint. The write is queued here and not in the builder's task, so that it
    /// cannot land after the write of a snapshot that is installed later.
    async fn begin_checkpoint(&self) -> io::Result<QueuedJob> {
        self.unsaved_bytes.store(0, Ordering::Relaxed);
        let mut records = call_machine(|| Ok(self.hosted.machine.take_changes()))?;
        let mut changes = Vec::new();
        loop {
            let slice = records.by_ref().take(YIELD_RECORDS);
            let slice = call_machine(|| Ok(Vec::from_iter(slice)))?;
            let is_last = slice.len() < YIELD_RECORDS;
            changes.extend(record_changes(self.partition, self.generation, slice)?);
            if is_last {
                break;
            }
            tokio::task::yield_now().await;
        }
        changes.push(self.checkpoint_header());
        self.disk.enqueue(changes).await
    }
}

/// Makes a `call` to the machine. A machine that panics is as broken as one that reports damage, so
/// both become errors that stop the server.
fn call_machine<T>(call: impl FnOnce() -> Result<T, Damaged>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(answer) => answer.map_err(|Damaged(why)| malformed(why)),
        Err(_) => Err(io::Error::other("the state machine panicked")),
    }
}

impl RaftStateMachine<Types> for StateMachineStore {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = PendingCheckpoint;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.position.last_log_id, self.position.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut bytes_since_yield = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            if bytes_since_yield >= YIELD_BYTES {
                bytes_since_yield = 0;
                tokio::task::yield_now().await;
            }
            bytes_since_yield += entry_bytes(&entry);
            self.unsaved_bytes.fetch_add(entry_bytes(&entry) as u64, Ordering::Relaxed);
            // A machine must have stepped down before it sees an entry of a later master's.
            self.hosted.step_down_if_before(Epoch(entry.log_id.leader_id.term));
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(EntryData::Machine(data)) => {
                    call_machine(|| self.hosted.machine.apply(data))?
                }
                EntryPayload::Normal(EntryData::Map(map)) => self.maps.learn(map).await?,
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

    async fn get_snapshot_builder(&mut self) -> PendingCheckpoint {
        PendingCheckpoint {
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
        self.hosted.step_down();
        self.generation = staged.keep();
        self.position = position.clone();
        self.unsaved_bytes.store(0, Ordering::Relaxed);
        // Loading comes first, so that records which the machine refuses never become live.
        self.load().await?;
        self.disk.write(vec![self.checkpoint_header()]).await?;
        self.disk.sweep(keys::records(self.partition, 0..self.generation)).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let reader = CheckpointReader::open(&self.disk, self.partition).await?;
        Ok(reader.map(|reader| Snapshot {
            meta: reader.position.clone(),
            snapshot: SnapshotData::Stored(reader),
        }))
    }
}

/// A checkpoint on its way to the disk.
pub(crate) struct PendingCheckpoint {
    partition: PartitionId,
    disk: Arc<Disk>,
    position: Position,
    queued: io::Result<QueuedJob>,
}

impl RaftSnapshotBuilder<Types> for PendingCheckpoint {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.queued.as_mut().map_err(|error| io::Error::other(error.to_string()))?.wait().await?;
        let reader = CheckpointReader::open(&self.disk, self.partition).await?;
        let reader = reader.ok_or_else(|| malformed("a checkpoint has vanished"))?;
        // If a snapshot was installed meanwhile, `reader` is further on than `meta`. That does no
        // harm, since openraft reads only `meta` from this result.
        Ok(Snapshot { meta: self.position.clone(), snapshot: SnapshotData::Stored(reader) })
    }
}

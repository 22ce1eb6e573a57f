//! Runs openraft's storage suite on the store, and tests what that suite leaves out.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{poll, stream};
use openraft::{
    EntryPayload, RaftLogReader, RaftSnapshotBuilder, StorageError,
    storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine},
    testing::log::{StoreBuilder, Suite},
};
use parking_lot::Mutex;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CellId, PartitionId};
use tempfile::TempDir;
use tokio_util::task::TaskTracker;

use super::{HostedMachine, LogStore, MapStore, StateMachineStore, erase};
use crate::{
    ChangedRecords, Config, Damaged, Log, Machine, Record,
    disk::{Disk, keys},
    raft::{Entry, EntryData, LogId, Types, Vote},
    wire::Wire,
};

const PARTITION: PartitionId = PartitionId(7);

/// A machine that makes each entry the key of a record.
#[derive(Default)]
struct Keys {
    loaded: Mutex<Vec<Vec<u8>>>,
    unsaved: Mutex<Vec<Bytes>>,
}

impl Machine for Keys {
    fn apply(&self, entry: Bytes) -> Result<(), Damaged> {
        self.unsaved.lock().push(entry);
        Ok(())
    }

    fn take_changes(&self) -> ChangedRecords<'_> {
        let keys = std::mem::take(&mut *self.unsaved.lock());
        Box::new(keys.into_iter().map(|key| (key.to_vec(), Some(key))))
    }

    fn load(&self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged> {
        *self.loaded.lock() = records.map(|(key, _)| key).collect();
        Ok(())
    }

    fn lead(&self, _: Arc<dyn Log>) {}

    fn step_down(&self) {}
}

struct Opened {
    disk: Arc<Disk>,
    machine: Arc<Keys>,
    log: LogStore,
    state: StateMachineStore,
}

async fn open(directory: &TempDir) -> Opened {
    let config = Config::new(directory.path().into(), ":1".parse().unwrap());
    let disk = Disk::open(&config, &Arc::default()).await.unwrap();
    let machine = Arc::<Keys>::default();
    let log = LogStore::open(disk.clone(), PARTITION).await.unwrap();
    let hosted = Arc::new(HostedMachine::new(machine.clone()));
    let map =
        PartitionMap::for_new_cell(CellId(1), "test", &[(disk.server, config.advertise)], 1, 1);
    let maps = MapStore::new(disk.clone(), map.unwrap());
    let state =
        StateMachineStore::open(disk.clone(), PARTITION, hosted, maps, TaskTracker::new().token())
            .await
            .unwrap();
    Opened { disk, machine, log, state }
}

fn id(term: u64, index: u64) -> LogId {
    LogId::new(term.into(), index)
}

fn entry(term: u64, index: u64, data: impl Into<Bytes>) -> Entry {
    Entry {
        log_id: id(term, index),
        payload: EntryPayload::Normal(EntryData::Machine(data.into())),
    }
}

/// Waits until sweeping has left exactly `expected` keys of `range` in the database.
async fn await_keys(disk: &Arc<Disk>, range: std::ops::Range<keys::Key>, expected: usize) {
    let count = || {
        let range = range.clone();
        disk.read(|data| Ok(data.keyspace.range(range).count()))
    };
    let swept = async {
        while count().await.unwrap() != expected {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(60), swept).await.unwrap();
}

struct Builder;

impl StoreBuilder<Types, LogStore, StateMachineStore, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, StateMachineStore), StorageError<Types>> {
        let directory = TempDir::new().unwrap();
        let Opened { log, state, .. } = open(&directory).await;
        Ok((directory, log, state))
    }
}

#[tokio::test]
async fn the_store_passes_openrafts_suite() {
    Suite::test_all(Builder).await.unwrap();
}

#[tokio::test]
async fn a_log_longer_than_its_tail_survives_truncation_trimming_and_a_restart() {
    let directory = TempDir::new().unwrap();
    let Opened { disk, mut log, .. } = open(&directory).await;
    for batch in 0..10 {
        let entries = (batch * 100..batch * 100 + 100).map(|index| entry(1, index, vec![7; 4000]));
        log.blocking_append(entries).await.unwrap();
    }
    let message = log.limited_get_log_entries(0, 1000).await.unwrap();
    assert!((100..200).contains(&message.len()), "a message is bounded in bytes");
    log.truncate_after(Some(id(1, 699))).await.unwrap();
    log.blocking_append([entry(2, 700, "new")]).await.unwrap();
    log.purge(id(1, 599)).await.unwrap();
    let expected: Vec<_> = (600..700).map(|index| id(1, index)).chain([id(2, 700)]).collect();
    let ids = |entries: Vec<Entry>| Vec::from_iter(entries.iter().map(|entry| entry.log_id));
    assert_eq!(ids(log.try_get_log_entries(..).await.unwrap()), expected);
    disk.wait_for_sweeps().await.unwrap();
    await_keys(&disk, keys::entries(PARTITION, 0..u64::MAX), expected.len()).await;
    disk.close().await;

    let Opened { mut log, .. } = open(&directory).await;
    assert_eq!(ids(log.try_get_log_entries(..).await.unwrap()), expected);
    assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, Some(id(1, 599)));
}

#[tokio::test]
async fn a_large_checkpoint_lets_other_tasks_run_and_is_saved_whole() {
    let directory = TempDir::new().unwrap();
    let Opened { disk, machine, mut state, .. } = open(&directory).await;
    let keys = Vec::from_iter((0..10_000u32).map(|key| key.to_be_bytes().to_vec()));
    machine.unsaved.lock().extend(keys.iter().cloned().map(Bytes::from));
    state.apply(stream::iter([Ok((entry(1, 0, keys[0].clone()), None))])).await.unwrap();
    let mut builder = Box::pin(state.get_snapshot_builder());
    assert!(poll!(&mut builder).is_pending());
    builder.await.build_snapshot().await.unwrap();
    disk.close().await;
    drop((disk, state));

    assert_eq!(*open(&directory).await.machine.loaded.lock(), keys);
}

#[tokio::test]
async fn a_crash_during_a_snapshot_leaves_the_old_state_and_no_staged_records() {
    let directory = TempDir::new().unwrap();
    let Opened { disk, mut state, .. } = open(&directory).await;
    state.apply(stream::iter([Ok((entry(1, 0, "old"), None))])).await.unwrap();
    state.get_snapshot_builder().await.build_snapshot().await.unwrap();
    let staged = state.generations.stage().await;
    staged
        .add((0..600u32).map(|n| (n.to_be_bytes().into(), Bytes::new())).collect())
        .await
        .unwrap();
    disk.close().await;

    let Opened { disk, machine, mut state, .. } = open(&directory).await;
    assert_eq!(*machine.loaded.lock(), [b"old"]);
    assert_eq!(state.applied_state().await.unwrap().0, Some(id(1, 0)));
    await_keys(&disk, keys::records(PARTITION, 0..u64::MAX), 1).await;
}

#[tokio::test]
async fn an_erased_replica_leaves_only_its_vote_and_how_far_it_got() {
    let directory = TempDir::new().unwrap();
    let Opened { disk, mut log, mut state, .. } = open(&directory).await;
    let entries = |count| (0..count).map(|index| entry(1, index, index.to_string()));
    let vote = Vote::new_committed(1, 7);
    log.save_vote(&vote).await.unwrap();
    log.blocking_append(entries(1000)).await.unwrap();
    state.apply(stream::iter(entries(900).map(|entry| Ok((entry, None))))).await.unwrap();
    state.get_snapshot_builder().await.build_snapshot().await.unwrap();
    // This sweep is still under way, and must not take entries that come after the erasure.
    log.purge(id(1, 800)).await.unwrap();
    erase(&disk, PARTITION).await.unwrap();
    LogStore::open(disk.clone(), PARTITION)
        .await
        .unwrap()
        .blocking_append(entries(999))
        .await
        .unwrap();
    disk.close().await;
    drop((log, state));

    let Opened { disk, mut log, mut state, .. } = open(&directory).await;
    await_keys(&disk, keys::records(PARTITION, 0..u64::MAX), 0).await;
    assert_eq!(state.applied_state().await.unwrap().0, None);
    assert_eq!(log.read_vote().await.unwrap(), Some(vote));
    assert_eq!(log.try_get_log_entries(..).await.unwrap().len(), 999);
    assert!(log.floor == Some(id(1, 999)) && log.is_below_floor());
    log.blocking_append([entry(2, 999, "later")]).await.unwrap();
    assert!(!log.is_below_floor());
}

#[tokio::test]
async fn an_erasure_that_is_resumed_keeps_the_floor_that_it_began_with() {
    let directory = TempDir::new().unwrap();
    let Opened { disk, .. } = open(&directory).await;
    let left = vec![
        (keys::floor(PARTITION), Some(id(1, 3).to_bytes())),
        (keys::erasing(PARTITION), Some(Bytes::new())),
        (keys::entry(PARTITION, 9), Some(entry(1, 9, "truncated").to_bytes())),
    ];
    disk.write(left).await.unwrap();
    erase(&disk, PARTITION).await.unwrap();
    assert_eq!(LogStore::open(disk, PARTITION).await.unwrap().floor, Some(id(1, 3)));
}

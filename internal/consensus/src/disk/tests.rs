//! Tests of the ledger and the database together, some against a model. Segments are small under
//! test.

use std::{collections::BTreeMap, fs, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rimlock_proto::PartitionId;
use tempfile::TempDir;

use super::{Disk, Job, keys};
use crate::{Config, OpenError};

const PARTITION: PartitionId = PartitionId(0);

async fn open(directory: &TempDir) -> Result<Arc<Disk>, OpenError> {
    Disk::open(&Config::new(directory.path().into(), ":1".parse().unwrap()), &Arc::default()).await
}

async fn put(disk: &Disk, partition: PartitionId, index: u64, value: &[u8]) {
    let value = Some(Bytes::copy_from_slice(value));
    disk.append_and_wait(vec![(keys::entry(partition, index), value)]).await.unwrap();
}

/// Returns the entries among `indexes`, and the last entry from the start of `indexes` on.
async fn read(
    disk: &Arc<Disk>,
    partition: PartitionId,
    indexes: Range<u64>,
) -> (BTreeMap<u64, Vec<u8>>, Option<Vec<u8>>) {
    let read = disk.read(move |data| {
        let last = data.last_entry(partition, indexes.start)?;
        let entry = |index| Some((index, data.entry(partition, index).unwrap()?));
        Ok((indexes.filter_map(entry).collect(), last))
    });
    read.await.unwrap()
}

fn segments(directory: &TempDir) -> usize {
    fs::read_dir(directory.path().join("ledger")).unwrap().count()
}

/// What one partition's log should hold.
#[derive(Default)]
struct ModelLog {
    /// The indexes that have been neither trimmed nor truncated.
    kept: Range<u64>,
    /// The index after the highest that was ever written.
    highest: u64,
    entries: BTreeMap<u64, Vec<u8>>,
}

/// Asserts that the disk holds exactly the entries of `logs`. `when` names the step of the test.
async fn assert_matches_model(disk: &Arc<Disk>, logs: &mut [ModelLog], when: &str) {
    for (number, log) in (0..).zip(logs) {
        log.entries.retain(|index, _| log.kept.contains(index));
        let (all, last) = read(disk, PartitionId(number), log.kept.start..log.highest).await;
        assert!(all == log.entries, "{when}");
        assert!(last.as_ref() == all.values().last(), "{when}");
    }
}

#[tokio::test]
async fn logs_stay_as_they_were_appended_truncated_trimmed_and_erased_across_restarts() {
    for seed in 0..3 {
        let directory = TempDir::new().unwrap();
        let mut rng = StdRng::seed_from_u64(seed);
        let mut disk = open(&directory).await.unwrap();
        let mut logs = <[ModelLog; 3]>::default();
        let mut most_segments = 0;
        for step in 0..1500u64 {
            // Partition 0 is busy, and partition 2 is quiet.
            let number = [0, 0, 0, 0, 0, 0, 1, 1, 1, 2][rng.random_range(0..10)];
            let partition = PartitionId(number as u32);
            let log = &mut logs[number];
            let Range { start, end } = log.kept;
            // The step erases a log, restarts the disk, trims, truncates or, mostly, appends.
            match rng.random_range(0..200) {
                0 => {
                    disk.sweep(keys::entries(partition, 0..u64::MAX)).await.unwrap();
                    disk.wait_for_sweeps().await.unwrap();
                    disk.write(Vec::new()).await.unwrap();
                    *log = ModelLog { highest: log.highest, ..ModelLog::default() };
                }
                1..3 => {
                    disk.close().await;
                    disk = open(&directory).await.unwrap();
                }
                3..6 => {
                    log.kept.start = rng.random_range(start..=end);
                    disk.sweep(keys::entries(partition, start..log.kept.start)).await.unwrap();
                }
                6..12 => {
                    let reach = [3, 3, 100][rng.random_range(0..3)];
                    log.kept.end = rng.random_range(start.max(end.saturating_sub(reach))..=end);
                    let truncated = (log.kept.end..end).map(|n| (keys::entry(partition, n), None));
                    disk.append_and_wait(truncated.collect()).await.unwrap();
                }
                _ => {
                    let value = step.to_be_bytes().repeat(rng.random_range(1..2500));
                    put(&disk, partition, end, &value).await;
                    log.entries.insert(end, value);
                    log.kept.end = end + 1;
                    log.highest = log.highest.max(end + 1);
                    if step % 50 != 0 {
                        continue;
                    }
                }
            }
            assert_matches_model(&disk, &mut logs, &format!("seed {seed}, step {step}")).await;
            most_segments = most_segments.max(segments(&directory));
        }
        assert_eq!(most_segments, 32, "the ledger fills up, and grows no further");
    }
}

#[tokio::test]
async fn entries_that_are_trimmed_in_time_never_reach_the_database() {
    let directory = TempDir::new().unwrap();
    let disk = open(&directory).await.unwrap();
    put(&disk, PartitionId(1), 0, b"quiet").await;
    for index in 0..200 {
        put(&disk, PARTITION, index, &[7; 10_000]).await;
        disk.sweep(keys::entries(PARTITION, 0..index.saturating_sub(20))).await.unwrap();
        let stored =
            disk.read(|data| Ok(data.keyspace.range(keys::entries(PARTITION, 0..200)).count()));
        assert_eq!(stored.await.unwrap(), 0);
    }
    assert!(segments(&directory) <= 5, "a quiet partition holds no segment for long");
    assert_eq!(read(&disk, PartitionId(1), 0..1).await.1.unwrap(), b"quiet");
}

#[tokio::test]
async fn a_torn_frame_is_dropped_and_another_in_its_place_revives_nothing() {
    let directory = TempDir::new().unwrap();
    let mark = directory.path().join("mark");
    let segment = directory.path().join("ledger/0");
    let disk = open(&directory).await.unwrap();
    put(&disk, PARTITION, 0, b"kept").await;
    let early_mark = fs::read(&mark).unwrap();
    put(&disk, PARTITION, 1, b"torn").await;
    put(&disk, PARTITION, 2, b"beyond").await;
    disk.close().await;
    let mut bytes = fs::read(&segment).unwrap();
    let torn = bytes.windows(4).position(|window| window == b"torn").unwrap();
    bytes[torn] = 0;
    fs::write(segment, bytes).unwrap();
    fs::write(mark, early_mark).unwrap();

    let disk = open(&directory).await.unwrap();
    assert_eq!(read(&disk, PARTITION, 0..3).await.1.unwrap(), b"kept");
    put(&disk, PARTITION, 1, b"anew").await;
    disk.close().await;
    assert_eq!(read(&open(&directory).await.unwrap(), PARTITION, 0..3).await.1.unwrap(), b"anew");
}

#[tokio::test]
async fn only_the_first_segment_starts_small_and_the_zeros_in_later_ones_are_not_frames() {
    let directory = TempDir::new().unwrap();
    let bytes = |name| fs::metadata(directory.path().join("ledger").join(name)).unwrap().len();
    let disk = open(&directory).await.unwrap();
    put(&disk, PARTITION, 0, b"first").await;
    assert_eq!(bytes("0"), 4096);
    put(&disk, PARTITION, 1, &[7; 70_000]).await;
    put(&disk, PARTITION, 2, b"last").await;
    assert_eq!(bytes("1"), 64 * 1024);
    disk.close().await;
    assert_eq!(read(&open(&directory).await.unwrap(), PARTITION, 0..4).await.1.unwrap(), b"last");
}

#[tokio::test]
async fn a_segment_that_is_missing_from_the_middle_is_named() {
    let directory = TempDir::new().unwrap();
    let disk = open(&directory).await.unwrap();
    for index in 0..3 {
        put(&disk, PARTITION, index, &[7; 70_000]).await;
    }
    disk.close().await;
    fs::remove_file(directory.path().join("ledger/1")).unwrap();
    let refusal = open(&directory).await.err().unwrap().to_string();
    assert!(refusal.contains("damaged") && refusal.contains("after frame 1"), "{refusal}");
}

#[tokio::test]
async fn an_entry_that_changes_under_a_running_server_is_not_served() {
    let directory = TempDir::new().unwrap();
    let disk = open(&directory).await.unwrap();
    put(&disk, PARTITION, 0, b"value").await;
    fs::write(directory.path().join("ledger/0"), [0; 100]).unwrap();
    let error = disk.read(|data| data.entry(PARTITION, 0)).await.unwrap_err();
    assert!(error.to_string().contains("checksum"), "{error}");
}

#[tokio::test]
async fn a_new_server_does_not_adopt_a_ledger() {
    let directory = TempDir::new().unwrap();
    let disk = open(&directory).await.unwrap();
    put(&disk, PARTITION, 0, b"value").await;
    disk.close().await;
    fs::remove_file(directory.path().join("identity")).unwrap();
    fs::remove_dir_all(directory.path().join("db")).unwrap();
    let refusal = open(&directory).await.err().unwrap().to_string();
    assert!(refusal.contains("`identity` is missing"), "{refusal}");
}

#[tokio::test]
async fn the_mark_never_changes_its_length() {
    let directory = TempDir::new().unwrap();
    let length = || fs::metadata(directory.path().join("mark")).unwrap().len();
    let disk = open(&directory).await.unwrap();
    let first = length();
    disk.write(Vec::new()).await.unwrap();
    put(&disk, PARTITION, 0, b"value").await;
    assert_eq!(length(), first);
}

#[tokio::test]
async fn a_job_that_races_with_the_close_fails_and_does_not_hang() {
    let directory = TempDir::new().unwrap();
    let disk = open(&directory).await.unwrap();
    let permit = disk.jobs.reserve().await.unwrap();
    let (on_done, mut queued) = disk.completion();
    disk.close().await;
    permit.send(Job::AwaitSweeps(on_done));
    assert!(tokio::time::timeout(Duration::from_secs(60), queued.wait()).await.unwrap().is_err());
}

//! Power cuts and failed syncs under a busy disk. Segments and memtables are small under test, so
//! segments are reused, and tables flushed and compacted, many times a second.
//!
//! Each test runs itself again as a child, many times, with the recorder preloaded. A child opens
//! the disk, checks it, and carries on with a fixed series of writes, which are called steps.

use std::{
    env, io,
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{self, Command},
    sync::Arc,
    thread,
};

use bytes::Bytes;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rimlock_power_cut::{Losses, Trap};
use rimlock_proto::PartitionId;
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64;

use super::{Changes, Disk, Job, SyncedData, error::closed, keys};
use crate::{Config, OpenError};

/// A partition whose log is trimmed at each checkpoint.
const BUSY: PartitionId = PartitionId(0);
/// A partition whose log is never trimmed, so that the database absorbs its entries.
const QUIET: PartitionId = PartitionId(1);
const CHECKPOINT_EVERY: u64 = 4;
/// How far the busy log reaches back from the last checkpoint.
const KEPT_STEPS: u64 = 24;
/// The checkpoints overwrite this many records in turn.
const RECORDS: u64 = 8;

const DATA: &str = "parent/data";
const LEDGER: &str = "*/ledger/*";
const JOURNAL: &str = "*.jnl";
const TABLES: &str = "*/keyspaces/1/tables/*";
const TABLE_LIST: &str = "*/keyspaces/1";

const ACKNOWLEDGED: &str = "acknowledged step ";
const EXIT_DISK_FAILED: i32 = 74;
const SIGKILL: i32 = 9;
/// A number of steps so large that a trap is sure to come first.
const UNTIL_TRAPPED: u64 = 100_000;

fn is_checkpoint(step: u64) -> bool {
    step.is_multiple_of(CHECKPOINT_EVERY)
}

fn partition_of(step: u64) -> PartitionId {
    if step % 16 == 1 { QUIET } else { BUSY }
}

fn value_of(step: u64) -> Bytes {
    let hash = xxh3_64(&step.to_be_bytes());
    let most_words = if partition_of(step) == QUIET { 100 } else { 2000 };
    hash.to_be_bytes().repeat(1 + (hash % most_words) as usize).into()
}

fn record_of(checkpoint: u64) -> keys::Key {
    keys::record(BUSY, 0, &(checkpoint / CHECKPOINT_EVERY % RECORDS).to_be_bytes())
}

async fn take_step(disk: &Disk, step: u64) -> io::Result<()> {
    let acknowledge = move || println!("{ACKNOWLEDGED}{step}");
    if !is_checkpoint(step) {
        let entry = (keys::entry(partition_of(step), step), Some(value_of(step)));
        return disk.append(vec![entry], acknowledge).await;
    }
    let mut changes: Changes = vec![
        (record_of(step), Some(value_of(step))),
        (keys::checkpoint(BUSY), Some(Bytes::copy_from_slice(&step.to_be_bytes()))),
    ];
    // Sweeping these records leaves unsynced batches in the journal, before the next commit.
    changes.extend((0..30).map(|key| (keys::record(QUIET, step, &[key]), Some(Bytes::new()))));
    disk.write(changes).await?;
    acknowledge();
    disk.sweep(keys::records(QUIET, step - CHECKPOINT_EVERY..step)).await?;
    disk.sweep(keys::entries(BUSY, 0..step.saturating_sub(KEPT_STEPS))).await?;
    if step.is_multiple_of(32) {
        disk.jobs.send(Job::Maintain).await.map_err(|_| closed())?;
    }
    Ok(())
}

/// Asserts that the disk holds exactly the first so many steps, and returns how many.
fn check_steps(data: &SyncedData) -> u64 {
    let stored = data.get(&keys::checkpoint(BUSY)).unwrap();
    let checkpoint = stored.map_or(0, |step| u64::from_be_bytes((*step).try_into().unwrap()));
    let entry = |step| data.entry(partition_of(step), step).unwrap();
    let last_entry =
        (checkpoint + 1..checkpoint + 4 * CHECKPOINT_EVERY).rfind(|&n| entry(n).is_some());
    let last = last_entry.unwrap_or(checkpoint);
    for step in 1..=last {
        let found = if is_checkpoint(step) {
            if step + RECORDS * CHECKPOINT_EVERY <= checkpoint {
                continue;
            }
            data.get(&record_of(step)).unwrap().map(|record| record.to_vec())
        } else {
            if partition_of(step) == BUSY && step + KEPT_STEPS < checkpoint {
                continue;
            }
            entry(step)
        };
        assert!(found.as_deref() == Some(&*value_of(step)), "step {step} of {last} was lost");
    }
    last
}

async fn open(root: &Path) -> Result<Arc<Disk>, OpenError> {
    Disk::open(&Config::new(root.join(DATA), ":1".parse().unwrap()), &Arc::default()).await
}

/// Does a child's work and exits without closing the disk. In the parent, this function does
/// nothing.
async fn work_if_child() {
    let Some(root) = env::var_os("POWER_CUT_ROOT") else { return };
    let number = |name| env::var(name).unwrap().parse::<u64>().unwrap();
    let disk = match open(Path::new(&root)).await {
        Ok(disk) => disk,
        Err(refusal) => {
            println!("{refusal}");
            let disk_failed = matches!(refusal, OpenError::Io { .. });
            process::exit(if disk_failed { EXIT_DISK_FAILED } else { 1 });
        }
    };
    let last = disk.read(|data| Ok(check_steps(data))).await.unwrap();
    assert!(last >= number("ACKNOWLEDGED"), "what came after step {last} was lost");
    // A replica tells its master of all the entries that it finds, so those entries count as
    // acknowledged too.
    println!("{ACKNOWLEDGED}{last}");
    for step in last + 1..=last + number("STEPS") {
        if take_step(&disk, step).await.is_err() {
            process::exit(EXIT_DISK_FAILED);
        }
    }
    process::exit(0);
}

/// How a child ended that found nothing wrong with the disk.
#[derive(Debug, PartialEq)]
enum Ending {
    Finished,
    Killed,
    DiskFailed,
}

/// A simulated computer, on which children run one after another.
struct Computer {
    disk: rimlock_power_cut::Disk,
    root: PathBuf,
    acknowledged: u64,
    _folder: TempDir,
}

impl Computer {
    fn new() -> Self {
        Self::prepared(|_| {})
    }

    /// Makes a computer whose root holds what `prepare` puts there, as if that had been synced.
    fn prepared(prepare: impl FnOnce(&Path)) -> Self {
        let folder = TempDir::new().unwrap();
        let root = folder.path().join("root");
        prepare(&root);
        let disk = rimlock_power_cut::Disk::new(&root, &folder.path().join("record")).unwrap();
        Self { disk, root, acknowledged: 0, _folder: folder }
    }

    /// Runs a child. The error is the child's complaint about the disk that it found.
    fn try_run(&mut self, steps: u64, trap: Option<Trap>) -> Result<Ending, String> {
        let output = Command::new(env::current_exe().unwrap())
            .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
            .env("STEPS", steps.to_string())
            .env("ACKNOWLEDGED", self.acknowledged.to_string())
            .envs(self.disk.environment_with_instant_syncs())
            .envs(trap.map(Trap::environment).unwrap_or_default())
            .output()
            .unwrap();
        // A child may exit while its disk's thread is in the middle of a line.
        let whole_lines = output.stdout.iter().rposition(|&it| it == b'\n').map_or(0, |at| at + 1);
        let printed = [&output.stdout[..whole_lines], &output.stderr].concat();
        let printed = String::from_utf8(printed).unwrap();
        let mut complaint = format!("{} under {trap:?}:", output.status);
        for line in printed.lines() {
            match line.split_once(ACKNOWLEDGED) {
                Some((_, step)) => self.acknowledged = self.acknowledged.max(step.parse().unwrap()),
                None => complaint.extend(["\n", line]),
            }
        }
        match (output.status.code(), trap) {
            (Some(0), _) => Ok(Ending::Finished),
            (Some(EXIT_DISK_FAILED), Some(Trap::Fail { .. })) => Ok(Ending::DiskFailed),
            (None, Some(Trap::Kill { .. })) if output.status.signal() == Some(SIGKILL) => {
                Ok(Ending::Killed)
            }
            _ => Err(complaint),
        }
    }

    #[track_caller]
    fn run(&mut self, steps: u64, trap: Option<Trap>) -> Ending {
        match self.try_run(steps, trap) {
            Ok(ending) => ending,
            Err(complaint) => panic!("{complaint}"),
        }
    }

    fn cut_power(&self, rng: &mut StdRng) -> Losses {
        self.disk.cut_power(rng.random()).unwrap()
    }

    /// Checks that the disk opens whole, and that it still does after more steps and a cut.
    #[track_caller]
    fn assert_recovers(&mut self, steps: u64, rng: &mut StdRng) {
        self.run(steps, None);
        self.cut_power(rng);
        self.run(0, None);
    }
}

#[tokio::test]
async fn a_busy_disk_loses_nothing_acknowledged_in_many_power_cuts() {
    work_if_child().await;
    let mut rng = StdRng::seed_from_u64(0);
    // Each start reads the whole journal, so a few short histories are quicker to test than one
    // long one.
    for _ in 0..5 {
        let mut computer = Computer::new();
        let mut lost_sectors = 0;
        for _ in 0..25 {
            assert_eq!(computer.run(UNTIL_TRAPPED, Some(random_kill(&mut rng))), Ending::Killed);
            // After a plain kill the next child finds the unsynced writes, and a later cut may
            // take them.
            if rng.random_bool(0.75) {
                lost_sectors += computer.cut_power(&mut rng).sectors;
            }
        }
        computer.run(0, None);
        assert!(lost_sectors > 0 && computer.acknowledged > 100);
    }
}

/// Chooses a sync of a recovery, a frame, a commit, a flush or a compaction.
fn random_kill(rng: &mut StdRng) -> Trap {
    let patterns_and_syncs = [
        ("*", 20),
        ("*", 100),
        (LEDGER, 30),
        (JOURNAL, 20),
        (TABLES, 3),
        (TABLE_LIST, 6),
        ("*/keyspaces/1/*", 12),
    ];
    let (pattern, syncs) = patterns_and_syncs[rng.random_range(0..patterns_and_syncs.len())];
    Trap::Kill { pattern, nth: rng.random_range(1..=syncs) }
}

#[tokio::test]
async fn a_cut_or_a_kill_at_any_sync_of_the_first_start_is_harmless() {
    work_if_child().await;
    let mut rng = StdRng::seed_from_u64(0);
    for nth in 1.. {
        for cuts_power in [true, false] {
            let mut computer = Computer::new();
            if computer.run(4, Some(Trap::Kill { pattern: "*", nth })) == Ending::Finished {
                assert!(nth > 20, "a first start has more syncs than {nth}");
                return;
            }
            if cuts_power {
                computer.cut_power(&mut rng);
            }
            computer.assert_recovers(4, &mut rng);
        }
    }
}

#[tokio::test]
async fn a_restart_does_not_build_on_a_list_of_tables_that_was_never_synced() {
    work_if_child().await;
    let mut rng = StdRng::seed_from_u64(0);
    let mut computer = Computer::new();
    computer.run(0, None);
    for _ in 0..20 {
        // fjall syncs `current` just after it has renamed it into place, and before its directory.
        let trap = Trap::Kill { pattern: "*/keyspaces/1/current", nth: 1 };
        assert_eq!(computer.run(UNTIL_TRAPPED, Some(trap)), Ending::Killed);
        computer.assert_recovers(0, &mut rng);
    }
}

#[tokio::test]
async fn what_a_restart_finds_after_a_failed_sync_survives_a_power_cut() {
    work_if_child().await;
    let mut rng = StdRng::seed_from_u64(0);
    for pattern in [LEDGER, JOURNAL, "*/mark", TABLES] {
        let mut computer = Computer::new();
        computer.run(4, None);
        for nth in 1..=12 {
            let trap = Trap::Fail { pattern, nth: if pattern == TABLES { 1 } else { nth } };
            assert_eq!(computer.run(UNTIL_TRAPPED, Some(trap)), Ending::DiskFailed);
            computer.assert_recovers(rng.random_range(0..8), &mut rng);
        }
    }
}

#[tokio::test]
async fn a_cut_or_a_kill_while_the_journal_is_rotated_is_harmless() {
    work_if_child().await;
    let mut rng = StdRng::seed_from_u64(0);
    // fjall begins a new journal at the first flush after 64,000,000 bytes.
    let nearly_full = TempDir::new().unwrap();
    let disk = open(nearly_full.path()).await.unwrap();
    let filler = Bytes::from(vec![1; 3_990_000]);
    for _ in 0..16 {
        disk.write(vec![(keys::vote(BUSY), Some(filler.clone()))]).await.unwrap();
    }
    disk.close().await;

    let new_journal_made = Trap::Kill { pattern: "*/1.jnl", nth: 1 };
    // The recovery syncs this directory first.
    let new_journal_synced = Trap::Kill { pattern: "*/db", nth: 2 };
    let new_journal_written = Trap::Kill { pattern: "*/1.jnl", nth: 2 };
    let old_journal_deleted = Trap::Kill { pattern: "*/1.jnl", nth: 100 };
    for trap in [new_journal_made, new_journal_synced, new_journal_written, old_journal_deleted] {
        for cuts_power in [true, false] {
            let mut computer = Computer::prepared(|root| copy(nearly_full.path(), root));
            assert_eq!(computer.run(UNTIL_TRAPPED, Some(trap)), Ending::Killed);
            assert!(computer.root.join(DATA).join("db/1.jnl").exists());
            if cuts_power {
                computer.cut_power(&mut rng);
            }
            computer.assert_recovers(8, &mut rng);
        }
    }
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

/// This test shows that the cuts follow the syncs which the code makes, and so that the other tests
/// can fail.
#[tokio::test]
async fn a_sync_that_is_taken_out_of_the_ledger_or_of_fjall_is_caught() {
    work_if_child().await;
    let mut rng = StdRng::seed_from_u64(0);
    for pattern in [LEDGER, "*/ledger", JOURNAL, TABLES, "*/keyspaces"] {
        let complaint = (0..50).find_map(|_| {
            let mut computer = Computer::new();
            computer.run(200, Some(Trap::Omit { pattern }));
            computer.cut_power(&mut rng);
            computer.try_run(0, None).err()
        });
        let complaint = complaint.unwrap_or_else(|| panic!("{pattern} needs no syncs"));
        assert!(complaint.contains("was lost") || complaint.contains("is damaged"), "{complaint}");
    }
}

//! Tests of opening data directories that are in use, torn, damaged or not a server's own.

use std::{fs, ops::Range, os::unix::fs::symlink, path::Path, sync::Arc};

use rimlock_admin as admin;
use rimlock_consensus::{OpenError, Server, Survivors};
use rimlock_proto::PartitionId;

use crate::{
    PLAIN,
    cell::{Cell, Site, until},
    machine::TestHost,
};

/// How many keys the cell from [`stopped`] has.
pub const KEYS: usize = 10;

/// Returns a stopped cell of one server, whose writes are all still in the journal and the ledger.
pub async fn stopped() -> Cell {
    let mut cell = Cell::new(1, 1).await;
    for n in 0..KEYS {
        cell.put(0, &format!("key-{n}"), "v").await;
    }
    cell.stop().await;
    // Recovery cuts the journal's preallocated end off.
    cell.start().await;
    cell.stop().await;
    cell
}

fn journal(site: &Site) -> std::path::PathBuf {
    site.file("db/0.jnl")
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let to = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy(&entry.path(), &to);
        } else {
            fs::copy(entry.path(), to).unwrap();
        }
    }
}

/// Returns a stopped cell on a copy of `original`'s directory, in which `alter` has changed `file`.
fn altered(original: &Site, file: &str, alter: impl FnOnce(&mut Vec<u8>)) -> Cell {
    let site = Site::new();
    copy(&original.config.data, &site.config.data);
    let mut bytes = fs::read(site.file(file)).unwrap();
    alter(&mut bytes);
    fs::write(site.file(file), bytes).unwrap();
    Cell { sites: vec![site] }
}

fn find(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_in_use_is_refused_by_name() {
    let cell = Cell::new(1, 1).await;
    let config = cell.sites[0].config.clone();
    let refusal = Server::open(config.clone(), Arc::<TestHost>::default()).await.err().unwrap();
    assert!(matches!(refusal, OpenError::InUse { .. }));
    assert!(refusal.to_string().contains(config.data.to_str().unwrap()));
    cell.put(0, "k", "v").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newer_format_is_refused_by_name() {
    let original = stopped().await;
    let mut cell = altered(&original.sites[0], "identity", |bytes| bytes[1] = 99);
    let refusal = cell.sites[0].try_start().await.unwrap_err();
    assert!(matches!(refusal, OpenError::NewerFormat { format: 99, .. }), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_torn_tail_is_trimmed() {
    let original = stopped().await;
    let bytes = fs::read(journal(&original.sites[0])).unwrap();
    for tail in [&bytes[..30], &[0; 4096]] {
        let mut cell = altered(&original.sites[0], "db/0.jnl", |bytes| bytes.extend(tail));
        cell.start().await;
        cell.put(0, "after", "v").await;
        cell.stop().await;
        cell.start().await;
        assert_eq!(cell.agreed(0).await.len(), KEYS + 1);
    }
}

/// Flips a bit in each of the `bytes` of `file` in turn. Returns how many of the flips only the
/// mark caught.
async fn flip_each(original: &Site, file: &str, bytes: Range<usize>) -> usize {
    let mut caught_by_the_mark = 0;
    for at in bytes {
        let mut cell = altered(original, file, |bytes| bytes[at] ^= 1);
        match cell.sites[0].try_start().await {
            Ok(()) => {
                assert_eq!(cell.agreed(0).await.len(), KEYS, "byte {at}");
                cell.stop().await;
            }
            Err(OpenError::Damaged { why, .. }) if why.contains("was synced") => {
                caught_by_the_mark += 1;
                // Whatever the first attempt changed must not make the directory look sound.
                assert!(cell.sites[0].try_start().await.is_err(), "byte {at}");
            }
            Err(refusal) => assert!(matches!(refusal, OpenError::Damaged { .. }), "{refusal}"),
        }
    }
    caught_by_the_mark
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_bit_in_the_journal_is_named_or_harmless() {
    let original = stopped().await;
    let end = fs::read(journal(&original.sites[0])).unwrap().len();
    // These bytes hold the last commit, which is a vote.
    assert!(flip_each(&original.sites[0], "db/0.jnl", end - 100..end).await > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_bit_in_the_ledger_is_named() {
    let original = stopped().await;
    let bytes = fs::read(original.sites[0].file("ledger/0")).unwrap();
    // The bytes to flip are the segment's header, and every byte of one frame.
    for part in [0..16, find(&bytes, "key-4")..find(&bytes, "key-5")] {
        assert_eq!(flip_each(&original.sites[0], "ledger/0", part.clone()).await, part.len());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_or_damaged_part_of_the_directory_is_named() {
    let original = stopped().await;
    for (file, cause) in [
        ("identity", "`identity`"),
        ("mark", "`mark`"),
        ("db", "was synced"),
        ("ledger", "was synced"),
    ] {
        let mut cell = altered(&original.sites[0], "lock", |_| {});
        let path = cell.sites[0].file(file);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
        let refusal = cell.sites[0].try_start().await.unwrap_err().to_string();
        assert!(refusal.contains("damaged") && refusal.contains(cause), "{refusal}");
    }
    for file in ["identity", "mark"] {
        let mut cell = altered(&original.sites[0], file, |bytes| bytes[5] ^= 1);
        let refusal = cell.sites[0].try_start().await.unwrap_err().to_string();
        assert!(refusal.contains("damaged") && refusal.contains(file), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_bit_in_a_checkpoint_is_named() {
    let mut cell = Cell::tuned(1, 1, |config| config.checkpoint_entries = 1).await;
    // The value is random, so that the database cannot compress it.
    let noise = || String::from_iter((0..1000).map(|_| rand::random_range('0'..='z')));
    let value = noise() + "needle" + &noise();
    cell.put(0, "key", &value).await;
    let tables = cell.sites[0].file("db/keyspaces/1/tables");
    let filler = "x".repeat(1024 * 1024);
    until("the database has flushed twice", async || {
        cell.put(0, "filler", &filler).await;
        (fs::read_dir(&tables).unwrap().count() >= 2).then_some(())
    })
    .await;
    cell.stop().await;
    for table in fs::read_dir(&tables).unwrap().map(|entry| entry.unwrap().path()) {
        let mut bytes = fs::read(&table).unwrap();
        let mut at = 0;
        while let Some(found) = bytes[at..].windows(6).position(|window| window == b"needle") {
            at += found;
            bytes[at] ^= 1;
        }
        fs::write(table, bytes).unwrap();
    }
    let refusal = cell.sites[0].try_start().await.unwrap_err();
    assert!(matches!(refusal, OpenError::Damaged { .. }), "{refusal}");
}

/// Returns a stopped cell whose last commits span many sectors, and its mark from before those
/// commits.
async fn stopped_after_large_commits() -> (Cell, Vec<u8>) {
    let mut cell = stopped().await;
    let early_mark = fs::read(cell.sites[0].file("mark")).unwrap();
    cell.start().await;
    let status = cell.status_when("it is healthy", rimlock_types::CellStatus::is_healthy).await;
    for name in ["first", "second", "third"] {
        let padding = "x".repeat(2000);
        cell.put(0, name, &format!("{padding}{name} needle{padding}")).await;
        // An export writes a checkpoint.
        admin::Export::begin(&PLAIN, &status, PartitionId(0)).await.unwrap();
    }
    cell.stop().await;
    (cell, early_mark)
}

fn lose_sector_with(journal: &mut [u8], text: &str) {
    let sector = find(journal, text) / 512 * 512;
    journal[sector..sector + 512].fill(0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_lost_its_middle_is_trimmed_unless_it_was_synced() {
    let (original, early_mark) = stopped_after_large_commits().await;
    let tear = |journal: &mut Vec<u8>| {
        // Trimming the log may have added a commit after this checkpoint.
        let needle = find(journal, "third needle");
        journal.truncate(needle + find(&journal[needle..], "FJL\x03") + 4);
        lose_sector_with(journal, "third needle");
    };
    let mut synced = altered(&original.sites[0], "db/0.jnl", tear);
    let before = fs::read(journal(&synced.sites[0])).unwrap();
    let refusal = synced.sites[0].try_start().await.unwrap_err().to_string();
    assert!(refusal.contains("damaged") && refusal.contains("was synced"), "{refusal}");
    assert!(fs::read(journal(&synced.sites[0])).unwrap() == before, "the evidence was destroyed");

    let mut unsynced = altered(&original.sites[0], "db/0.jnl", tear);
    fs::write(unsynced.sites[0].file("mark"), early_mark).unwrap();
    unsynced.start().await;
    assert_eq!(unsynced.agreed(0).await.len(), KEYS + 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_commit_that_others_follow_is_named_although_the_mark_lags() {
    let (original, early_mark) = stopped_after_large_commits().await;
    let damage = |journal: &mut Vec<u8>| lose_sector_with(journal, "first needle");
    let mut cell = altered(&original.sites[0], "db/0.jnl", damage);
    fs::write(cell.sites[0].file("mark"), early_mark).unwrap();
    let refusal = cell.sites[0].try_start().await.unwrap_err().to_string();
    assert!(refusal.contains("damaged") && refusal.contains("was synced"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_server_deletes_no_database_that_has_data_or_is_not_its_own() {
    let original = stopped().await;
    let mut used = altered(&original.sites[0], "lock", |_| {});
    fs::remove_file(used.sites[0].file("identity")).unwrap();
    fs::remove_dir_all(used.sites[0].file("ledger")).unwrap();
    let mut sites = vec![(used.sites.remove(0), "db/0.jnl")];
    for file in
        ["db/schema.sql", "db/lock", "db/version", "db/version/1.sql", "db/keyspaces/shop/a.cql"]
    {
        let foreign = Site::new();
        fs::create_dir_all(foreign.file(file).parent().unwrap()).unwrap();
        fs::write(foreign.file(file), "precious").unwrap();
        sites.push((foreign, file));
    }
    for (mut site, file) in sites {
        let before = fs::read(site.file(file)).unwrap();
        let refusal = site.try_start().await.unwrap_err().to_string();
        assert!(refusal.contains("`identity` is missing"), "{refusal}");
        assert_eq!(fs::read(site.file(file)).unwrap(), before);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stopped_servers_data_is_read_whatever_else_its_directory_holds() {
    let site = stopped().await.sites.remove(0);
    symlink("nowhere", site.file("dangling")).unwrap();
    let survivors =
        Survivors::open(std::slice::from_ref(&site.config.data), &std::env::temp_dir()).unwrap();
    assert!(survivors.are_enough(PartitionId(0)));
}

//! Making and opening the fjall database in `db/`, so that no crash keeps it from opening again.

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions};

use super::{
    error::{lost_commits, to_io},
    journal, keys,
    layout::LOST_AND_FOUND,
    privacy,
};

const MIB: u64 = 1024 * 1024;
const MEMTABLE_BYTES: u64 = if cfg!(test) { 128 * 1024 } else { 16 * MIB };
const CACHE_BYTES: u64 = 8 * MIB;
const MAX_JOURNAL_BYTES: u64 = 128 * MIB;
const MAX_CACHED_FILES: usize = 128;
/// With two workers, one spins for as long as the other compacts. A single worker can deadlock.
const WORKER_THREADS: usize = 3;
const SECTOR_BYTES: u64 = 512;
/// What fjall writes to its file `version`.
const VERSION: &[u8] = b"FJL\x03";

/// A database that has been repaired, opened and checked against the mark.
pub(super) struct Recovered {
    pub database: Database,
    pub keyspace: Keyspace,
    /// The number of the last commit.
    pub commit: u64,
}

/// Whether `path` is missing, or holds no more than [`create`] leaves, finished or not. Names alone
/// do not show that, since another program's `db/` may have a `version` too.
pub(super) fn is_unused(path: &Path) -> io::Result<bool> {
    for name in names(path)? {
        let part = path.join(&name);
        let is_unused = match name.to_str() {
            // A new journal is empty or full of zeros, and no batch starts with a zero.
            Some("lock" | "0.jnl") => holds_at_most(&part, &[])?,
            Some("version") => holds_at_most(&part, VERSION)?,
            Some("keyspaces") => part.is_dir() && has_no_tables(&part)?,
            _ => false,
        };
        if !is_unused {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether `path` is a file whose first sector has only zeros and the bytes of `contents`. A write
/// of `contents` leaves such a file, wherever the write is interrupted.
fn holds_at_most(path: &Path, contents: &[u8]) -> io::Result<bool> {
    if !path.is_file() {
        return Ok(false);
    }
    let mut start = Vec::new();
    File::open(path)?.take(SECTOR_BYTES).read_to_end(&mut start)?;
    Ok(start.iter().enumerate().all(|(at, byte)| *byte == 0 || contents.get(at) == Some(byte)))
}

/// Whether `keyspaces` holds only fjall's numbered folders, and no table with this crate's data.
fn has_no_tables(keyspaces: &Path) -> io::Result<bool> {
    for name in names(keyspaces)? {
        let is_empty = match name.to_str().and_then(|name| name.parse::<u64>().ok()) {
            // Keyspace 0 is fjall's own list of keyspaces.
            Some(0) => true,
            Some(_) => names(&keyspaces.join(&name).join("tables"))?.is_empty(),
            None => false,
        };
        if !is_empty {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Makes an empty database in place of an [unused](is_unused) one, and syncs it.
pub(super) fn create(path: &Path) -> io::Result<()> {
    // fjall can neither open nor finish a database whose creation was interrupted.
    for leftover in names(path)?.into_iter().map(|name| path.join(name)) {
        if leftover.is_dir() {
            fs::remove_dir_all(leftover)?;
        } else {
            fs::remove_file(leftover)?;
        }
    }
    privacy::create_directory(path)?;
    drop(open(path)?);
    // fjall does not sync the names of the keyspaces that it makes.
    sync_names(path)
}

/// Opens the database, which must reach `marked_commit`. When this function returns, all that the
/// database holds is on the disk.
pub(super) fn recover(path: &Path, marked_commit: u64) -> io::Result<Recovered> {
    if !path.try_exists()? {
        return Err(io::Error::other("the database was synced, but the folder `db` is missing"));
    }
    // A killed server may have made a journal or renamed a list of tables, and not synced the name.
    // fjall would build on the unsynced name: it would write to that journal, and delete the older
    // tables.
    sync_names(path)?;
    journal::repair(path, marked_commit)?;
    let (database, keyspace) = open(path).map_err(|error| match error.kind() {
        // fjall seeks back from a table's end to the trailer, and Linux refuses that seek if the
        // file is too short.
        io::ErrorKind::InvalidInput => io::Error::other(format!("a table is cut short: {error}")),
        _ => error,
    })?;
    let commit = last_commit(&keyspace)?;
    if commit < marked_commit {
        return Err(lost_commits(commit, marked_commit));
    }
    Ok(Recovered { database, keyspace, commit })
}

fn open(path: &Path) -> io::Result<(Database, Keyspace)> {
    let database = Database::builder(path)
        .cache_size(CACHE_BYTES)
        .max_journaling_size(MAX_JOURNAL_BYTES)
        .max_cached_files(Some(MAX_CACHED_FILES))
        .worker_threads(WORKER_THREADS)
        .journal_compression(CompressionType::None)
        .open()
        .map_err(to_io)?;
    // There is only one keyspace, so that what survives a crash is always a prefix of the commits.
    let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
    let keyspace = database.keyspace("rimlock", options).map_err(to_io)?;
    Ok((database, keyspace))
}

/// Returns the number of the last commit, or 0 for a new database. Each commit adds its receipt and
/// removes the receipt before, so a second receipt shows that commits are missing.
fn last_commit(keyspace: &Keyspace) -> io::Result<u64> {
    let mut commits = Vec::new();
    for receipt in keyspace.prefix(keys::RECEIPTS).take(2) {
        commits.extend(keys::commit_of_receipt(&receipt.key().map_err(to_io)?));
    }
    match commits[..] {
        [] => Ok(0),
        [commit] => Ok(commit),
        [first, ..] => Err(io::Error::other(format!("commits after number {first} are missing"))),
    }
}

/// Syncs `directory` and every directory below it.
fn sync_names(directory: &Path) -> io::Result<()> {
    for child in names(directory)?.into_iter().map(|name| directory.join(name)) {
        if child.is_dir() {
            sync_names(&child)?;
        }
    }
    File::open(directory)?.sync_all()
}

/// Lists `directory`, which may be missing, or be a file system of its own with a `lost+found`.
fn names(directory: &Path) -> io::Result<Vec<OsString>> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut names = entries.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| name != LOST_AND_FOUND);
    Ok(names)
}

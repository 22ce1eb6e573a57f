//! The data directory: its lock, its identity, and the check that it has lost nothing.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use prost::Message;
use rimlock_proto::{Level, ServerId};
use xxhash_rust::xxh3::xxh3_64;

use super::{Tables, identity::Identity, keys, ledger::Ledger};
use crate::pb;

const MARK_BYTES: u64 = 32;
const MIB: u64 = 1024 * 1024;

/// Why a server cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another server has the directory open.
    #[error("the data directory {} is in use by another server", path.display())]
    InUse {
        /// The data directory.
        path: PathBuf,
    },
    /// A later release wrote the directory.
    #[error(
        "the data directory {} has format {format}, and this release reads only up to format {}",
        path.display(),
        Level::CURRENT
    )]
    NewerFormat {
        /// The data directory.
        path: PathBuf,
        /// The format that it has.
        format: u32,
    },
    /// The directory has lost or changed something that was synced.
    #[error("the data directory {} is damaged, so this server must not vote: {why}", path.display())]
    Damaged {
        /// The data directory.
        path: PathBuf,
        /// What is wrong with it.
        why: String,
    },
    /// The operating system refused.
    #[error("cannot use the data directory {}: {error}", path.display())]
    Io {
        /// The data directory.
        path: PathBuf,
        /// What the operating system said.
        error: io::Error,
    },
}

impl OpenError {
    /// Errors that the operating system did not raise come from reading what makes no sense.
    pub(crate) fn new(path: &Path, error: io::Error) -> Self {
        let path = path.to_owned();
        match error.raw_os_error() {
            Some(_) => Self::Io { path, error },
            None => Self::Damaged { path, why: error.to_string() },
        }
    }
}

/// Keeps other servers out.
pub(super) struct Lock(File);

impl Drop for Lock {
    /// Closing is not enough, as a child process may share the file for a moment.
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}

/// The numbers of the database's last commit and the ledger's last frame, kept outside both.
pub(super) struct Mark(File);

impl Mark {
    /// Gives the file its full length, or a power cut could keep a longer mark and the old length.
    fn open(directory: &Path) -> io::Result<Self> {
        let file = writable(&directory.join("mark"))?;
        file.set_len(MARK_BYTES)?;
        file.sync_all()?;
        Ok(Self(file))
    }

    /// Does not sync: after a power cut the mark may be too low, but is never too high.
    pub fn set(&mut self, commit: u64, frame: u64) -> io::Result<()> {
        let mark = pb::Mark { commit, frame, checksum: checksum(commit).wrapping_add(frame) };
        self.0.write_all_at(&mark.encode_length_delimited_to_vec(), 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

pub(crate) struct Opened {
    pub server: ServerId,
    pub(super) format: Level,
    pub tables: Tables,
    pub(super) mark: Mark,
    pub(super) commit: u64,
    pub(super) ledger: Ledger,
    pub(super) lock: Lock,
}

/// Makes no data directory where there is none.
pub(crate) fn open_existing(path: &Path) -> Result<Opened, OpenError> {
    match fs::metadata(path.join("identity")) {
        Ok(_) => open(path),
        Err(error) => Err(OpenError::Io { path: path.to_owned(), error }),
    }
}

pub(super) fn open(path: &Path) -> Result<Opened, OpenError> {
    let failed = |error| OpenError::new(path, error);
    fs::create_dir_all(path).map_err(failed)?;
    let lock = writable(&path.join("lock")).map_err(failed)?;
    let lock = match lock.try_lock() {
        Ok(()) => Lock(lock),
        Err(TryLockError::WouldBlock) => return Err(OpenError::InUse { path: path.to_owned() }),
        Err(TryLockError::Error(error)) => return Err(failed(error)),
    };
    let identity = match read(&path.join("identity")).map_err(failed)? {
        Some(bytes) => Identity::parse(path, &bytes)?,
        None => create(path).map_err(failed)?,
    };
    recover(path, identity, lock).map_err(failed)
}

/// The identity is written last, so a crash in here leaves a directory that is still new.
fn create(path: &Path) -> io::Result<Identity> {
    if last_commit(&open_database(path)?.1)? > 0 || path.join("ledger").try_exists()? {
        return Err(io::Error::other("the file `identity` is missing"));
    }
    let mut mark = Mark::open(path)?;
    mark.set(0, 0)?;
    mark.sync()?;
    let server = ServerId(rand::random_range(1..=u64::MAX));
    // The format rises with the level of the cell that the server joins.
    let identity = Identity { server, format: Level::FIRST };
    identity.save(path)?;
    // The directory's own name must last too. Its parent need not be readable.
    if let Ok(parent) = File::open(path.join("..")) {
        parent.sync_all()?;
    }
    Ok(identity)
}

/// fjall takes a damaged record for the end of its journal, and so does the ledger. The mark tells
/// that from a torn tail, which was never acknowledged.
fn recover(path: &Path, identity: Identity, lock: Lock) -> io::Result<Opened> {
    let marked = read(&path.join("mark"))?
        .and_then(|bytes| pb::Mark::decode_length_delimited(&*bytes).ok())
        .filter(|mark| mark.checksum == checksum(mark.commit).wrapping_add(mark.frame))
        .ok_or_else(|| io::Error::other("the file `mark` is missing or fails its checksum"))?;
    let (database, keyspace) = open_database(path)?;
    let commit = last_commit(&keyspace)?;
    if commit < marked.commit {
        return Err(io::Error::other(format!(
            "the database ends at commit {commit}, but commit {} was synced",
            marked.commit
        )));
    }
    // A killed server may have left a commit that it never synced, and the ledger will build on it.
    database.persist(PersistMode::SyncData).map_err(super::to_io)?;
    let absorbed = keyspace.get(keys::ABSORBED).map_err(super::to_io)?;
    let ledger = Ledger::open(&path.join("ledger"), absorbed.as_deref())?;
    if ledger.last < marked.frame {
        return Err(io::Error::other(format!(
            "the ledger ends at frame {}, but frame {} was synced",
            ledger.last, marked.frame
        )));
    }
    let tables = Tables { keyspace, database, index: ledger.index.clone() };
    let Identity { server, format } = identity;
    Ok(Opened { server, format, tables, mark: Mark::open(path)?, commit, ledger, lock })
}

/// Each commit adds its receipt and removes the one before, so a second receipt shows a gap.
fn last_commit(keyspace: &Keyspace) -> io::Result<u64> {
    let mut commits = Vec::new();
    for receipt in keyspace.prefix(keys::RECEIPTS).take(2) {
        let key = receipt.key().map_err(super::to_io)?;
        commits.extend(key.last_chunk().copied().map(u64::from_be_bytes));
    }
    match commits[..] {
        [] => Ok(0),
        [commit] => Ok(commit),
        [first, ..] => Err(io::Error::other(format!("commits after number {first} are missing"))),
    }
}

fn open_database(path: &Path) -> io::Result<(Database, Keyspace)> {
    let database = Database::builder(path.join("db"))
        .cache_size(8 * MIB)
        .max_journaling_size(128 * MIB)
        .max_cached_files(Some(128))
        // With two, one spins for as long as the other compacts. One alone can deadlock.
        .worker_threads(3)
        .journal_compression(CompressionType::None)
        .open()
        .map_err(super::to_io)?;
    // One keyspace, so that what survives a crash is always a prefix of the commits.
    let options = || KeyspaceCreateOptions::default().max_memtable_size(16 * MIB);
    let keyspace = database.keyspace("rimlock", options).map_err(super::to_io)?;
    Ok((database, keyspace))
}

pub(super) fn checksum(number: u64) -> u64 {
    xxh3_64(&number.to_le_bytes())
}

fn writable(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).open(path)
}

fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

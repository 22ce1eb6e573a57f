//! The data directory: its lock, its identity, and the check that it has lost nothing.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use rimlock_proto::{Level, ServerId};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Tables,
    database::{self, Recovered},
    identity::Identity,
    keys,
    ledger::Ledger,
    mark::Mark,
    privacy,
};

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

impl Lock {
    fn take(directory: &Path) -> Result<Self, OpenError> {
        let failed = |error| OpenError::new(directory, error);
        let file = writable(&directory.join("lock")).map_err(failed)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse { path: directory.to_owned() }),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }
}

impl Drop for Lock {
    /// Closing is not enough, as a child process may share the file for a moment.
    fn drop(&mut self) {
        self.0.unlock().ok();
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

/// Makes no data directory where there is none, and changes no permissions.
pub(crate) fn open_existing(path: &Path) -> Result<Opened, OpenError> {
    let failed = |error| OpenError::new(path, error);
    fs::metadata(path.join("identity")).map_err(failed)?;
    let lock = Lock::take(path)?;
    let identity = Identity::parse(path, &fs::read(path.join("identity")).map_err(failed)?)?;
    recover(path, identity, lock).map_err(failed)
}

pub(super) fn open(path: &Path) -> Result<Opened, OpenError> {
    let failed = |error| OpenError::new(path, error);
    privacy::create_directory(path).map_err(failed)?;
    let lock = Lock::take(path)?;
    let identity = match read(&path.join("identity")).map_err(failed)? {
        Some(bytes) => Identity::parse(path, &bytes)?,
        None => create(path).map_err(failed)?,
    };
    privacy::restrict(path).map_err(|error| OpenError::Io { path: path.to_owned(), error })?;
    recover(path, identity, lock).map_err(failed)
}

/// The identity is written last, so a crash in here leaves a directory that is still new.
fn create(path: &Path) -> io::Result<Identity> {
    if !database::is_unused(&path.join("db"))? || path.join("ledger").try_exists()? {
        return Err(io::Error::other("it holds data, but the file `identity` is missing"));
    }
    database::create(&path.join("db"))?;
    Mark::open_at(path, 0, 0)?;
    sync_ancestors(path)?;
    let server = ServerId(rand::random_range(1..=u64::MAX));
    // The format rises with the level of the cell that the server joins.
    let identity = Identity { server, format: Level::FIRST };
    identity.save(path)?;
    Ok(identity)
}

/// Makes the name of `directory` last, and the names of any parents that were made with it.
fn sync_ancestors(directory: &Path) -> io::Result<()> {
    let device = fs::metadata(directory)?.dev();
    // An ancestor that this user cannot read was not made by this server.
    for ancestor in directory.canonicalize()?.ancestors().skip(1).flat_map(File::open) {
        if ancestor.metadata()?.dev() != device {
            break;
        }
        ancestor.sync_all()?;
    }
    Ok(())
}

/// The database and the ledger each end at their first bad record. The mark tells damage from a
/// torn tail, which was never acknowledged. What they hold beyond the mark may be only in the page
/// cache, and is put on the disk before the server builds on it.
fn recover(path: &Path, identity: Identity, lock: Lock) -> io::Result<Opened> {
    // A killed server may have renamed `identity` into place, and not synced that.
    File::open(path)?.sync_all()?;
    let marked = Mark::read(path)?;
    let Recovered { database, keyspace, commit } =
        database::recover(&path.join("db"), marked.commit)?;
    let absorbed = keyspace.get(keys::ABSORBED).map_err(super::to_io)?;
    let ledger = Ledger::open(&path.join("ledger"), absorbed.as_deref(), marked.frame)?;
    if ledger.last < marked.frame {
        return Err(io::Error::other(format!(
            "the ledger ends at frame {}, but frame {} was synced",
            ledger.last, marked.frame
        )));
    }
    let mark = Mark::open_at(path, commit, ledger.last)?;
    let tables = Tables { keyspace, database, index: ledger.index.clone() };
    let Identity { server, format } = identity;
    Ok(Opened { server, format, tables, mark, commit, ledger, lock })
}

pub(super) fn checksum(number: u64) -> u64 {
    xxh3_64(&number.to_le_bytes())
}

pub(super) fn writable(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).mode(0o600).open(path)
}

pub(super) fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

//! Opening a data directory: taking its lock, making it if it is new, and recovering its contents.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::MetadataExt,
    path::Path,
};

use rimlock_proto::{Level, ServerId};

use super::{
    database::{self, Recovered},
    error::to_io,
    files::{open_writable, read_if_present},
    identity::Identity,
    keys,
    layout::{DATABASE, IDENTITY, LEDGER, LOCK},
    ledger::Ledger,
    mark::{Mark, SyncPosition},
    privacy,
    synced_data::SyncedData,
};
use crate::error::OpenError;

/// The lock on the file `lock`, which keeps other servers out of the directory.
pub(super) struct DirectoryLock(File);

impl DirectoryLock {
    fn take(directory: &Path) -> Result<Self, OpenError> {
        let failed = |error| OpenError::new(directory, error);
        let file = open_writable(&directory.join(LOCK)).map_err(failed)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse { path: directory.to_owned() }),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }
}

impl Drop for DirectoryLock {
    /// Unlocks the file. Closing it is not enough, as a child process may share it for a moment.
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}

/// A data directory that has been locked and recovered.
pub(crate) struct Opened {
    pub server: ServerId,
    /// The format in the file `identity`.
    pub(super) format: Level,
    pub data: SyncedData,
    pub(super) mark: Mark,
    /// The number of the database's last commit.
    pub(super) commit: u64,
    pub(super) ledger: Ledger,
    /// This field comes last, so that the files are closed before the directory is unlocked.
    pub(super) lock: DirectoryLock,
}

/// Opens a data directory that must already exist, and changes no permissions.
pub(super) fn open_existing(path: &Path) -> Result<Opened, OpenError> {
    let failed = |error| OpenError::new(path, error);
    fs::metadata(path.join(IDENTITY)).map_err(failed)?;
    let lock = DirectoryLock::take(path)?;
    let identity = Identity::parse(path, &fs::read(path.join(IDENTITY)).map_err(failed)?)?;
    recover(path, identity, lock).map_err(failed)
}

/// Opens a server's data directory, makes it first if it is new, and keeps other users out of it.
pub(super) fn open(path: &Path) -> Result<Opened, OpenError> {
    let failed = |error| OpenError::new(path, error);
    privacy::create_directory(path).map_err(failed)?;
    let lock = DirectoryLock::take(path)?;
    let identity = match read_if_present(&path.join(IDENTITY)).map_err(failed)? {
        Some(bytes) => Identity::parse(path, &bytes)?,
        None => create(path).map_err(failed)?,
    };
    privacy::restrict(path).map_err(|error| OpenError::Io { path: path.to_owned(), error })?;
    recover(path, identity, lock).map_err(failed)
}

/// Fills a new directory. The identity is written last, so a crash in this function leaves a
/// directory that still counts as new.
fn create(path: &Path) -> io::Result<Identity> {
    if !database::is_unused(&path.join(DATABASE))? || path.join(LEDGER).try_exists()? {
        return Err(io::Error::other("it holds data, but the file `identity` is missing"));
    }
    database::create(&path.join(DATABASE))?;
    Mark::open_at(path, SyncPosition::default())?;
    sync_ancestors(path)?;
    let server = ServerId(rand::random_range(1..=u64::MAX));
    // The format rises later, to the level of the cell that the server enters.
    let identity = Identity { server, format: Level::FIRST };
    identity.save(path)?;
    Ok(identity)
}

/// Makes the name of `directory` durable, and the names of any parents that were made with it.
fn sync_ancestors(directory: &Path) -> io::Result<()> {
    let device = fs::metadata(directory)?.dev();
    // An ancestor that this user cannot read was not made by this server, and is skipped.
    for ancestor in directory.canonicalize()?.ancestors().skip(1).flat_map(File::open) {
        if ancestor.metadata()?.dev() != device {
            break;
        }
        ancestor.sync_all()?;
    }
    Ok(())
}

/// Opens the database and the ledger, and refuses them if they have lost anything that was synced.
///
/// Each ends at its first bad record. The mark tells damage from a torn tail, which was never
/// acknowledged. Records beyond the mark may be only in the page cache, so they are put on the disk
/// before the server builds on them.
fn recover(path: &Path, identity: Identity, lock: DirectoryLock) -> io::Result<Opened> {
    // A killed server may have renamed `identity` into place, and not synced the rename.
    File::open(path)?.sync_all()?;
    let marked = Mark::read(path)?;
    let Recovered { database, keyspace, commit } =
        database::recover(&path.join(DATABASE), marked.commit)?;
    let absorbed = keyspace.get(keys::ABSORBED).map_err(to_io)?;
    let ledger = Ledger::open(&path.join(LEDGER), absorbed.as_deref(), marked.frame)?;
    if ledger.last_frame < marked.frame {
        return Err(io::Error::other(format!(
            "the ledger ends at frame {}, but frame {} was synced",
            ledger.last_frame, marked.frame
        )));
    }
    let mark = Mark::open_at(path, SyncPosition { commit, frame: ledger.last_frame })?;
    let data = SyncedData { keyspace, database, index: ledger.index.clone() };
    let Identity { server, format } = identity;
    Ok(Opened { server, format, data, mark, commit, ledger, lock })
}

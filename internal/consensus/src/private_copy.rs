//! A temporary copy of a stopped server's data directory.
//!
//! Opening a database repairs and compacts it. The original may be on a read-only mount, and may be
//! all that is left of a cell, so only the copy is opened.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use crate::{
    OpenError,
    disk::{Opened, open_existing},
};

/// What recovery reads. The directory may also hold other things, the copy itself among them.
const PARTS: [&str; 4] = ["identity", "mark", "db", "ledger"];

/// Dropping it deletes the copy.
pub(crate) struct PrivateCopy {
    original: PathBuf,
    folder: TempDir,
}

impl PrivateCopy {
    /// Refuses a directory that a server has open, and keeps servers out while it is copied.
    pub fn of(original: &Path, scratch: &Path) -> io::Result<Self> {
        let path = original.to_owned();
        let unusable = |error| io::Error::other(OpenError::Io { path: path.clone(), error });
        // A mistyped path is refused before anything is copied.
        fs::metadata(original.join("identity")).map_err(unusable)?;
        let lock = match File::open(original.join("lock")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            lock => Some(lock.map_err(unusable)?),
        };
        match lock.as_ref().map(File::try_lock_shared) {
            None | Some(Ok(())) => {}
            Some(Err(TryLockError::Error(error))) => return Err(unusable(error)),
            Some(Err(TryLockError::WouldBlock)) => {
                return Err(io::Error::other(OpenError::InUse { path }));
            }
        }
        let copy = || {
            let mut builder = tempfile::Builder::new();
            builder.prefix("rimlock-data-").permissions(Permissions::from_mode(0o700));
            let folder = builder.tempdir_in(scratch)?;
            for part in PARTS {
                // Recovery names a part that should not be missing.
                if original.join(part).try_exists()? {
                    copy_tree(&original.join(part), &folder.path().join(part))?;
                }
            }
            Ok(folder)
        };
        let folder = copy().map_err(|error: io::Error| {
            let (from, to) = (original.display(), scratch.display());
            io::Error::other(format!("cannot copy {from} into {to} (TMPDIR): {error}"))
        })?;
        Ok(Self { original: path, folder })
    }

    /// Errors name the original, which is the directory that the user knows.
    pub fn open(&self) -> io::Result<Opened> {
        open_existing(self.folder.path()).map_err(|error| {
            let copy = self.folder.path().to_string_lossy();
            io::Error::other(error.to_string().replace(&*copy, &self.original.to_string_lossy()))
        })
    }
}

/// The copies are writable whatever the modes of the originals.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    let metadata = fs::metadata(from)?;
    if metadata.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            // A folder that is a file system of its own has `lost+found`, which only root may read.
            if name != "lost+found" {
                copy_tree(&from.join(&name), &to.join(&name))?;
            }
        }
    } else if metadata.is_file() {
        io::copy(&mut File::open(from)?, &mut File::create_new(to)?)?;
    }
    Ok(())
}

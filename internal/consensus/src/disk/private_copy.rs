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

use super::{
    directory::{Opened, open_existing},
    layout::{IDENTITY, LOCK, LOST_AND_FOUND, PARTS, PartKind},
    privacy::OWNER_ONLY,
};
use crate::error::OpenError;

/// A copy that only this user can read. Dropping the value deletes the copy.
pub(crate) struct PrivateCopy {
    original: PathBuf,
    folder: TempDir,
}

impl PrivateCopy {
    /// Copies `original` into a new folder in `scratch`. A directory that a server has open is
    /// refused, and no server can open the directory while it is being copied.
    pub fn of(original: &Path, scratch: &Path) -> io::Result<Self> {
        let path = original.to_owned();
        let unusable = |error| io::Error::other(OpenError::Io { path: path.clone(), error });
        // A mistyped path is refused before anything is copied.
        fs::metadata(original.join(IDENTITY)).map_err(unusable)?;
        let lock = match File::open(original.join(LOCK)) {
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
            builder.prefix("rimlock-data-").permissions(Permissions::from_mode(OWNER_ONLY));
            let folder = builder.tempdir_in(scratch)?;
            // Only what recovery reads is copied. The original may hold other things, and even
            // `scratch` itself.
            for part in PARTS.iter().filter(|part| part.kind != PartKind::ScratchFile) {
                // If a part is missing that should be there, recovery will name it.
                if original.join(part.name).try_exists()? {
                    copy_tree(&original.join(part.name), &folder.path().join(part.name))?;
                }
            }
            Ok(folder)
        };
        let folder = copy().map_err(|error: io::Error| {
            let from = original.display();
            let to = scratch.display();
            io::Error::other(format!("cannot copy {from} into {to} (TMPDIR): {error}"))
        })?;
        Ok(Self { original: path, folder })
    }

    /// Opens the copy. Errors name the original, which is the directory that the user knows.
    pub fn open(&self) -> io::Result<Opened> {
        open_existing(self.folder.path()).map_err(|error| {
            let copy = self.folder.path().to_string_lossy();
            io::Error::other(error.to_string().replace(&*copy, &self.original.to_string_lossy()))
        })
    }
}

/// Copies a file or a folder. The copies are writable whatever the modes of the originals.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    let metadata = fs::metadata(from)?;
    if metadata.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            if name != LOST_AND_FOUND {
                copy_tree(&from.join(&name), &to.join(&name))?;
            }
        }
    } else if metadata.is_file() {
        io::copy(&mut File::open(from)?, &mut File::create_new(to)?)?;
    }
    Ok(())
}

//! Writes the local file that `watch --output` keeps current.
//!
//! A write normally renames a temporary file over the copy, so that readers never see half of a
//! change. The write follows symbolic links and keeps the file's readers. Where a rename is not
//! possible, as on a file that is mounted into a container, the copy is overwritten in place.

use std::{
    fs::{self, File, Metadata},
    io::{self, ErrorKind, Write},
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use rimlock_file_permissions::{Permissions, ROOT};
use rustix::fs::{Access, AtFlags, CWD, accessat};
use tempfile::NamedTempFile;

/// The most symbolic links that a path may go through, which is also Linux's limit.
const MAX_LINKS: usize = 40;
/// The mode bit of a folder in which a file may be replaced only by its owner or the folder's.
const STICKY: u32 = 0o1000;
/// The mode of a file that only its owner may read.
pub const PRIVATE_MODE: u32 = 0o600;
/// The mode of a file whose readers only the umask limits.
pub const DEFAULT_MODE: u32 = 0o666;

pub struct LocalCopy {
    /// The path that the user gave, made absolute. Its links are followed afresh for each write.
    path: PathBuf,
    /// The permissions of the file that was last seen at `path`. They are used again if that file
    /// is deleted and has to be created anew.
    permissions: Option<Permissions>,
}

/// Where a path leads. The location changes when a link is repointed, or when a folder is swapped
/// for another.
#[derive(PartialEq, Eq)]
pub struct Location {
    target: PathBuf,
    folder_inode: u64,
}

impl LocalCopy {
    /// Checks that the file could be written, and changes nothing.
    pub fn open(given: &Path) -> io::Result<Self> {
        if given.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(io::Error::other("it names a folder"));
        }
        let mut copy = Self { path: std::path::absolute(given)?, permissions: None };
        let target = follow_links(&copy.path)?;
        let Some(metadata) = copy.inspect()? else {
            copy.temporary_file(&target, PRIVATE_MODE)?;
            return Ok(copy);
        };
        if let Err(unwritable) = check_writable(&target) {
            if is_mount_point(&target) {
                let why = format!("it is a mount that cannot be written: {unwritable}");
                return Err(io::Error::other(why));
            }
            check_sticky_folder(&target, &metadata)?;
            copy.temporary_file(&target, PRIVATE_MODE)?;
        }
        Ok(copy)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn location(&self) -> Option<Location> {
        let target = follow_links(&self.path).ok()?;
        let folder_inode = fs::metadata(folder(&target)).ok()?.ino();
        Some(Location { target, folder_inode })
    }

    pub fn exists(&self) -> bool {
        self.path.is_file()
    }

    /// Whether a write would create a file, with no earlier one to take permissions from.
    pub fn is_new(&self) -> bool {
        self.permissions.is_none() && !self.exists()
    }

    pub fn holds(&self, contents: &[u8]) -> bool {
        self.exists() && fs::read(&self.path).is_ok_and(|present| present == contents)
    }

    /// Replaces the file by an atomic rename. If a rename is not allowed, or would change who may
    /// read the file, the file is overwritten in place. A file that [is new](Self::is_new) gets
    /// `new_mode`, less the umask.
    pub fn write(&mut self, contents: &[u8], new_mode: u32) -> io::Result<()> {
        use ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
        let exists = self.inspect()?.is_some();
        let target = follow_links(&self.path)?;
        let may_overwrite = |error: &io::Error| {
            exists && matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy)
        };
        match self.replace(&target, contents, new_mode) {
            Err(error) if may_overwrite(&error) => overwrite(&target, contents)?,
            replaced => replaced?,
        }
        self.inspect().map(drop)
    }

    /// Returns the file's metadata and remembers its permissions, if the file exists. The kernel
    /// follows the links here, so a link that the kernel forbids, such as another user's in `/tmp`,
    /// is an error.
    fn inspect(&mut self) -> io::Result<Option<Metadata>> {
        let metadata = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            metadata => metadata?,
        };
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        self.permissions = Some(Permissions::of(&self.path, &metadata)?);
        Ok(Some(metadata))
    }

    fn replace(&self, target: &Path, contents: &[u8], new_mode: u32) -> io::Result<()> {
        let mut temporary = self.temporary_file(target, new_mode)?;
        temporary.write_all(contents)?;
        temporary.as_file().sync_all()?;
        temporary.persist(target)?;
        // A failure to sync the folder is ignored, because the copy has changed either way.
        let _ = File::open(folder(target)).and_then(|folder| folder.sync_all());
        Ok(())
    }

    /// Creates an empty file beside `target`. At no time can that file be opened by anybody who may
    /// not read the copy.
    fn temporary_file(&self, target: &Path, new_mode: u32) -> io::Result<NamedTempFile> {
        let mode = if self.permissions.is_some() { PRIVATE_MODE } else { new_mode };
        let mut builder = tempfile::Builder::new();
        builder.prefix(".rimlock-").permissions(fs::Permissions::from_mode(mode));
        let temporary = builder.tempfile_in(folder(target)).map_err(|error| {
            let why =
                format!("no file can be made in {}: {}", folder(target).display(), error.kind());
            io::Error::new(error.kind(), why)
        })?;
        if let Some(permissions) = &self.permissions {
            permissions.give_to(temporary.as_file())?;
        }
        Ok(temporary)
    }
}

/// Returns the file that `path` leads to, which need not exist. A rename must go to this file,
/// because a rename over a link would replace the link.
pub fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let Ok(next) = fs::read_link(&path) else {
            let name = path.file_name().ok_or_else(|| io::Error::other("it names a folder"))?;
            return Ok(fs::canonicalize(folder(&path))?.join(name));
        };
        path = folder(&path).join(next);
    }
    Err(rustix::io::Errno::LOOP.into())
}

pub fn folder(file: &Path) -> &Path {
    file.parent().unwrap_or(file)
}

pub fn check_writable(path: &Path) -> io::Result<()> {
    Ok(accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS)?)
}

/// Whether the file is mounted on its own, as a container's volume may be. A rename cannot replace
/// such a file.
#[cfg(target_os = "linux")]
pub fn is_mount_point(file: &Path) -> bool {
    use rustix::fs::{StatxAttributes, StatxFlags, statx};
    let found = statx(CWD, file, AtFlags::empty(), StatxFlags::empty());
    found.is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

/// macOS mounts only folders.
#[cfg(not(target_os = "linux"))]
pub fn is_mount_point(_file: &Path) -> bool {
    false
}

/// Fails if `target` is in a sticky folder that does not let this user replace the file.
fn check_sticky_folder(target: &Path, file: &Metadata) -> io::Result<()> {
    let folder = fs::metadata(folder(target))?;
    let user = rustix::process::geteuid().as_raw();
    if folder.mode() & STICKY == 0 || [ROOT, file.uid(), folder.uid()].contains(&user) {
        return Ok(());
    }
    Err(io::Error::other("it is not writable, and in its folder only its owner may replace it"))
}

fn overwrite(target: &Path, contents: &[u8]) -> io::Result<()> {
    let file = File::options().write(true).open(target)?;
    let old_length = file.metadata()?.len();
    let (start, growth) = contents.split_at(contents.len().min(old_length as usize));
    // The file grows first, so that a full disk leaves the old contents whole.
    if let Err(error) = file.write_all_at(growth, old_length) {
        file.set_len(old_length)?;
        return Err(error);
    }
    file.write_all_at(start, 0)?;
    file.set_len(contents.len() as u64)?;
    file.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_overwritten_in_place_grows_and_shrinks() {
        let file = NamedTempFile::new().unwrap();
        for contents in ["short", "much longer", "end", ""] {
            overwrite(file.path(), contents.as_bytes()).unwrap();
            assert_eq!(fs::read_to_string(file.path()).unwrap(), contents);
        }
    }
}

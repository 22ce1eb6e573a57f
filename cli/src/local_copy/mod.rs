//! A local file that is kept current, through links, on mounts, and for the readers that it has.

mod acl;
mod permissions;

use std::{
    fs::{self, File, Metadata},
    io::{self, ErrorKind, Write},
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use permissions::Permissions;
use rustix::fs::{Access, AtFlags, CWD, accessat};
use tempfile::NamedTempFile;

/// As many links as Linux follows.
const MAX_LINKS: usize = 40;
const STICKY: u32 = 0o1000;

pub struct LocalCopy {
    /// The path that the user gave, made absolute. Its links are followed afresh for each write.
    path: PathBuf,
    /// Those of the last file that was seen there, for when it has to be created again.
    permissions: Option<Permissions>,
}

/// Where a path leads. It changes when a link is repointed, or a folder is swapped for another.
#[derive(PartialEq, Eq)]
pub struct Place {
    target: PathBuf,
    folder_inode: u64,
}

impl LocalCopy {
    /// Fails if the file could not be written. It changes nothing.
    pub fn open(given: &Path) -> io::Result<Self> {
        if given.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(io::Error::other("it names a folder"));
        }
        let mut copy = Self { path: std::path::absolute(given)?, permissions: None };
        let target = follow_links(&copy.path)?;
        let Some(metadata) = copy.look()? else {
            copy.draft(&target, 0o600)?;
            return Ok(copy);
        };
        if let Err(unwritable) = check_writable(&target) {
            if is_mount_point(&target) {
                let why = format!("it is a mount that cannot be written: {unwritable}");
                return Err(io::Error::other(why));
            }
            check_sticky_folder(&target, &metadata)?;
            copy.draft(&target, 0o600)?;
        }
        Ok(copy)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn place(&self) -> Option<Place> {
        let target = follow_links(&self.path).ok()?;
        let folder_inode = fs::metadata(folder(&target)).ok()?.ino();
        Some(Place { target, folder_inode })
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

    /// Replaces the file by an atomic rename. Where that is not allowed, or would change who may
    /// read it, the file is overwritten in place. One that [is new](Self::is_new) gets `new_mode`,
    /// less the umask.
    pub fn write(&mut self, contents: &[u8], new_mode: u32) -> io::Result<()> {
        use ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
        let exists = self.look()?.is_some();
        let target = follow_links(&self.path)?;
        let may_overwrite = |error: &io::Error| {
            exists && matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy)
        };
        match self.replace(&target, contents, new_mode) {
            Err(error) if may_overwrite(&error) => overwrite(&target, contents)?,
            replaced => replaced?,
        }
        self.look().map(drop)
    }

    /// Notes the permissions of the file, if there is one. The kernel follows the links here, so
    /// one that it forbids, such as another user's in `/tmp`, is an error.
    fn look(&mut self) -> io::Result<Option<Metadata>> {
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
        let mut draft = self.draft(target, new_mode)?;
        draft.write_all(contents)?;
        draft.as_file().sync_all()?;
        draft.persist(target)?;
        // The copy has changed whether or not this works.
        let _ = File::open(folder(target)).and_then(|folder| folder.sync_all());
        Ok(())
    }

    /// An empty file beside `target`. At no time can anybody open it who may not read the copy.
    fn draft(&self, target: &Path, new_mode: u32) -> io::Result<NamedTempFile> {
        let mode = if self.permissions.is_some() { 0o600 } else { new_mode };
        let mut builder = tempfile::Builder::new();
        builder.prefix(".rimlock-").permissions(fs::Permissions::from_mode(mode));
        let draft = builder.tempfile_in(folder(target)).map_err(|error| {
            let why =
                format!("no file can be made in {}: {}", folder(target).display(), error.kind());
            io::Error::new(error.kind(), why)
        })?;
        if let Some(permissions) = &self.permissions {
            permissions.give_to(draft.as_file())?;
        }
        Ok(draft)
    }
}

/// The file that `path` leads to, which need not exist. Renaming over a link would cut it.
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

/// Whether the file is mounted on its own, as a container's volume may be. No rename replaces it.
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

fn check_sticky_folder(target: &Path, file: &Metadata) -> io::Result<()> {
    let folder = fs::metadata(folder(target))?;
    let user = rustix::process::geteuid().as_raw();
    if folder.mode() & STICKY == 0 || [0, file.uid(), folder.uid()].contains(&user) {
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

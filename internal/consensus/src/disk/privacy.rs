//! Keeps the machine's other users out of a data directory, whatever the umask.

use std::{
    fs::{self, DirBuilder, Permissions},
    io,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
};

use super::layout::{LOST_AND_FOUND, PARTS, PartKind};

pub(super) const OWNER_ONLY: u32 = 0o700;
const GROUP_AND_OTHERS: u32 = 0o077;
const OTHERS: u32 = 0o007;

/// Makes `path` and its missing parents, for their owner alone.
pub(super) fn create_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(OWNER_ONLY).create(path)
}

/// Takes away all access that the group and others have to the server's data in `directory`.
///
/// The directory itself keeps its mode if it also holds other things, as `/tmp` or a home does, or
/// if it has another owner, as a container's volume may. The modes of the parts inside then keep
/// others out.
pub(super) fn restrict(directory: &Path) -> io::Result<()> {
    if holds_only_data(directory)? {
        restrict_if_permitted(directory)?;
    }
    for part in PARTS {
        let path = directory.join(part.name);
        let is_restricted = restrict_if_permitted(&path)?;
        if part.kind == PartKind::DataFolder
            && !is_restricted
            && mode(directory)? & OTHERS != 0
            && mode(&path)? & OTHERS != 0
        {
            let refusal = format!(
                "{} is open to all users, and only its owner can change that: \
                 give it to this server's user, or run `chmod o=` on it",
                path.display()
            );
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, refusal));
        }
    }
    Ok(())
}

fn holds_only_data(directory: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(directory)? {
        let name = entry?.file_name();
        if name != LOST_AND_FOUND && !PARTS.iter().any(|part| name == part.name) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Takes away the access that the group and others have to `path`, if it exists. Returns false if
/// they have some, and this user may not change that.
fn restrict_if_permitted(path: &Path) -> io::Result<bool> {
    let mode = match mode(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(true),
        mode => mode?,
    };
    if mode & GROUP_AND_OTHERS == 0 {
        return Ok(true);
    }
    match fs::set_permissions(path, Permissions::from_mode(mode & !GROUP_AND_OTHERS)) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(false),
        changed => changed.map(|()| true),
    }
}

fn mode(path: &Path) -> io::Result<u32> {
    Ok(fs::metadata(path)?.permissions().mode())
}

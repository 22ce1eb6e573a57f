//! Gives a new file exactly the readers of the file that it replaces.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod acl;

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::Path,
};

use acl::Acl;

/// The id of the superuser.
pub const ROOT: u32 = 0;
const GROUP_READS: u32 = 0o040;
const OTHERS_READ: u32 = 0o004;
/// The bits of a mode for reading, writing and executing.
const ACCESS_BITS: u32 = 0o777;
/// The access bits, with set-user-ID, set-group-ID and the sticky bit.
const ALL_MODE_BITS: u32 = 0o7777;

/// A file's owner, group, mode, POSIX ACL and SELinux label.
pub struct Permissions {
    owner: u32,
    group: u32,
    mode: u32,
    acl: Option<Acl>,
    selinux_label: Option<Vec<u8>>,
}

impl Permissions {
    /// Reads the permissions of `file`, which has `metadata`.
    pub fn of(file: &Path, metadata: &Metadata) -> io::Result<Self> {
        Ok(Self {
            owner: metadata.uid(),
            group: metadata.gid(),
            mode: metadata.mode() & ALL_MODE_BITS,
            acl: Acl::of(file)?,
            selinux_label: acl::attribute(file, acl::SELINUX_LABEL)?,
        })
    }

    /// Gives these permissions to `file`. Fails with `PermissionDenied` if this user cannot give
    /// `file` the same readers.
    pub fn give_to(&self, file: &File) -> io::Result<()> {
        // Only root may give a file away, but any member of a group may give it to that group.
        let _ = fchown(file, None, Some(self.group));
        let _ = fchown(file, Some(self.owner), None);
        let given = file.metadata()?;
        let owner_is_kept = given.uid() == self.owner;
        let group_is_kept = given.gid() == self.group;
        if !group_is_kept && self.group_matters() {
            return Err(refusal(format!("this user is not in its group, {}", self.group)));
        }
        if let Some(label) = &self.selinux_label {
            // If SELinux's policy forbids this, the file keeps the label that the policy gave it.
            let _ = acl::set_attribute(file, acl::SELINUX_LABEL, Some(label));
        }
        if owner_is_kept || self.owner == ROOT || self.anyone_reads() {
            Acl::set(file, self.acl.as_ref())?;
        } else {
            self.name_old_owner(file)?;
        }
        // Under another owner or group, set-user-ID and set-group-ID would run the file as somebody
        // else, so those bits are dropped.
        let mode = if owner_is_kept && group_is_kept { self.mode } else { self.mode & ACCESS_BITS };
        file.set_permissions(fs::Permissions::from_mode(mode))
    }

    /// Keeps the old owner's rights with an entry in the file's ACL.
    fn name_old_owner(&self, file: &File) -> io::Result<()> {
        let owner = self.owner;
        let lost = || refusal(format!("its owner, user {owner}, could not read a replacement"));
        // In a file with an ACL, the mode's bits for the group limit what any entry can grant.
        if self.mode & GROUP_READS == 0 {
            return Err(lost());
        }
        let acl = self.acl.clone().unwrap_or_else(|| Acl::from_mode(self.mode));
        Acl::set(file, Some(&acl.with_owner_named(owner))).map_err(|_| lost())
    }

    /// Whether a change of the file's group could change who may use the file.
    fn group_matters(&self) -> bool {
        self.acl.is_some() || (self.mode >> 3) & 0o7 != self.mode & 0o7
    }

    fn anyone_reads(&self) -> bool {
        self.acl.is_none() && self.mode & GROUP_READS != 0 && self.mode & OTHERS_READ != 0
    }
}

fn refusal(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, why)
}

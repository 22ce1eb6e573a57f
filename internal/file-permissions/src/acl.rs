//! A local file's POSIX ACL, which Linux keeps in an extended attribute.

use std::{collections::BTreeMap, fs::File, io, path::Path};

pub const SELINUX_LABEL: &str = "security.selinux";
const ACCESS_ACL: &str = "system.posix_acl_access";

/// The attribute starts with this version. Each entry that follows has a tag, permissions and an
/// id.
const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;

// The tags of the entries.
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const GROUP: u16 = 0x04;
/// The entry that limits what named users and all groups are granted.
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// The id of an entry that names no particular user or group.
const NO_ID: u32 = u32::MAX;

/// An ACL's permissions by tag and id. The kernel requires the entries in that order.
#[derive(Clone)]
pub struct Acl(BTreeMap<(u16, u32), u16>);

impl Acl {
    /// Reads the file's ACL. Returns `None` if the file has only its mode.
    pub fn of(file: &Path) -> io::Result<Option<Self>> {
        let Some(bytes) = attribute(file, ACCESS_ACL)? else { return Ok(None) };
        let unknown = || io::Error::other("its ACL has an unknown format");
        let (entries, _) =
            bytes.strip_prefix(&VERSION).ok_or_else(unknown)?.as_chunks::<ENTRY_BYTES>();
        let entry = |&[tag0, tag1, permissions0, permissions1, id @ ..]: &[u8; ENTRY_BYTES]| {
            let key = (u16::from_le_bytes([tag0, tag1]), u32::from_le_bytes(id));
            (key, u16::from_le_bytes([permissions0, permissions1]))
        };
        Ok(Some(Self(entries.iter().map(entry).collect())))
    }

    /// Returns the ACL that grants the same as `mode`.
    pub fn from_mode(mode: u32) -> Self {
        let entry = |(tag, shift): (u16, u32)| ((tag, NO_ID), (mode >> shift) as u16 & 0o7);
        Self([(OWNER, 6), (GROUP, 3), (MASK, 3), (OTHERS, 0)].map(entry).into())
    }

    /// Adds an entry that gives `user` the permissions of the file's owner.
    pub fn with_owner_named(mut self, user: u32) -> Self {
        let permissions = self.0.get(&(OWNER, NO_ID)).copied().unwrap_or_default();
        self.0.insert((NAMED_USER, user), permissions);
        self
    }

    /// Gives `file` the ACL. `None` removes the ACL that a new file inherits from its folder.
    pub fn set(file: &File, acl: Option<&Self>) -> io::Result<()> {
        set_attribute(file, ACCESS_ACL, acl.map(Self::to_bytes).as_deref())
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_vec();
        for (&(tag, id), permissions) in &self.0 {
            bytes.extend(tag.to_le_bytes());
            bytes.extend(permissions.to_le_bytes());
            bytes.extend(id.to_le_bytes());
        }
        bytes
    }
}

#[cfg(target_os = "linux")]
pub fn attribute(file: &Path, name: &str) -> io::Result<Option<Vec<u8>>> {
    use rustix::io::Errno;
    /// The largest attribute that Linux allows.
    const MAX_BYTES: usize = 64 * 1024;
    let mut value = vec![0; MAX_BYTES];
    match rustix::fs::getxattr(file, name, &mut value[..]) {
        Ok(length) => Ok(Some(value[..length].to_vec())),
        Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

#[cfg(target_os = "linux")]
pub fn set_attribute(file: &File, name: &str, value: Option<&[u8]>) -> io::Result<()> {
    use rustix::{
        fs::{XattrFlags, fremovexattr, fsetxattr},
        io::Errno,
    };
    match value {
        Some(value) => Ok(fsetxattr(file, name, value, XattrFlags::empty())?),
        None => match fremovexattr(file, name) {
            Err(Errno::NODATA | Errno::NOTSUP) => Ok(()),
            removed => Ok(removed?),
        },
    }
}

/// macOS has neither POSIX ACLs nor SELinux.
#[cfg(not(target_os = "linux"))]
pub fn attribute(_file: &Path, _name: &str) -> io::Result<Option<Vec<u8>>> {
    Ok(None)
}

#[cfg(not(target_os = "linux"))]
pub fn set_attribute(_file: &File, _name: &str, value: Option<&[u8]>) -> io::Result<()> {
    if value.is_some() { Err(io::ErrorKind::Unsupported.into()) } else { Ok(()) }
}

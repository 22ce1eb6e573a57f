//! A local file's POSIX ACL, which Linux keeps in an extended attribute.

use std::{collections::BTreeMap, fs::File, io, path::Path};

pub const SELINUX_LABEL: &str = "security.selinux";
const ACCESS_ACL: &str = "system.posix_acl_access";

/// The attribute is this version, and then for each entry a tag, permissions and an id.
const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;
const NO_ID: u32 = u32::MAX;

/// Permissions by tag and id, which is the order that the kernel wants.
#[derive(Clone)]
pub struct Acl(BTreeMap<(u16, u32), u16>);

impl Acl {
    /// The file's ACL, if it says more than its mode.
    pub fn of(file: &Path) -> io::Result<Option<Self>> {
        let Some(bytes) = attribute(file, ACCESS_ACL)? else { return Ok(None) };
        let unknown = || io::Error::other("its ACL has an unknown format");
        let (entries, _) = bytes.strip_prefix(&VERSION).ok_or_else(unknown)?.as_chunks::<8>();
        let entry = |&[tag0, tag1, permissions0, permissions1, id @ ..]: &[u8; 8]| {
            let key = (u16::from_le_bytes([tag0, tag1]), u32::from_le_bytes(id));
            (key, u16::from_le_bytes([permissions0, permissions1]))
        };
        Ok(Some(Self(entries.iter().map(entry).collect())))
    }

    pub fn from_mode(mode: u32) -> Self {
        let entry = |(tag, shift): (u16, u32)| ((tag, NO_ID), (mode >> shift) as u16 & 0o7);
        Self([(OWNER, 6), (GROUP, 3), (MASK, 3), (OTHERS, 0)].map(entry).into())
    }

    /// The same, with an entry that gives `user` what the file's owner has.
    pub fn with_owner_named(mut self, user: u32) -> Self {
        let permissions = self.0.get(&(OWNER, NO_ID)).copied().unwrap_or_default();
        self.0.insert((NAMED_USER, user), permissions);
        self
    }

    /// With `None` it removes the ACL that a new file inherits from its folder.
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
    /// The most that Linux allows.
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

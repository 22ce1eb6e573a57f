//! Which ACL a change must pass.

use rimlock_grantor::{ACL_DIRECTORY, ADMINS_ONLY};
use rimlock_partition_map::Path;
use rimlock_proto::{
    Request,
    v1::{Acl, Create},
};

use super::State;
use crate::log::change::Op;

/// What a change wants to do to its node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Wish {
    /// Letting go never consults an ACL.
    Nothing,
    /// Open it, or create it if `create` allows.
    Read(Create),
    /// Write, lock or delete it, or create it if `create` allows.
    Write(Create),
    ChangeAcl,
}

impl Wish {
    pub fn of_request(request: &Request) -> Self {
        Op::of(request).as_ref().map_or(Self::Nothing, Self::of_op)
    }

    pub fn of_op(op: &Op) -> Self {
        match op {
            Op::SetContents(write) => Self::write(write.create()),
            Op::Open(open) => Self::open(open.create(), open.read_only),
            Op::MakeDirectory(_) => Self::Write(Create::Must),
            Op::Delete(_) | Op::Acquire(_) | Op::TryAcquire(_) => Self::Write(Create::Never),
            Op::SetAcl(_) => Self::ChangeAcl,
            Op::Close(_) | Op::Release(_) | Op::Sweep(_) => Self::Nothing,
        }
    }

    fn write(create: Create) -> Self {
        Self::Write(if create == Create::Unspecified { Create::IfMissing } else { create })
    }

    fn open(create: Create, read_only: bool) -> Self {
        if read_only { Self::Read(create) } else { Self::Write(create) }
    }

    pub fn may_create(self) -> bool {
        matches!(self, Self::Read(create) | Self::Write(create) if matches!(create, Create::IfMissing | Create::Must))
    }

    pub fn verb(self) -> &'static str {
        match self {
            Self::Nothing | Self::Read(_) => "open",
            Self::Write(_) => "change or lock",
            Self::ChangeAcl => "change the ACL names of",
        }
    }
}

impl State {
    /// The name of the ACL that `wish` must pass as things stand. "" lets anybody in.
    pub fn acl_for(&self, path: &Path, wish: Wish) -> &str {
        fn name(acl: Option<&Acl>, right: fn(&Acl) -> &String) -> &str {
            acl.map_or("", |acl| right(acl))
        }
        let name = match (self.node(path), wish) {
            // It will be refused, with no more said than that the node exists or does not.
            (Some(_), Wish::Read(Create::Must) | Wish::Write(Create::Must))
            | (_, Wish::Nothing) => return "",
            (None, wish) if !wish.may_create() => return "",
            (Some(node), Wish::Read(_)) => return name(node.acl.as_deref(), |acl| &acl.read),
            (Some(node), Wish::Write(_)) => name(node.acl.as_deref(), |acl| &acl.write),
            (Some(node), Wish::ChangeAcl) => name(node.acl.as_deref(), |acl| &acl.change),
            (None, _) => {
                name(self.directory(path.split().0).and_then(|body| body.acl.as_deref()), |acl| {
                    &acl.write
                })
            }
        };
        // Nobody gets at the ACL files for want of a name, or by deleting their directory.
        match path.as_str().strip_prefix(ACL_DIRECTORY) {
            Some("") => ADMINS_ONLY,
            Some(rest) if rest.starts_with('/') && name.is_empty() => ADMINS_ONLY,
            _ => name,
        }
    }
}

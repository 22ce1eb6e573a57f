//! Which ACL a change must pass.

use rimlock_partition_map::Path;
use rimlock_proto::{
    Level, Request,
    v1::{Acl, Create},
};
use rimlock_server::{ACL_DIRECTORY, ADMINS_ONLY};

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

/// What the caller of one change must be found in.
pub(crate) struct RequiredAcls {
    /// It must be in every one of these.
    pub names: Vec<String>,
    /// The name to log with the change. Applying it checks that this is still the one required.
    pub passed_acl: String,
}

impl State {
    /// The ACLs that `wish` must pass as things stand.
    pub fn acls_for(&self, path: &Path, wish: Wish) -> RequiredAcls {
        let names = match self.stand_ins_for_change_name(path, wish) {
            Some(names) => names.map(str::to_owned).into(),
            None => vec![self.named_acl(path, wish).to_owned()],
        };
        RequiredAcls { names, passed_acl: self.acl_for(path, wish).to_owned() }
    }

    /// The name that a change must have passed if it is to be applied. "" lets anybody in.
    pub fn acl_for(&self, path: &Path, wish: Wish) -> &str {
        // At the first level, only the master's check before logging knows of the stand-ins.
        match self.stand_ins_for_change_name(path, wish).filter(|_| self.level() >= Level::new(2)) {
            Some(["", read]) => read,
            Some([write, _]) => write,
            None => self.named_acl(path, wish),
        }
    }

    /// The write and read names, if `wish` would change the names of a node with no change name.
    /// Otherwise anybody could take those two names off.
    fn stand_ins_for_change_name(&self, path: &Path, wish: Wish) -> Option<[&str; 2]> {
        if wish != Wish::ChangeAcl || !self.named_acl(path, wish).is_empty() {
            return None;
        }
        let acl = self.node(path)?.acl.as_deref()?;
        Some([&acl.write, &acl.read])
    }

    /// The name that the node, or the directory that it would be created in, has for `wish`.
    fn named_acl(&self, path: &Path, wish: Wish) -> &str {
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

//! Which ACL a change must pass.
//!
//! A node has a read name, a write name and a change name, each of which names an ACL file. An
//! empty name lets anybody in. The master looks the caller up in that file before it logs a change,
//! and applying the change checks only that the node still has the same name.

use rimlock_partition_map::Path;
use rimlock_proto::{
    Failure,
    v1::{Acl, Create, Step, StepKind, step::Condition},
};
use rimlock_server::{ACL_DIRECTORY, ADMINS_ONLY};
use smallvec::{SmallVec, smallvec};

use super::{
    data::{Lookup, State},
    handle::HandleRef,
};
use crate::log::change::Op;

/// The right that a change needs on its node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RequiredRight {
    /// No right is needed to release a lock or to close a handle.
    Nothing,
    /// The right to open the node read-only, or to create it if the [`Create`] allows.
    Read(Create),
    /// The right to write, lock or delete the node, or to create it if the [`Create`] allows.
    Write(Create),
    /// The right to create a file in the node's directory, whether or not the node exists.
    AddChild,
    ChangeAcl,
}

/// A node that a change reads or alters, and the right that the change needs on it.
pub(crate) struct Target {
    pub path: Path,
    pub right: RequiredRight,
}

impl Target {
    /// The targets of `op`, whose request has `path`. A transaction has one for each of its steps.
    pub fn all_of(op: &Op, path: &Path) -> Result<SmallVec<[Self; 1]>, Failure> {
        let right = match op {
            Op::Transact(transaction) => {
                let of_step = |step: &Step| {
                    Ok(Self { path: path.child(&step.name)?, right: RequiredRight::of_step(step) })
                };
                return transaction.steps.iter().map(of_step).collect();
            }
            // The name is not chosen yet, so one with a number that is never given stands for it.
            Op::CreateSequential(create) => {
                let path = path.sequential_child(&create.prefix, 0)?;
                return Ok(smallvec![Self { path, right: RequiredRight::AddChild }]);
            }
            Op::SetContents(write) if write.create() == Create::Unspecified => {
                RequiredRight::Write(Create::IfMissing)
            }
            Op::SetContents(write) => RequiredRight::Write(write.create()),
            Op::Open(open) if open.read_only => RequiredRight::Read(open.create()),
            Op::Open(open) => RequiredRight::Write(open.create()),
            Op::MakeDirectory(_) => RequiredRight::Write(Create::Must),
            Op::Delete(_) | Op::Acquire(_) | Op::TryAcquire(_) => {
                RequiredRight::Write(Create::Never)
            }
            Op::SetAcl(_) => RequiredRight::ChangeAcl,
            Op::Close(_) | Op::Release(_) | Op::Sweep(_) => RequiredRight::Nothing,
        };
        Ok(smallvec![Self { path: path.clone(), right }])
    }
}

impl RequiredRight {
    fn of_step(step: &Step) -> Self {
        match (step.kind(), step.condition) {
            (StepKind::Check, _) => Self::Read(Create::Never),
            (StepKind::Put, None) => Self::Write(Create::IfMissing),
            (StepKind::Put, Some(Condition::IfExists(false))) => Self::Write(Create::Must),
            _ => Self::Write(Create::Never),
        }
    }

    pub fn may_create(self) -> bool {
        match self {
            Self::Read(create) | Self::Write(create) => {
                matches!(create, Create::IfMissing | Create::Must)
            }
            Self::AddChild => true,
            Self::Nothing | Self::ChangeAcl => false,
        }
    }

    /// What a refusal says that the caller may not do to the node.
    pub fn verb(self) -> &'static str {
        match self {
            Self::Nothing | Self::Read(_) => "open",
            Self::Write(_) => "change or lock",
            Self::AddChild => "create a file such as",
            Self::ChangeAcl => "change the ACL names of",
        }
    }
}

/// The ACLs that the caller of one change must be found in.
pub(crate) struct RequiredAcls {
    /// The caller must be in every one of these. Everybody is in the ACL with the empty name.
    pub names: Vec<String>,
    /// The name to log with the change. Applying the change checks that the node still needs it.
    pub passed_acl: String,
}

impl State {
    /// The ACLs that a change to `path` must pass, as things stand.
    pub fn acls_for(&self, path: &Path, right: RequiredRight) -> RequiredAcls {
        let found = self.look_up(path);
        let names = match acl_without_change_name(found, right) {
            Some(acl) => vec![acl.write.clone(), acl.read.clone()],
            None => vec![named_acl(found, right).to_owned()],
        };
        let passed_acl = self.logged_acl(found, right).unwrap_or_default().to_owned();
        RequiredAcls { names, passed_acl }
    }

    /// The one ACL that a logged change must have passed, or `None` if anybody may make it.
    pub(super) fn logged_acl<'a>(
        &self,
        found: Lookup<'a>,
        right: RequiredRight,
    ) -> Option<&'a str> {
        // Below level 2, only the master's check before logging asks for the write and read names
        // in place of a missing change name.
        let name = match acl_without_change_name(found, right) {
            Some(acl) if self.has_level_2() && acl.write.is_empty() => &acl.read,
            Some(acl) if self.has_level_2() => &acl.write,
            _ => named_acl(found, right),
        };
        (!name.is_empty()).then_some(name)
    }

    /// The ACL for locking the node at `path`, or `None` if anybody may lock it.
    pub(super) fn acl_for_locking<'a>(&'a self, path: &'a Path) -> Option<&'a str> {
        self.logged_acl(self.look_up(path), RequiredRight::Write(Create::Never))
    }

    /// The principal that must pass the write ACL of `path` before `handle` gets the lock. An
    /// admin's handle has none, and neither has a handle that began to wait below level 2.
    pub(super) fn principal_to_check(&self, path: &Path, handle: HandleRef) -> Option<&str> {
        let principal = self.handle(handle)?.principal()?;
        self.acl_for_locking(path).map(|_| principal)
    }
}

/// The node's names, if `right` is to change them and the node has no change name. The caller must
/// then pass the write and read names, or else anybody could take those two off.
fn acl_without_change_name(found: Lookup<'_>, right: RequiredRight) -> Option<&Acl> {
    if right != RequiredRight::ChangeAcl || !named_acl(found, right).is_empty() {
        return None;
    }
    found.node?.acl.as_deref()
}

/// The name that the node, or the directory that it would be created in, has for `right`.
fn named_acl(found: Lookup<'_>, right: RequiredRight) -> &str {
    const ANYBODY: &str = "";
    let own = found.node.and_then(|node| node.acl.as_deref());
    let to_create =
        || found.parent.and_then(|body| body.acl.as_deref()).map_or(ANYBODY, |acl| &acl.write);
    let name = match right {
        RequiredRight::Nothing => return ANYBODY,
        RequiredRight::AddChild => to_create(),
        _ if found.node.is_none() && right.may_create() => to_create(),
        // These changes will be refused, with no more said than that the node exists or does not.
        _ if found.node.is_none() => return ANYBODY,
        RequiredRight::Read(Create::Must) | RequiredRight::Write(Create::Must) => return ANYBODY,
        RequiredRight::Read(_) => return own.map_or(ANYBODY, |acl| &acl.read),
        RequiredRight::Write(_) => own.map_or(ANYBODY, |acl| &acl.write),
        RequiredRight::ChangeAcl => own.map_or(ANYBODY, |acl| &acl.change),
    };
    // Only admins may change the directory of the ACL files, or a node in it that names no ACL.
    match found.path.as_str().strip_prefix(ACL_DIRECTORY) {
        Some("") => ADMINS_ONLY,
        Some(rest) if rest.starts_with('/') && name.is_empty() => ADMINS_ONLY,
        _ => name,
    }
}

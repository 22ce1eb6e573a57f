//! The checks of one node that several kinds of change share.

use std::sync::Arc;

use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure, Mode, Sequencer,
    v1::{Acl, AclChange},
};
use rimlock_server::ACL_DIRECTORY;

use super::{
    answers::invalid_handle,
    data::Lookup,
    handle::{ChangeId, Handle, HandleRef},
    node::{Node, changed_acl},
};
use crate::log::Change;

/// Who makes a change, and through which open handle.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub id: Option<ChangeId>,
    pub handle: Option<(HandleRef, &'a Handle)>,
    /// Whether the change's sequencer lets it delete the node whose lock that sequencer names.
    pub deletes_by_sequencer: bool,
}

impl Caller<'_> {
    pub fn handle_name(&self) -> Option<HandleRef> {
        self.handle.map(|(name, _)| name)
    }
}

/// Checks that a node can be created, and returns the ACL names that it will have.
pub(super) fn acl_of_new_node(
    found: Lookup<'_>,
    change: Option<&AclChange>,
) -> Result<Option<Arc<Acl>>, Failure> {
    let path = found.path;
    let Some(parent) = found.parent else {
        let why = format!("there is no directory {}", path.split().0);
        return Err(Failure::new(Code::NotFound, why));
    };
    if found.node.is_some() {
        return Err(Failure::new(Code::Exists, format!("{path} already exists")));
    }
    // The directory of the ACL files inherits nothing, or whoever may write in `/` could change
    // every ACL.
    let inherited = if path.as_str() == ACL_DIRECTORY { None } else { parent.acl.as_ref() };
    Ok(changed_acl(inherited, change))
}

pub(super) fn existing(found: Lookup<'_>) -> Result<&Node, Failure> {
    found.node.ok_or_else(|| Failure::new(Code::NotFound, format!("{} does not exist", found.path)))
}

pub(super) fn check_instance(found: Lookup<'_>, wanted: Option<u64>) -> Result<(), Failure> {
    if wanted.is_some() && wanted != found.node.map(|node| node.instance) {
        return Err(invalid_handle(found.path, "is on a node that has been deleted"));
    }
    Ok(())
}

pub(super) fn check_generation(
    path: &Path,
    node: &Node,
    wanted: Option<u64>,
) -> Result<(), Failure> {
    let actual = node.content_generation;
    if let Some(wanted) = wanted
        && wanted != actual
    {
        let why = format!("{path} is at generation {actual}, not {wanted}");
        return Err(Failure::new(Code::WrongGeneration, why));
    }
    Ok(())
}

/// Refuses a directory where a file is needed.
pub(super) fn check_kind(path: &Path, node: &Node) -> Result<(), Failure> {
    if node.directory {
        return Err(Failure::new(Code::WrongKind, format!("{path} is a directory")));
    }
    Ok(())
}

/// Checks that the node's lock lets `change` delete the node. Returns the holder whose hold must
/// stay on the path, if there is one.
pub(super) fn deletion(
    found: Lookup<'_>,
    caller: Caller<'_>,
    change: &Change,
) -> Result<Option<HandleRef>, Failure> {
    let path = found.path;
    let node = existing(found)?;
    let Some(lock) = node.lock().filter(|lock| lock.is_in_use()) else { return Ok(None) };
    // A deletion through a handle frees the lock. So only the lock's sole holder may make one, and
    // it must not cut short the lock-delay of a holder that was lost.
    let is_sole_holder = caller.handle_name().is_some_and(|ours| lock.is_held_only_by(ours));
    if is_sole_holder && lock.delayed_until.is_none() {
        return Ok(None);
    }
    // Shared holders all have the same sequencer, so theirs does not show who the caller is.
    let own = Sequencer::new(path.as_str(), Mode::Exclusive, node.lock_generation);
    let has_sequencer = change.sequencer().and_then(|text| text.parse().ok()) == Some(own);
    if caller.deletes_by_sequencer && has_sequencer && lock.mode == Some(Mode::Exclusive) {
        return Ok(lock.holders.first().copied());
    }
    let how = if lock.is_only_delayed() { "in lock-delay" } else { "locked" };
    Err(Failure::new(Code::Busy, format!("{path} cannot be deleted while it is {how}")))
}

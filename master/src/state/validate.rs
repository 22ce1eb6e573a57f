//! The first phase of a client's change: every check that can refuse it.
//!
//! Validation only reads the state. It returns a [`ValidChange`], which says exactly what is to be
//! done and which `carry_out` cannot refuse. So a refused change leaves nothing behind but its stored
//! answer.
//!
//! The order of the checks decides which refusal a caller gets. Refusals are stored, so that order
//! and their texts are a part of what replicas must agree on.

use std::{sync::Arc, time::Duration};

use rimlock_partition_map::{Path, check_steps};
use rimlock_proto::{
    Code, Failure, HandleId, Mode, Sequencer,
    limits::{DEFAULT_LOCK_DELAY, MAX_HANDLES},
    time::from_ms,
    v1::{Acl, AcquireRequest, Create, OpenRequest, SetContentsRequest},
};

use super::{
    answers::invalid_handle,
    checks::{
        Caller, acl_of_new_node, check_generation, check_instance, check_kind, deletion, existing,
    },
    children::{FileChange, SequentialFile},
    data::{Lookup, State},
    handle::{ChangeId, DeletedHold, Handle, HandleRef},
    node::{NewNode, Node, changed_acl},
    rights::Target,
};
use crate::log::{Change, SlotSerial, change::Op};

/// A change that has passed every check. Only [`State::validate`] makes one. It is valid for the
/// state that it was checked against, and must be carried out before anything else alters its node,
/// its directory or its session.
#[must_use]
pub(super) struct ValidChange<'a> {
    path: &'a Path,
    id: Option<ChangeId>,
    action: Action<'a>,
}

impl<'a> ValidChange<'a> {
    pub fn path(&self) -> &'a Path {
        self.path
    }

    pub fn id(&self) -> Option<ChangeId> {
        self.id
    }

    pub fn into_action(self) -> Action<'a> {
        self.action
    }
}

/// What a valid change does to the node at its path.
pub(super) enum Action<'a> {
    Create(NewNode<'a>),
    /// Replaces a file's contents. A write `by_holder` is made through the handle that holds the
    /// file's exclusive lock.
    Write {
        contents: &'a [u8],
        by_holder: bool,
    },
    SetAcl(Option<Arc<Acl>>),
    /// Deletes a file. The hold of the handle, if there is one, stays on the path.
    DeleteFile(Option<HandleRef>),
    DeleteDirectory(Option<HandleRef>),
    /// Changes these files of the directory together.
    Transact(Vec<(Path, FileChange<'a>)>),
    /// Creates a file in the directory, and opens a handle on it if it is ephemeral.
    CreateSequential {
        file: SequentialFile<'a>,
        handle: Option<NewHandle>,
    },
    /// Opens a handle, on a node that is created first if there is one to `create`.
    Open {
        create: Option<NewNode<'a>>,
        handle: NewHandle,
    },
    Close(HandleRef),
    /// Takes the lock, or joins its waiters.
    Acquire(LockRequest<'a>),
    /// Counts a `TryAcquire` that found the lock taken, and answers it with this failure. The
    /// holder is told of the conflict, so this is a change even though the caller gets no lock.
    CountConflict(Failure),
    Release(HandleRef),
    /// Succeeds with no effect: the directory to sweep is gone, or is in use again.
    Nothing,
}

/// A handle that is about to be opened.
pub(super) struct NewHandle {
    pub name: HandleRef,
    pub lock_delay: Duration,
    pub read_only: bool,
}

/// A request that gets the lock or waits for it.
pub(super) struct LockRequest<'a> {
    pub handle: HandleRef,
    pub mode: Mode,
    pub must_wait: bool,
    pub call: SlotSerial,
    pub principal: Option<&'a str>,
}

/// Why a change is not carried out.
#[derive(Debug, PartialEq)]
pub(super) enum Rejection {
    /// The node has an unfinished intent. The master logs the change again after it.
    Blocked,
    /// The same change may pass when it is sent again, so this failure must not be stored.
    TryAgain(Failure),
    /// This failure is the change's answer, and is stored for its retries.
    Refused(Failure),
}

impl State {
    /// Checks `change`, whose parsed path and id are `path` and `id`. The change must be new: one
    /// for which [`recall`](Self::recall) has nothing.
    pub(super) fn validate<'a>(
        &self,
        path: &'a Path,
        id: Option<ChangeId>,
        change: &'a Change,
    ) -> Result<ValidChange<'a>, Rejection> {
        // A malformed operation has no targets, and is refused below.
        let targets = change.op.as_ref().and_then(|op| Target::all_of(op, path).ok());
        let targets = targets.unwrap_or_default();
        let has_intent = |target: &Target| self.node(&target.path).and_then(Node::intent).is_some();
        if change.refusal.is_none() && targets.iter().any(has_intent) {
            return Err(Rejection::Blocked);
        }
        let lacks_acl = |target: &&Target| {
            let needed = self.logged_acl(self.look_up(&target.path), target.right);
            needed.is_some_and(|name| !change.has_passed(name))
        };
        if change.passed_acl.is_some()
            && let Some(target) = targets.iter().find(lacks_acl)
        {
            let why = format!("the ACL names of {} have just changed", target.path);
            return Err(Rejection::TryAgain(Failure::unavailable(why)));
        }
        if let Some(refusal) = &change.refusal {
            return Err(Rejection::Refused(refusal.clone()));
        }
        let action =
            self.validate_op(self.look_up(path), id, change).map_err(Rejection::Refused)?;
        Ok(ValidChange { path, id, action })
    }

    fn validate_op<'a>(
        &self,
        found: Lookup<'_>,
        id: Option<ChangeId>,
        change: &'a Change,
    ) -> Result<Action<'a>, Failure> {
        let op = change.op.as_ref().expect("`check_entry` lets only a refusal lack its operation");
        let handle = id.zip(change.handle()).map(|(id, handle)| id.handle(handle));
        // Giving up is not refused for a stale sequencer or a closed handle, since a session must
        // always be able to do it, and it may have overtaken the call that it undoes.
        if let Some(handle) = handle
            && matches!(op, Op::Close(_) | Op::Release(_))
        {
            if self.handle(handle).is_some_and(|open| open.path != *found.path) {
                return Err(invalid_handle(found.path, "is another node's"));
            }
            let closes = matches!(op, Op::Close(_));
            return Ok(if closes { Action::Close(handle) } else { Action::Release(handle) });
        }
        self.check_sequencer(change)?;
        let handle = handle.map(|name| self.writable_handle(found.path, name)).transpose()?;
        check_instance(found, handle.map(|(_, open)| open.instance).or(change.instance()))?;
        let caller = Caller { id, handle, deletes_by_sequencer: self.has_level_2() };
        match op {
            Op::SetContents(write) => validate_write(found, caller, write),
            Op::Open(open) => self.validate_open(found, caller, open),
            Op::MakeDirectory(make) => {
                let acl = acl_of_new_node(found, make.acl.as_ref())?;
                Ok(Action::Create(NewNode { directory: true, acl, ..NewNode::default() }))
            }
            Op::Delete(delete) => validate_delete(found, caller, change, delete.if_generation),
            Op::Transact(transaction) => {
                let steps = &transaction.steps;
                let paths = check_steps(found.path, steps)?;
                self.validate_steps(caller, change, steps, paths).map(Action::Transact)
            }
            Op::CreateSequential(create) => {
                let open = || self.new_handle(caller, create.lock_delay_ms, false);
                let handle = create.ephemeral.then(open).transpose()?;
                let file = self.validate_sequential(found.path, create)?;
                Ok(Action::CreateSequential { file, handle })
            }
            Op::SetAcl(set) => {
                Ok(Action::SetAcl(changed_acl(existing(found)?.acl.as_ref(), set.acl.as_ref())))
            }
            Op::Acquire(ask) => self.lock_request(found, caller, ask, change).map(Action::Acquire),
            Op::TryAcquire(ask) => self.validate_try_acquire(found, caller, ask, change),
            Op::Close(_) | Op::Release(_) => Err(needs_handle()),
            Op::Sweep(_) if found.node.is_some_and(Node::is_sweepable) => {
                validate_delete(found, caller, change, None)
            }
            Op::Sweep(_) => Ok(Action::Nothing),
        }
    }

    fn check_sequencer(&self, change: &Change) -> Result<(), Failure> {
        let Some(text) = change.sequencer() else { return Ok(()) };
        // If the lock is in another partition, the master has logged what that partition said.
        if change.sequencer_valid.unwrap_or_else(|| self.is_sequencer_valid(text)) {
            return Ok(());
        }
        Err(Failure::new(Code::StaleSequencer, format!("the sequencer {text} is stale")))
    }

    fn is_sequencer_valid(&self, text: &str) -> bool {
        let Ok(sequencer) = text.parse::<Sequencer>() else { return false };
        let Ok(path) = Path::parse(sequencer.path()) else { return false };
        self.node(&path).is_some_and(|node| node.stat().is_held_by(&sequencer))
    }

    /// The handle `name`, if it is open on `path` and may change or lock the node.
    fn writable_handle(
        &self,
        path: &Path,
        name: HandleRef,
    ) -> Result<(HandleRef, &Handle), Failure> {
        match self.handle(name).filter(|open| open.path == *path) {
            None => Err(invalid_handle(path, "is closed, or is not this session's")),
            Some(open) if open.read_only => {
                Err(Failure::new(Code::Denied, format!("the handle on {path} is read-only")))
            }
            Some(open) => Ok((name, open)),
        }
    }

    fn new_handle(
        &self,
        caller: Caller<'_>,
        lock_delay_ms: Option<u32>,
        read_only: bool,
    ) -> Result<NewHandle, Failure> {
        let id = caller.id.ok_or_else(|| Failure::invalid("Open needs a session"))?;
        let session = self.session(id.join).expect("`recall` answers for a session that is gone");
        if session.handles.len() >= MAX_HANDLES {
            let why = format!("a session has at most {MAX_HANDLES} handles in a partition");
            return Err(Failure::new(Code::Limit, why));
        }
        // A client chooses its slots and serials, so it can search for two whose hashes are equal.
        // Below level 2 the second handle replaces the first, as it does in release 0.1.0.
        let handle_id = HandleId::of(id.session, id.join, id.call.slot, id.call.serial);
        if self.has_level_2() && session.handles.contains_key(&handle_id) {
            return Err(Failure::invalid(
                "the session already has a handle with the id that this Open's slot and serial \
                 give: open again with another serial",
            ));
        }
        let lock_delay = lock_delay_ms.map_or(DEFAULT_LOCK_DELAY, from_ms);
        Ok(NewHandle { name: id.handle(handle_id), lock_delay, read_only })
    }

    fn validate_open<'a>(
        &self,
        found: Lookup<'_>,
        caller: Caller<'_>,
        open: &'a OpenRequest,
    ) -> Result<Action<'a>, Failure> {
        let handle = self.new_handle(caller, open.lock_delay_ms, open.read_only)?;
        let creates = match open.create() {
            Create::Must => true,
            Create::IfMissing => found.node.is_none(),
            Create::Never | Create::Unspecified => false,
        };
        let create = if creates {
            Some(NewNode {
                directory: open.directory,
                ephemeral: open.ephemeral,
                acl: acl_of_new_node(found, open.acl.as_ref())?,
                contents: &open.contents,
            })
        } else if !existing(found)?.directory && open.directory {
            let why = format!("{} is a file, not a directory", found.path);
            return Err(Failure::new(Code::WrongKind, why));
        } else {
            None
        };
        Ok(Action::Open { create, handle })
    }

    fn validate_try_acquire<'a>(
        &self,
        found: Lookup<'_>,
        caller: Caller<'_>,
        ask: &AcquireRequest,
        change: &'a Change,
    ) -> Result<Action<'a>, Failure> {
        let request = self.lock_request(found, caller, ask, change)?;
        if !request.must_wait {
            return Ok(Action::Acquire(request));
        }
        let is_only_delayed = existing(found)?.lock().is_some_and(|lock| lock.is_only_delayed())
            || matches!(self.deleted_hold(found.path), Some(DeletedHold::Delayed(_)));
        let how =
            if is_only_delayed { "in lock-delay, since its holder was lost" } else { "locked" };
        Ok(Action::CountConflict(Failure::new(Code::Busy, format!("{} is {how}", found.path))))
    }

    fn lock_request<'a>(
        &self,
        found: Lookup<'_>,
        caller: Caller<'_>,
        ask: &AcquireRequest,
        change: &'a Change,
    ) -> Result<LockRequest<'a>, Failure> {
        let id = caller.id.ok_or_else(needs_handle)?;
        let (handle, open) = caller.handle.ok_or_else(needs_handle)?;
        if open.claim.is_some() {
            let why = format!("this handle already holds or awaits the lock on {}", found.path);
            return Err(Failure::invalid(why));
        }
        let node = found.node.expect("`check_instance` has found the handle's node");
        let mode = ask.mode().mode().unwrap_or(Mode::Exclusive);
        let must_wait = node.lock().is_some_and(|lock| !lock.is_free_for(mode))
            || self.deleted_hold(found.path).is_some();
        Ok(LockRequest { handle, mode, must_wait, call: id.call, principal: change.principal() })
    }
}

fn validate_write<'a>(
    found: Lookup<'_>,
    caller: Caller<'_>,
    write: &'a SetContentsRequest,
) -> Result<Action<'a>, Failure> {
    let contents = &write.contents;
    let creates = match write.create() {
        Create::Must => true,
        Create::IfMissing | Create::Unspecified => {
            found.node.is_none() && write.if_generation.is_none()
        }
        Create::Never => false,
    };
    if creates {
        let acl = acl_of_new_node(found, None)?;
        return Ok(Action::Create(NewNode { acl, contents, ..NewNode::default() }));
    }
    let node = existing(found)?;
    check_kind(found.path, node)?;
    check_generation(found.path, node, write.if_generation)?;
    let lock_and_handle = node.lock().zip(caller.handle_name());
    let by_holder = lock_and_handle.is_some_and(|(lock, ours)| lock.is_held_exclusively_by(ours));
    Ok(Action::Write { contents, by_holder })
}

fn validate_delete<'a>(
    found: Lookup<'_>,
    caller: Caller<'_>,
    change: &Change,
    if_generation: Option<u64>,
) -> Result<Action<'a>, Failure> {
    let path = found.path;
    let node = existing(found)?;
    if path.is_root() {
        return Err(Failure::invalid("/ cannot be deleted"));
    }
    check_generation(path, node, if_generation)?;
    let holder = deletion(found, caller, change)?;
    Ok(if node.directory { Action::DeleteDirectory(holder) } else { Action::DeleteFile(holder) })
}

fn needs_handle() -> Failure {
    Failure::invalid("this call needs a session and a handle")
}

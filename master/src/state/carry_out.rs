//! The second phase of a client's change: carrying out what `validate` has allowed.
//!
//! Nothing here can refuse. A check that could fail belongs in `validate`.

use std::sync::Arc;

use rimlock_partition_map::Path;
use rimlock_proto::v1::{Acl, ChangeReply, Stat};

use super::{
    children::{FileChange, SequentialFile},
    data::State,
    handle::{AcquireCall, ChangeId, Claim, DeletedHold, Handle, HandleRef},
    node::{IntentKind, NewNode, Node},
    outputs::{Applied, ChangeScope},
    stamps::Stamp,
    validate::{Action, LockRequest, NewHandle, ValidChange},
};

impl State {
    /// Carries out `change`. The nodes that it creates, writes or gives ACL names record `stamp`.
    pub(super) fn carry_out(&mut self, change: ValidChange<'_>, stamp: Stamp) -> Applied {
        let path = change.path();
        let id = change.id();
        let next_generation = self.meta.generation + 1;
        match change.into_action() {
            Action::Create(new) => {
                let stat = self.create_node(path, new, next_generation, stamp);
                self.publish(path, id, ChangeReply { created: true, ..self.reply(Some(stat)) })
            }
            Action::Write { contents, by_holder } => {
                let node = self.write_file(path, contents, by_holder, stamp);
                node.content_generation += 1;
                let stat = node.stat();
                self.publish(path, id, self.reply(Some(stat)))
            }
            Action::SetAcl(acl) => self.set_acl(path, id, acl, stamp),
            Action::DeleteFile(holder) => {
                self.keep_hold(path, holder);
                self.delete_node(path);
                Applied::changed(self.reply(None))
            }
            Action::DeleteDirectory(holder) => {
                self.keep_hold(path, holder);
                self.begin_intent(path, IntentKind::Delete, id, self.reply(None))
            }
            Action::Transact(changes) => self.transact(changes, &stamp),
            Action::CreateSequential { file: SequentialFile { path, number, node }, handle } => {
                let stat = self.create_node(&path, node, number, stamp);
                let handle = handle.map_or(0, |new| self.open(&path, &stat, new));
                let reply = self.reply(Some(stat));
                let reply = ChangeReply { handle, created: true, path: path.to_string(), ..reply };
                self.publish(&path, id, reply)
            }
            Action::Open { create: Some(new), handle } => {
                let stat = self.create_node(path, new, next_generation, stamp);
                let handle = self.open(path, &stat, handle);
                let reply = ChangeReply { handle, created: true, ..self.reply(Some(stat)) };
                self.publish(path, id, reply)
            }
            Action::Open { create: None, handle } => {
                let stat = self.node(path).expect("validation has found the node").stat();
                let handle = self.open(path, &stat, handle);
                Applied::changed(ChangeReply { handle, ..self.reply(Some(stat)) })
            }
            Action::Close(handle) => {
                self.close_handle(handle, None);
                Applied::changed(self.reply(None))
            }
            Action::Acquire(request) => self.acquire(path, request),
            Action::CountConflict(failure) => {
                self.existing_node_mut(path).lock_mut().conflicts += 1;
                self.grant_and_announce(path, &[]);
                Applied::Answer(Err(failure))
            }
            Action::Release(handle) => {
                self.release(handle);
                Applied::changed(self.reply(None))
            }
            Action::Nothing => Applied::changed(self.reply(None)),
        }
    }

    /// Makes known a node that has been created, written or given other ACL names, as `reply`
    /// describes it. A file is announced and answered at once. A directory's body must follow
    /// first, so a directory gets an intent.
    fn publish(&mut self, path: &Path, id: Option<ChangeId>, reply: ChangeReply) -> Applied {
        if reply.stat.as_ref().is_some_and(|stat| stat.directory) {
            return self.begin_intent(path, IntentKind::Put, id, reply);
        }
        self.announce(path, reply.stat.clone(), ChangeScope::Node);
        Applied::changed(reply)
    }

    /// Creates a node at `generation`, which no node in the partition has had before this command.
    fn create_node(
        &mut self,
        path: &Path,
        new: NewNode<'_>,
        generation: u64,
        stamp: Stamp,
    ) -> Stat {
        self.meta.generation = generation;
        let node = Node::new(generation, new, stamp);
        let stat = node.stat();
        let replaced = self.put_node(path, node);
        assert!(replaced.is_none(), "a node is created only where there is none");
        stat
    }

    /// Replaces a file's contents. The caller must then raise the file's content generation.
    fn write_file(
        &mut self,
        path: &Path,
        contents: &[u8],
        by_holder: bool,
        stamp: Stamp,
    ) -> &mut Node {
        let node = self.existing_node_mut(path);
        let old_size = node.contents.len();
        node.written_by_holder = by_holder;
        node.elected = by_holder;
        node.stamp = stamp;
        node.set_contents(contents);
        self.totals.bytes = self.totals.bytes - old_size + contents.len();
        self.existing_node_mut(path)
    }

    /// Keeps the hold of `holder` on the path of a node that is about to be deleted.
    fn keep_hold(&mut self, path: &Path, holder: Option<HandleRef>) {
        // After a collision of handle ids, a lock may name a handle that is no longer on its node.
        if let Some(holder) = holder
            && self.handle(holder).is_some_and(|open| open.path == *path)
        {
            self.set_deleted_hold(path, Some(DeletedHold::Held(holder)));
        }
    }

    /// All the files that a transaction writes get the same new generation. So the answer that is
    /// stored for its retries is as small as any other, however many steps it has.
    fn transact(&mut self, changes: Vec<(Path, FileChange<'_>)>, stamp: &Stamp) -> Applied {
        let generation = self.meta.generation + 1;
        let mut reply = self.reply(None);
        for (path, change) in changes {
            let stat = match change {
                FileChange::Create(new) => self.create_node(&path, new, generation, stamp.clone()),
                FileChange::Write(contents) => {
                    let node = self.write_file(&path, contents, false, stamp.clone());
                    node.content_generation = generation;
                    node.stat()
                }
                FileChange::Delete(holder) => {
                    self.keep_hold(&path, holder);
                    self.delete_node(&path);
                    continue;
                }
            };
            reply.generation = generation;
            self.announce(&path, Some(stat), ChangeScope::Node);
        }
        Applied::changed(reply)
    }

    fn set_acl(
        &mut self,
        path: &Path,
        id: Option<ChangeId>,
        acl: Option<Arc<Acl>>,
        stamp: Stamp,
    ) -> Applied {
        let node = self.existing_node_mut(path);
        node.acl = acl;
        node.acl_generation += 1;
        node.stamp = stamp;
        let stat = node.stat();
        self.publish(path, id, self.reply(Some(stat)))
    }

    /// Opens a handle on the node that has `stat`, and returns the handle's id.
    fn open(&mut self, path: &Path, stat: &Stat, new: NewHandle) -> u64 {
        let handle = Handle {
            path: path.clone(),
            instance: stat.instance,
            lock_delay: new.lock_delay,
            read_only: new.read_only,
            claim: None,
            last_acquire: None,
        };
        self.add_handle(new.name, handle);
        new.name.id.0
    }

    /// Puts the request last among the waiters. If the lock is free, the request is also first
    /// among them, and is granted at once.
    fn acquire(&mut self, path: &Path, request: LockRequest<'_>) -> Applied {
        let LockRequest { handle, mode, must_wait, call, principal } = request;
        let place = self.meta.version;
        let lock = self.existing_node_mut(path).lock_mut();
        lock.conflicts += u64::from(must_wait);
        let claim = Claim::Waiting { mode, place };
        lock.add(handle, claim);
        self.set_claim(handle, Some(claim));
        if self.has_level_2() {
            let open = self.sessions.handle_mut(handle).expect("validation has found the handle");
            open.last_acquire = Some(AcquireCall { call, principal: principal.map(Box::from) });
        }
        // The master checked this caller against the write ACL just before it logged the change.
        self.grant_and_announce(path, &[place]);
        self.acquire_result(handle)
    }
}

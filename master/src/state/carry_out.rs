//! The second phase of a client's change: carrying out what `validate` has allowed.
//!
//! Nothing here can refuse. A check that could fail belongs in `validate`.

use std::sync::Arc;

use rimlock_partition_map::Path;
use rimlock_proto::v1::{Acl, ChangeReply, Stat};

use super::{
    data::State,
    handle::{AcquireCall, ChangeId, Claim, Handle},
    node::{IntentKind, NewNode, Node},
    outputs::{Applied, ChangeScope},
    validate::{Action, LockRequest, NewHandle, ValidChange},
};

impl State {
    pub(super) fn carry_out(&mut self, change: ValidChange<'_>) -> Applied {
        let path = change.path();
        let id = change.id();
        match change.into_action() {
            Action::Create(new) => {
                let stat = self.create_node(path, new);
                self.publish(path, id, ChangeReply { created: true, ..self.reply(Some(stat)) })
            }
            Action::Write { contents, by_holder } => {
                let node = self.existing_node_mut(path);
                let old_size = node.contents.len();
                node.written_by_holder = by_holder;
                node.elected = by_holder;
                node.content_generation += 1;
                node.set_contents(contents);
                let stat = node.stat();
                self.totals.bytes = self.totals.bytes - old_size + contents.len();
                self.publish(path, id, self.reply(Some(stat)))
            }
            Action::SetAcl(acl) => self.set_acl(path, id, acl),
            Action::DeleteFile => {
                self.delete_node(path);
                Applied::changed(self.reply(None))
            }
            Action::DeleteDirectory => {
                self.begin_intent(path, IntentKind::Delete, id, self.reply(None))
            }
            Action::Open { create, handle } => self.open(path, id, create, handle),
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

    fn create_node(&mut self, path: &Path, new: NewNode<'_>) -> Stat {
        self.meta.generation += 1;
        let node = Node::new(self.meta.generation, new);
        let stat = node.stat();
        let replaced = self.put_node(path, node);
        assert!(replaced.is_none(), "a node is created only where there is none");
        stat
    }

    fn set_acl(&mut self, path: &Path, id: Option<ChangeId>, acl: Option<Arc<Acl>>) -> Applied {
        let node = self.existing_node_mut(path);
        node.acl = acl;
        node.acl_generation += 1;
        let stat = node.stat();
        self.publish(path, id, self.reply(Some(stat)))
    }

    fn open(
        &mut self,
        path: &Path,
        id: Option<ChangeId>,
        create: Option<NewNode<'_>>,
        new: NewHandle,
    ) -> Applied {
        let created = create.is_some();
        let stat = match create {
            Some(node) => self.create_node(path, node),
            None => self.node(path).expect("validation has found the node").stat(),
        };
        let handle = Handle {
            path: path.clone(),
            instance: stat.instance,
            lock_delay: new.lock_delay,
            read_only: new.read_only,
            claim: None,
            last_acquire: None,
        };
        self.add_handle(new.name, handle);
        let reply = ChangeReply { handle: new.name.id.0, created, ..self.reply(Some(stat)) };
        if created { self.publish(path, id, reply) } else { Applied::changed(reply) }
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

//! Changes to nodes, each of which takes effect once.

use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure, HandleId, JoinNumber, Mode, Outcome, Reply, Sequencer, SessionId,
    limits::{DEFAULT_LOCK_DELAY, MAX_HANDLES},
    time::to_ms,
    v1::{AclChange, ChangeReply, Create, OpenRequest, SetContentsRequest},
};
use rimlock_server::ACL_DIRECTORY;

use super::{Applied, Dirty, HandleRef, Node, State, Wish, node::changed_acl};
use crate::log::{AnswerRecord, Change, HandleRecord, Origin, change::Op};

/// One change, with its node's path and its handle checked.
struct Call<'a> {
    path: &'a Path,
    origin: Option<&'a Origin>,
    handle: Option<HandleRef>,
}

impl AnswerRecord {
    /// The answer, unless the change still waits for a lock or for its intent.
    fn outcome(&self) -> Option<Outcome> {
        let reply = self.reply.clone().map(|reply| Ok(Reply::Change(reply)));
        reply.or_else(|| self.failure.clone().map(Err))
    }
}

impl State {
    /// How a change stands if it has been applied before, or can never be.
    pub fn recall(&self, change: &Change) -> Option<Applied> {
        let origin = change.origin.as_ref()?;
        let (id, join) = (SessionId::from_bytes(&origin.session).ok()?, JoinNumber(origin.join));
        let Some((_, session)) = self.live_session(id, join) else {
            return Some(Applied::Answer(Err(self.session_lost())));
        };
        let last = session.answers.get(&origin.slot).map(|answer| &answer.record);
        let last = last.filter(|last| last.serial >= origin.serial)?;
        Some(match last.outcome() {
            _ if last.serial > origin.serial => Applied::Answer(Err(Failure::new(
                Code::Superseded,
                "a later change has used this slot",
            ))),
            Some(outcome) => Applied::Answer(outcome),
            None if matches!(change.op, Some(Op::Acquire(_))) => {
                self.lock_request((join, HandleId(change.handle)))
            }
            None => Applied::Blocked,
        })
    }

    pub(super) fn change(&mut self, change: &Change) -> Result<Applied, Failure> {
        if let Some(earlier) = self.recall(change) {
            return Ok(earlier);
        }
        let path = Path::parse(&change.path)?;
        if change.refusal.is_none() && self.node(&path).is_some_and(|node| node.intent().is_some())
        {
            return Ok(Applied::Blocked);
        }
        let needed = change.op.as_ref().map_or("", |op| self.acl_for(&path, Wish::of_op(op)));
        if !needed.is_empty() && change.passed_acl.as_ref().is_some_and(|passed| passed != needed) {
            return Err(Failure::unavailable(format!("the ACL names of {path} have just changed")));
        }
        let applied =
            self.carry_out(&path, change).unwrap_or_else(|failure| Applied::Answer(Err(failure)));
        if let Some(origin) = &change.origin {
            self.remember(
                origin,
                if let Applied::Answer(answer) = &applied { Some(answer) } else { None },
            );
        }
        Ok(applied)
    }

    /// Keeps `answer` for retries, unless the slot has gone on to a later change.
    pub(super) fn remember(&mut self, origin: &Origin, answer: Option<&Outcome>) {
        let join = JoinNumber(origin.join);
        let Some(session) = self.sessions.get_mut(&join).filter(|session| !session.has_ended())
        else {
            return;
        };
        let last = session.answers.entry(origin.slot).or_default();
        if last.record.serial <= origin.serial {
            let (reply, failure) = match answer {
                Some(Ok(Reply::Change(reply))) => (Some(reply.clone()), None),
                Some(Err(failure)) => (None, Some(failure.clone())),
                _ => (None, None),
            };
            last.record = AnswerRecord { serial: origin.serial, reply, failure };
            self.dirty.insert_once(&mut last.listed, || Dirty::Answer(join, origin.slot));
        }
    }

    fn carry_out(&mut self, path: &Path, change: &Change) -> Result<Applied, Failure> {
        if let Some(refusal) = &change.refusal {
            return Err(refusal.clone());
        }
        let origin = change.origin.as_ref();
        let handle = origin
            .filter(|_| change.handle != 0)
            .map(|o| (JoinNumber(o.join), HandleId(change.handle)));
        let op = change.op.as_ref().expect("only a refused change is logged without its operation");
        // Letting go is never refused, and it may have overtaken the call that it undoes.
        if let (Op::Close(_) | Op::Release(_), Some(handle)) = (op, handle) {
            if self.handle(handle).is_some_and(|record| record.path != path.as_str()) {
                return Err(invalid_handle(path, "is another node's"));
            }
            self.let_go(handle, matches!(op, Op::Close(_)), None);
            return Ok(self.answer(None));
        }
        self.check_sequencer(change)?;
        self.check_handle(path, handle, change.instance)?;
        let call = Call { path, origin, handle };
        let needs_handle = || Failure::invalid("this call needs a session and a handle");
        let mode = |mode: rimlock_proto::v1::LockMode| mode.mode().unwrap_or(Mode::Exclusive);
        match op {
            Op::SetContents(write) => self.set_contents(&call, write),
            Op::Open(open) => self.open(&call, open),
            Op::MakeDirectory(make) => {
                self.create(path, true, false, make.acl.as_ref(), &[])?;
                Ok(self.intend(
                    path,
                    false,
                    origin,
                    ChangeReply { created: true, ..self.reply(Some(path)) },
                ))
            }
            Op::Delete(delete) => self.delete(&call, delete.if_generation),
            Op::SetAcl(set) => self.set_acl(&call, set.acl.as_ref()),
            Op::Acquire(ask) | Op::TryAcquire(ask) => {
                let (handle, origin) = handle.zip(origin).ok_or_else(needs_handle)?;
                let wait = matches!(op, Op::Acquire(_));
                self.acquire(path, handle, origin, &change.principal, mode(ask.mode()), wait)
            }
            Op::Close(_) | Op::Release(_) => Err(needs_handle()),
            Op::Sweep(_) if self.node(path).is_some_and(Node::is_sweepable) => {
                self.delete(&call, None)
            }
            Op::Sweep(_) => Ok(self.answer(None)),
        }
    }

    fn check_sequencer(&self, change: &Change) -> Result<(), Failure> {
        let valid_here = || {
            let sequencer = change.sequencer.parse::<Sequencer>().ok()?;
            let lock = self.node(&Path::parse(sequencer.path()).ok()?)?;
            Some(lock.stat().is_held_by(&sequencer))
        };
        if change.sequencer.is_empty() || change.sequencer_valid.or_else(valid_here) == Some(true) {
            return Ok(());
        }
        Err(Failure::new(
            Code::StaleSequencer,
            format!("the sequencer {} is stale", change.sequencer),
        ))
    }

    fn check_handle(
        &self,
        path: &Path,
        handle: Option<HandleRef>,
        mut instance: u64,
    ) -> Result<(), Failure> {
        if let Some(handle) = handle {
            let record = self.handle(handle).filter(|record| record.path == path.as_str());
            let record = record
                .ok_or_else(|| invalid_handle(path, "is closed, or is not this session's"))?;
            if record.read_only {
                return Err(Failure::new(
                    Code::Denied,
                    format!("the handle on {path} is read-only"),
                ));
            }
            instance = record.instance;
        }
        if instance != 0 && self.node(path).is_none_or(|node| node.instance != instance) {
            return Err(invalid_handle(path, "is on a node that has been deleted"));
        }
        Ok(())
    }

    /// A reply that describes the node at `path`, if one is given.
    pub(super) fn reply(&self, path: Option<&Path>) -> ChangeReply {
        let stat = path.and_then(|path| self.node(path)).map(Node::stat);
        ChangeReply {
            stat,
            partition: self.partition.0,
            version: self.meta.version,
            ..Default::default()
        }
    }

    fn answer(&self, path: Option<&Path>) -> Applied {
        Applied::Answer(Ok(Reply::Change(self.reply(path))))
    }

    fn existing(&self, path: &Path) -> Result<&Node, Failure> {
        self.node(path)
            .ok_or_else(|| Failure::new(Code::NotFound, format!("{path} does not exist")))
    }

    fn create(
        &mut self,
        path: &Path,
        directory: bool,
        ephemeral: bool,
        acl: Option<&AclChange>,
        contents: &[u8],
    ) -> Result<(), Failure> {
        let (parent, name) = path.split();
        let missing = || Failure::new(Code::NotFound, format!("there is no directory {parent}"));
        let body = self.directory(parent).ok_or_else(missing)?;
        if body.children.contains_key(name) {
            return Err(Failure::new(Code::Exists, format!("{path} already exists")));
        }
        // Who may change the ACL files is never settled by accident.
        let acl = changed_acl(body.acl.as_ref().filter(|_| path.as_str() != ACL_DIRECTORY), acl);
        self.meta.generation += 1;
        let mut node = Node::new(self.meta.generation, directory, ephemeral, acl);
        node.set_contents(contents);
        self.insert_node(path, node);
        Ok(())
    }

    fn set_contents(
        &mut self,
        call: &Call<'_>,
        write: &SetContentsRequest,
    ) -> Result<Applied, Failure> {
        let path = call.path;
        let may_create = write.create() != Create::Never && write.if_generation.is_none();
        let created = write.create() == Create::Must || may_create && self.node(path).is_none();
        if created {
            self.create(path, false, false, None, &write.contents)?;
        } else {
            let node = self.existing(path)?;
            if node.directory {
                return Err(Failure::new(Code::WrongKind, format!("{path} is a directory")));
            }
            check_generation(path, node, write.if_generation)?;
            self.totals.bytes = self.totals.bytes - node.contents.len() + write.contents.len();
            if let Some(node) = self.node_mut(path) {
                let lock = node.activity().filter(|lock| lock.mode == Some(Mode::Exclusive));
                node.written_by_holder =
                    lock.zip(call.handle).is_some_and(|(lock, ours)| lock.holders.contains(&ours));
                node.elected = node.written_by_holder;
                node.content_generation += 1;
                node.set_contents(&write.contents);
            }
        }
        self.changed(path, false);
        Ok(Applied::Answer(Ok(Reply::Change(ChangeReply { created, ..self.reply(Some(path)) }))))
    }

    fn open(&mut self, call: &Call<'_>, open: &OpenRequest) -> Result<Applied, Failure> {
        let (path, origin) =
            (call.path, call.origin.ok_or_else(|| Failure::invalid("Open needs a session"))?);
        let join = JoinNumber(origin.join);
        if self.session(join).is_some_and(|session| session.handles.len() >= MAX_HANDLES) {
            return Err(Failure::new(
                Code::Limit,
                format!("a session has at most {MAX_HANDLES} handles in a partition"),
            ));
        }
        let created = open.create() == Create::Must
            || open.create() == Create::IfMissing && self.node(path).is_none();
        if created {
            self.create(path, open.directory, open.ephemeral, open.acl.as_ref(), &open.contents)?;
        }
        let node = self.existing(path)?;
        if open.directory && !node.directory {
            return Err(Failure::new(
                Code::WrongKind,
                format!("{path} is a file, not a directory"),
            ));
        }
        let record = HandleRecord {
            path: path.to_string(),
            instance: node.instance,
            lock_delay_ms: open.lock_delay_ms.unwrap_or(to_ms(DEFAULT_LOCK_DELAY)),
            read_only: open.read_only,
            ..HandleRecord::default()
        };
        let handle =
            HandleId::of(SessionId::from_bytes(&origin.session)?, join, origin.slot, origin.serial);
        self.add_handle((join, handle), path, record);
        let reply = ChangeReply { handle: handle.0, created, ..self.reply(Some(path)) };
        if created && open.directory {
            return Ok(self.intend(path, false, call.origin, reply));
        } else if created {
            self.changed(path, false);
        }
        Ok(Applied::Answer(Ok(Reply::Change(reply))))
    }

    fn delete(&mut self, call: &Call<'_>, if_generation: Option<u64>) -> Result<Applied, Failure> {
        let (path, node) = (call.path, self.existing(call.path)?);
        if path.is_root() {
            return Err(Failure::invalid("/ cannot be deleted"));
        }
        check_generation(path, node, if_generation)?;
        if let Some(lock) = node.activity().filter(|lock| lock.is_lock_in_use()) {
            let sole_holder = call.handle.is_some() && lock.holders.iter().copied().eq(call.handle);
            if !sole_holder || lock.lock_delay_until.is_some() {
                let why = if lock.is_only_delayed() { "in lock-delay" } else { "locked" };
                return Err(Failure::new(
                    Code::Busy,
                    format!("{path} cannot be deleted while it is {why}"),
                ));
            }
        }
        if node.directory {
            return Ok(self.intend(path, true, call.origin, self.reply(None)));
        }
        self.remove(path);
        Ok(self.answer(None))
    }

    fn set_acl(&mut self, call: &Call<'_>, change: Option<&AclChange>) -> Result<Applied, Failure> {
        let (path, directory) = (call.path, self.existing(call.path)?.directory);
        if let Some(node) = self.node_mut(path) {
            node.acl = changed_acl(node.acl.as_ref(), change);
            node.acl_generation += 1;
        }
        if directory {
            return Ok(self.intend(path, false, call.origin, self.reply(Some(path))));
        }
        self.changed(path, false);
        Ok(self.answer(Some(path)))
    }
}

fn check_generation(path: &Path, node: &Node, wanted: Option<u64>) -> Result<(), Failure> {
    match (wanted, node.content_generation) {
        (Some(wanted), actual) if wanted != actual => Err(Failure::new(
            Code::WrongGeneration,
            format!("{path} is at generation {actual}, not {wanted}"),
        )),
        _ => Ok(()),
    }
}

pub(super) fn invalid_handle(path: &impl std::fmt::Display, why: &str) -> Failure {
    Failure::new(Code::InvalidHandle, format!("the handle for {path} {why}"))
}

#[cfg(test)]
mod tests {
    use rimlock_proto::{PartitionId, v1::CloseRequest};

    use super::*;
    use crate::log::{Attach, Enrol};

    #[test]
    fn a_handle_past_the_limit_is_refused_by_name_until_another_is_closed() {
        let (mut state, id) = (State::new(PartitionId(0), true), SessionId(1).to_bytes());
        state.meta.version = 1;
        state.enrol(&Enrol { carrier: id.clone(), ..Enrol::default() }).unwrap();
        let attach = Attach { carrier: id.clone(), session: id.clone(), ..Attach::default() };
        let (join, mut serial) = (state.attach(&attach).unwrap().join, 0);
        let mut call = |op, handle| {
            serial += 1;
            let origin = Some(Origin { session: id.clone(), join, slot: 0, serial });
            let change =
                Change { path: "/".into(), origin, handle, op: Some(op), ..Change::default() };
            match state.change(&change).unwrap() {
                Applied::Answer(Ok(Reply::Change(reply))) => Ok(reply.handle),
                Applied::Answer(Err(failure)) => Err(failure),
                other => panic!("{other:?}"),
            }
        };
        let open = || Op::Open(OpenRequest::default());
        let handles = Vec::from_iter((0..MAX_HANDLES).map(|_| call(open(), 0).unwrap()));
        let refusal = call(open(), 0).unwrap_err();
        assert!(refusal.code() == Code::Limit && refusal.message.contains("100000 handles"));
        call(Op::Close(CloseRequest::default()), handles[0]).unwrap();
        call(open(), 0).unwrap();
    }
}

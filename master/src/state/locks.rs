//! Handles, the locks that they hold and await, and the ephemeral nodes that they keep.

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure, Level, Mode, Reply, Sequencer,
    time::from_ms,
    v1::{ChangeReply, LockMode},
};

use super::{
    Applied, Chore, DONE, Dirty, Effect, HandleRef, Node, Session, State, changes::invalid_handle,
};
use crate::log::{HandleRecord, Origin, SlotSerial};

impl State {
    pub fn handle(&self, (join, id): HandleRef) -> Option<&HandleRecord> {
        self.session(join)?.handles.get(&id)
    }

    /// Records that `handle` holds in `mode` (place 0), waits, or does neither (no mode).
    pub(super) fn set_claim(&mut self, (join, id): HandleRef, mode: Option<Mode>, place: u64) {
        let Some(record) =
            self.sessions.get_mut(&join).and_then(|session| session.handles.get_mut(&id))
        else {
            return;
        };
        let gives_up_waiting = record.place != 0 && mode.is_none();
        match (record.mode, record.place) {
            (0, _) => {}
            (_, 0) => self.totals.holders -= 1,
            _ => {
                self.totals.waiters -= 1;
                self.effects.push(Effect::Woken((join, id)));
            }
        }
        (record.mode, record.place) = (mode.map_or(0, |mode| LockMode::of(mode).into()), place);
        match (mode, place) {
            (None, _) => {}
            (_, 0) => self.totals.holders += 1,
            _ => self.totals.waiters += 1,
        }
        self.dirty.insert(Dirty::Handle(join, id));
        if gives_up_waiting {
            self.remember_lock_answer((join, id));
        }
    }

    /// Stores the answer to the handle's `Acquire`, whose wait has ended. A retry then gets that
    /// answer, whatever becomes of the lock. A handle names its `Acquire` only from level 2.
    fn remember_lock_answer(&mut self, handle: HandleRef) {
        if let Some(SlotSerial { slot, serial }) = self.handle(handle).and_then(|h| h.acquire)
            && let Applied::Answer(answer) = self.lock_request(handle)
        {
            let origin = Origin { join: handle.0.0, slot, serial, ..Origin::default() };
            self.remember(&origin, Some(&answer));
        }
    }

    /// Whether the handle holds its lock, and alone.
    pub fn holds_exclusively(&self, handle: HandleRef) -> bool {
        self.handle(handle).is_some_and(|record| {
            record.place == 0 && record.mode().mode() == Some(Mode::Exclusive)
        })
    }

    /// Adds a handle, new or from a checkpoint, to its session and its node.
    pub(super) fn add_handle(&mut self, handle: HandleRef, path: &Path, record: HandleRecord) {
        let (mode, place, instance) = (record.mode().mode(), record.place, record.instance);
        let Some(session) = self.sessions.get_mut(&handle.0) else { return };
        session.handles.insert(handle.1, HandleRecord { mode: 0, place: 0, ..record });
        self.set_claim(handle, mode, place);
        let Some(node) = self.node_mut(path).filter(|node| node.instance == instance) else {
            return;
        };
        if node.ephemeral {
            node.activity_mut().openers += 1;
        }
        match mode {
            Some(mode) if place != 0 => {
                node.activity_mut().waiters.insert(place, (handle, mode));
            }
            Some(mode) => {
                node.activity_mut().mode = Some(mode);
                node.activity_mut().holders.insert(handle);
            }
            None => {}
        }
    }

    pub(super) fn acquire(
        &mut self,
        path: &Path,
        handle: HandleRef,
        origin: &Origin,
        principal: &str,
        mode: Mode,
        wait: bool,
    ) -> Result<Applied, Failure> {
        if self.handle(handle).is_some_and(|record| record.mode != 0) {
            return Err(Failure::invalid(format!(
                "this handle already holds or awaits the lock on {path}"
            )));
        }
        let place = self.meta.version;
        let lock =
            self.node_mut(path).ok_or_else(|| invalid_handle(path, "has no node"))?.activity_mut();
        // Even a shared request queues behind waiters, so that none of them starves.
        let free = lock.admits(mode) && lock.waiters.is_empty();
        let why = if lock.is_only_delayed() {
            "in lock-delay, since its holder was lost"
        } else {
            "locked"
        };
        lock.conflicts += u64::from(!free);
        if free || wait {
            lock.waiters.insert(place, (handle, mode));
            self.set_claim(handle, Some(mode), place);
            if self.level() >= Level::new(2)
                && let Some(session) = self.sessions.get_mut(&handle.0)
                && let Some(record) = session.handles.get_mut(&handle.1)
            {
                record.acquire = Some(SlotSerial { slot: origin.slot, serial: origin.serial });
                principal.clone_into(&mut record.principal);
            }
        }
        self.grant(path, &[place]);
        self.changed(path, true);
        if !free && !wait {
            return Err(Failure::new(Code::Busy, format!("{path} is {why}")));
        }
        Ok(self.lock_request(handle))
    }

    /// How the handle's request for its lock stands now.
    pub(super) fn lock_request(&self, handle: HandleRef) -> Applied {
        if self.session(handle.0).is_none_or(Session::has_ended) {
            return Applied::Answer(Err(self.session_lost()));
        }
        let Some(record) = self.handle(handle) else {
            return Applied::Answer(Err(invalid_handle(&"the lock", "is closed")));
        };
        let reply = self.reply(Path::parse(&record.path).ok().as_ref());
        match (record.mode().mode(), &reply.stat) {
            (Some(_), _) if record.place != 0 => Applied::Queued(handle),
            (Some(mode), Some(stat)) => {
                let sequencer =
                    Sequencer::new(&record.path, mode, stat.lock_generation).to_string();
                Applied::Answer(Ok(Reply::Change(ChangeReply { sequencer, ..reply })))
            }
            _ => Applied::Answer(Err(invalid_handle(
                &record.path,
                "no longer waits: it was released, or the node was deleted",
            ))),
        }
    }

    /// Gives the lock to the first waiters that can have it, skipping ended sessions. `checked` has
    /// the places of those that have just passed the write ACL.
    pub(super) fn grant(&mut self, path: &Path, checked: &[u64]) {
        let mut granted = Vec::new();
        while let Some(lock) = self.node(path).and_then(Node::activity)
            && let Some((place, &(handle, mode))) = lock.waiters.first_key_value()
        {
            let alive = self.session(handle.0).is_some_and(|session| !session.has_ended());
            if alive && !lock.admits(mode) {
                break;
            }
            if alive && !checked.contains(place) && self.principal_to_check(path, handle).is_some()
            {
                self.effects.push(Effect::Chore(Chore::CheckWaiters(path.clone())));
                break;
            }
            self.set_claim(handle, alive.then_some(mode), 0);
            let Some(node) = self.node_mut(path) else { break };
            let lock = node.activity_mut();
            lock.waiters.pop_first();
            if alive && lock.holders.insert(handle) {
                let first = lock.mode.replace(mode).is_none();
                // Those who wait as a hold begins are in conflict with it.
                lock.conflicts =
                    if first || lock.conflicts > 0 { lock.waiters.len() as u64 } else { 0 };
                node.lock_generation += u64::from(first);
                granted.push(handle);
            }
        }
        for handle in granted {
            self.remember_lock_answer(handle);
        }
    }

    /// Gives up the handle's hold or its place, and with `close` the handle itself. If its session
    /// was lost at some time, a lock that it held stays unavailable for its lock-delay.
    pub(super) fn let_go(&mut self, handle: HandleRef, close: bool, lost: Option<PartitionTime>) {
        let Some(record) = self.handle(handle).cloned() else { return };
        self.set_claim(handle, None, 0);
        if close && let Some(session) = self.sessions.get_mut(&handle.0) {
            session.handles.remove(&handle.1);
        }
        let (Ok(path), now) = (Path::parse(&record.path), self.time()) else { return };
        let Some(node) = self.node_mut(&path).filter(|node| node.instance == record.instance)
        else {
            return;
        };
        let (before, closes_ephemeral) = (node.stat(), close && node.ephemeral);
        let lock = node.activity_mut();
        lock.openers -= usize::from(closes_ephemeral);
        lock.waiters.remove(&record.place);
        let held = lock.holders.remove(&handle);
        let delay = lost.filter(|_| held).map(|lost| lost + from_ms(record.lock_delay_ms));
        let earlier = lock.lock_delay_until;
        lock.lock_delay_until = earlier.max(delay.filter(|&until| until > now));
        let until = lock.lock_delay_until;
        if lock.holders.is_empty() {
            (lock.mode, lock.conflicts) = (None, 0);
            node.written_by_holder = false;
        }
        earlier.map(|earlier| self.lock_delays.remove(&(earlier, path.clone())));
        self.lock_delays.extend(until.map(|until| (until, path.clone())));
        self.pass_on(&path, &before);
    }

    /// Does what follows from a lock or a handle having been given up.
    pub(super) fn pass_on(&mut self, path: &Path, before: &rimlock_proto::v1::Stat) {
        self.grant(path, &[]);
        let Some(node) = self.node_mut(path) else { return };
        node.tidy();
        let (changed, sweepable) = (node.stat() != *before, node.is_sweepable());
        if node.is_abandoned() && !node.directory {
            return self.remove(path);
        }
        if changed {
            self.changed(path, true);
        }
        if sweepable {
            self.effects.push(Effect::Chore(Chore::Sweep(path.clone())));
        }
    }

    pub(super) fn reap(&mut self, handle: HandleRef) -> Applied {
        let Some((session, record)) = self.session(handle.0).zip(self.handle(handle)) else {
            return Applied::Answer(DONE);
        };
        if Path::parse(&record.path)
            .is_ok_and(|path| self.node(&path).and_then(Node::intent).is_some())
        {
            return Applied::Blocked;
        }
        let lost = session.record.ended.filter(|_| !session.record.closed);
        self.let_go(handle, true, lost.map(PartitionTime));
        self.drop_session_if_done(handle.0);
        Applied::Answer(DONE)
    }

    /// Ends the node's lock-delay, if its time has come.
    pub(super) fn settle(&mut self, path: &Path) -> Applied {
        let now = self.time();
        let Some(node) = self.node_mut(path).filter(|node| node.activity().is_some()) else {
            return Applied::Answer(DONE);
        };
        if node.intent().is_some() {
            return Applied::Blocked;
        }
        let before = node.stat();
        if let Some(until) = node.activity_mut().lock_delay_until.take_if(|until| *until <= now) {
            self.lock_delays.remove(&(until, path.clone()));
            self.pass_on(path, &before);
        }
        Applied::Answer(DONE)
    }

    /// Deletes a node. Its handles stay until they are closed, but hold and await nothing.
    pub(super) fn remove(&mut self, path: &Path) {
        if let Some(lock) = self.take_node(path).and_then(|node| node.activity) {
            for handle in
                lock.holders.into_iter().chain(lock.waiters.into_values().map(|(handle, _)| handle))
            {
                self.set_claim(handle, None, 0);
            }
        }
        self.changed(path, false);
    }
}

//! Granting and freeing locks, and the handles that hold them or keep ephemeral nodes alive.
//!
//! A hold or a wait is recorded twice: in the node's lock, which decides who is next, and as the
//! handle's claim, which is what a checkpoint stores. The functions here alter the two together.
//!
//! None of them asserts that the two agree, because input can break that. A handle's id is a
//! 64-bit hash of numbers that its client chooses. If two ids of one session collide, the later
//! handle replaces the earlier one, and the earlier one's lock is left naming it.

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::v1::Stat;

use super::{
    data::State,
    dirty::RecordKey,
    handle::{Claim, DeletedHold, Handle, HandleRef, Place},
    lock::Waiter,
    node::Node,
    outputs::{Applied, ChangeScope, Effect, FollowUp},
    session_table::Status,
};

/// How a handle lets go of its node.
#[derive(Clone, Copy)]
enum LetGo {
    /// The handle gives up its claim, and stays open.
    Release,
    /// The handle is closed. If its session was `lost_at` some time, a lock that the handle holds
    /// stays unavailable from then for the handle's lock-delay.
    Close { lost_at: Option<PartitionTime> },
}

impl State {
    /// Adds a handle, new or from a checkpoint, to its session and to its node.
    pub(super) fn add_handle(&mut self, name: HandleRef, handle: Handle) {
        if let Some(node) = self.node_mut(&handle.path)
            && node.instance == handle.instance
        {
            if node.ephemeral {
                node.activity_mut().open_handles += 1;
            }
            if let Some(claim) = handle.claim {
                node.lock_mut().add(name, claim);
            }
        }
        if let Some(claim) = handle.claim {
            *self.totals.of_claim(claim) += 1;
        }
        let session = self.sessions.get_mut(name.join).expect("the caller has found the session");
        session.handles.insert(name.id, handle);
        self.dirty.insert(RecordKey::Handle(name.join, name.id));
    }

    /// Alters the handle's claim, but not its node's lock.
    pub(super) fn set_claim(&mut self, handle: HandleRef, claim: Option<Claim>) {
        let Some(open) = self.sessions.handle_mut(handle) else { return };
        let was_waiting = open.is_waiting();
        if let Some(old) = std::mem::replace(&mut open.claim, claim) {
            *self.totals.of_claim(old) -= 1;
        }
        if let Some(new) = claim {
            *self.totals.of_claim(new) += 1;
        }
        self.dirty.insert(RecordKey::Handle(handle.join, handle.id));
        if was_waiting {
            self.effects.push(Effect::WaitEnded(handle));
            // A waiter that gets the lock is answered by `grant`, once the lock is up to date.
            if claim.is_none() {
                self.store_acquire_answer(handle);
            }
        }
    }

    /// Gives the lock to the first waiters that can have it, and drops those whose session has
    /// ended. `checked` has the places of the waiters that have just passed the write ACL.
    pub(super) fn grant(&mut self, path: &Path, checked: &[Place]) {
        let mut granted = Vec::new();
        while let Some(lock) = self.node(path).and_then(Node::lock)
            && let Some((place, Waiter { handle, mode })) = lock.first_waiter()
        {
            if !self.is_live(handle.join) {
                self.set_claim(handle, None);
                self.existing_node_mut(path).lock_mut().waiters.pop_first();
                continue;
            }
            if !lock.admits(mode) || self.deleted_hold(path).is_some() {
                break;
            }
            if !checked.contains(&place) && self.principal_to_check(path, handle).is_some() {
                self.ask_master(FollowUp::CheckWaiters(path.clone()));
                break;
            }
            self.set_claim(handle, Some(Claim::Holding(mode)));
            let node = self.existing_node_mut(path);
            if node.lock_mut().promote_first_waiter() {
                node.lock_generation += 1;
            }
            granted.push(handle);
        }
        // Each answer describes the lock, so none is made until all the new holders are in.
        for handle in granted {
            self.store_acquire_answer(handle);
        }
    }

    /// Does what follows from a new request for the lock on `path`.
    pub(super) fn grant_and_announce(&mut self, path: &Path, checked: &[Place]) {
        self.grant(path, checked);
        self.announce(path, self.node(path).map(Node::stat), ChangeScope::LockOnly);
    }

    /// Gives up the handle's hold, or its place among the waiters. Having neither is no error.
    pub(super) fn release(&mut self, handle: HandleRef) {
        self.let_go(handle, LetGo::Release);
    }

    /// Releases the handle and closes it. `lost_at` is when its session was lost, if it was.
    pub(super) fn close_handle(&mut self, handle: HandleRef, lost_at: Option<PartitionTime>) {
        self.let_go(handle, LetGo::Close { lost_at });
    }

    fn let_go(&mut self, handle: HandleRef, how: LetGo) {
        let Some(open) = self.handle(handle) else { return };
        let path = open.path.clone();
        let Handle { instance, lock_delay, claim, .. } = *open;
        let closes = matches!(how, LetGo::Close { .. });
        self.set_claim(handle, None);
        if closes {
            let session = self.sessions.get_mut(handle.join).expect("the handle is in a session");
            session.handles.remove(&handle.id);
        }
        let delay_ends = match how {
            LetGo::Close { lost_at } => lost_at.map(|lost_at| lost_at + lock_delay),
            LetGo::Release => None,
        };
        let Some(node) = self.node_mut(&path).filter(|node| node.instance == instance) else {
            return self.let_go_of_deleted(&path, handle, delay_ends);
        };
        let before = node.stat();
        if closes && node.ephemeral {
            let activity = node.activity_mut();
            // Only a damaged checkpoint can have left the handle uncounted.
            activity.open_handles = activity.open_handles.saturating_sub(1);
        }
        let lock = node.lock_mut();
        let was_holder = lock.remove(handle, claim);
        if lock.holders.is_empty() {
            node.written_by_holder = false;
        }
        if was_holder && let Some(until) = delay_ends {
            self.delay_lock(&path, until);
        }
        self.pass_on(&path, &before);
    }

    /// Keeps the lock unavailable until `until`, or for as long as an earlier lock-delay asks.
    fn delay_lock(&mut self, path: &Path, until: PartitionTime) {
        if until <= self.time() {
            return;
        }
        let lock = self.existing_node_mut(path).lock_mut();
        let until = lock.delayed_until.map_or(until, |earlier| earlier.max(until));
        if let Some(earlier) = lock.delayed_until.replace(until) {
            self.lock_delays.remove(&(earlier, path.clone()));
        }
        self.lock_delays.insert((until, path.clone()));
    }

    /// Does what follows from a claim, a handle or a lock-delay having ended: the lock goes to the
    /// next waiters, and an ephemeral node that nothing keeps alive is deleted. The node is
    /// announced if it is no longer as it was `before`.
    pub(super) fn pass_on(&mut self, path: &Path, before: &Stat) {
        self.grant(path, &[]);
        let node = self.existing_node_mut(path);
        node.drop_idle_activity();
        if node.is_abandoned() && !node.directory {
            self.delete_node(path);
            return;
        }
        let stat = node.stat();
        let is_sweepable = node.is_sweepable();
        if stat != *before {
            self.announce(path, Some(stat), ChangeScope::LockOnly);
        }
        if is_sweepable {
            self.ask_master(FollowUp::Sweep(path.clone()));
        }
    }

    /// Closes a handle of a session that has ended.
    pub(super) fn reap(&mut self, handle: HandleRef) -> Applied {
        // A command for a handle that has been reaped already does nothing.
        let Some(open) = self.handle(handle) else { return Applied::DONE };
        if self.node(&open.path).and_then(Node::intent).is_some() {
            return Applied::Blocked;
        }
        let lost_at = match self.session(handle.join).map(|session| session.status()) {
            Some(Status::Ended { at, closed: false }) => Some(at),
            _ => None,
        };
        self.close_handle(handle, lost_at);
        self.remove_session_if_done(handle.join);
        Applied::DONE
    }

    /// Ends the node's lock-delay, if its time has come.
    pub(super) fn end_lock_delay(&mut self, path: &Path) -> Applied {
        let now = self.time();
        if let Some(DeletedHold::Delayed(until)) = self.deleted_hold(path) {
            if self.node(path).and_then(Node::intent).is_some() {
                return Applied::Blocked;
            } else if until <= now {
                self.end_deleted_hold(path);
            }
            return Applied::DONE;
        }
        let Some(node) = self.node_mut(path).filter(|node| node.lock().is_some()) else {
            return Applied::DONE;
        };
        if node.intent().is_some() {
            return Applied::Blocked;
        }
        let before = node.stat();
        if let Some(until) = node.lock_mut().delayed_until.take_if(|until| *until <= now) {
            self.lock_delays.remove(&(until, path.clone()));
            self.pass_on(path, &before);
        }
        Applied::DONE
    }

    /// Deletes a node. Its handles stay until they are closed, but hold and await nothing.
    pub(super) fn delete_node(&mut self, path: &Path) {
        let node = self.take_node(path).expect("the command has found the node");
        if let Some(lock) = node.lock() {
            let waiters = lock.waiters.values().map(|waiter| waiter.handle);
            for handle in lock.holders.iter().copied().chain(waiters) {
                self.set_claim(handle, None);
            }
        }
        self.announce(path, None, ChangeScope::Node);
    }
}

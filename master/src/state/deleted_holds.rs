//! Holds that outlast their nodes.
//!
//! Whoever has an exclusive holder's sequencer may delete the locked node. The holder may be
//! another process, which goes on believing that it has the lock. So its hold stays on the path,
//! and no later node there can be locked until the hold has ended as any other would: by a release,
//! or by the loss of its session and then its lock-delay.

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;

use super::{
    data::State,
    dirty::RecordKey,
    handle::{DeletedHold, HandleRef},
    node::Node,
};

impl State {
    /// The hold on an earlier node at `path`, if it keeps the path from being locked.
    pub fn deleted_hold(&self, path: &Path) -> Option<DeletedHold> {
        self.deleted_holds.get(path).copied()
    }

    /// Every such hold, in order of the paths.
    pub fn deleted_holds(&self) -> impl Iterator<Item = (&Path, DeletedHold)> {
        self.deleted_holds.iter().map(|(path, hold)| (path, *hold))
    }

    /// Sets or ends the hold on `path`, and keeps the index of the lock-delays in step with it.
    pub(super) fn set_deleted_hold(&mut self, path: &Path, hold: Option<DeletedHold>) {
        if let Some(DeletedHold::Delayed(until)) = self.deleted_holds.remove(path) {
            self.lock_delays.remove(&(until, path.clone()));
        }
        if let Some(DeletedHold::Delayed(until)) = hold {
            self.lock_delays.insert((until, path.clone()));
        }
        self.deleted_holds.extend(hold.map(|hold| (path.clone(), hold)));
        self.dirty.insert(RecordKey::DeletedHold(path.clone()));
    }

    /// Takes the news that `handle`, whose node is gone, has let go. If its session was lost, its
    /// lock-delay runs until `delay_ends`.
    pub(super) fn let_go_of_deleted(
        &mut self,
        path: &Path,
        handle: HandleRef,
        delay_ends: Option<PartitionTime>,
    ) {
        if self.deleted_hold(path) != Some(DeletedHold::Held(handle)) {
            return;
        }
        match delay_ends.filter(|&until| until > self.time()) {
            Some(until) => self.set_deleted_hold(path, Some(DeletedHold::Delayed(until))),
            None => self.end_deleted_hold(path),
        }
    }

    /// Ends the hold on `path`, and lets the waiters for a later node there have its lock.
    pub(super) fn end_deleted_hold(&mut self, path: &Path) {
        self.set_deleted_hold(path, None);
        if let Some(before) = self.node(path).map(Node::stat) {
            self.pass_on(path, &before);
        }
    }

    /// Ends the hold that a directory's deletion has put on `path`, since the body has refused. The
    /// holder still has the directory's own lock. A hold on an earlier node stays.
    pub(super) fn keep_hold_on_directory(&mut self, path: &Path) {
        if let Some(DeletedHold::Held(handle)) = self.deleted_hold(path)
            && self.holds_exclusively(handle)
        {
            self.set_deleted_hold(path, None);
        }
    }
}

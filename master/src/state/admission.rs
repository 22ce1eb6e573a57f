//! Waiters pass the lock's write ACL again when their turn comes, since they may have been taken out
//! of it while they waited.
//!
//! Applying the log cannot read an ACL file, which may be in another partition. So the lock stays
//! free until the master has read the file and logged what it found. A lock is never granted first
//! and taken back afterwards, because its holder may already have heard of the grant.

use std::collections::BTreeSet;

use rimlock_partition_map::Path;
use rimlock_proto::{Failure, Mode, v1::Create};
use rimlock_server::denied;

use super::{Applied, DONE, HandleRef, Node, State, Wish};
use crate::log::{Admit, Origin, SlotSerial};

const LOCKING: Wish = Wish::Write(Create::Never);
/// The most waiters for a shared lock that one command admits.
const MAX_CANDIDATES: usize = 1024;

/// The waiters whose turn has come, and the ACL that they must be in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Candidates {
    pub acl: String,
    /// Each one's place among the waiters, and its principal.
    pub waiters: Vec<(u64, String)>,
}

impl State {
    /// The principal that must pass the write ACL of `path` before `handle` gets the lock. An admin's
    /// handle has none, and neither has one that began to wait below level 2.
    pub(super) fn principal_to_check(&self, path: &Path, handle: HandleRef) -> Option<&str> {
        let principal = self.handle(handle)?.principal.as_str();
        (!principal.is_empty() && !self.acl_for(path, LOCKING).is_empty()).then_some(principal)
    }

    /// The waiters to check, if the lock on `path` is free for the first of them.
    ///
    /// The list is empty if the node has lost its write name since their turn came. The result must
    /// be logged even then, because nothing else would pass the lock on.
    pub fn candidates(&self, path: &Path) -> Option<Candidates> {
        let lock = self.node(path)?.activity()?;
        let (_, &(_, mode)) = lock.waiters.first_key_value()?;
        if !lock.admits(mode) {
            return None;
        }
        let most = if mode == Mode::Shared { MAX_CANDIDATES } else { 1 };
        let first = lock.waiters.iter().take(most).take_while(|(_, (_, other))| *other == mode);
        let waiters = Vec::from_iter(first.filter_map(|(&place, &(handle, _))| {
            Some((place, self.principal_to_check(path, handle)?.to_owned()))
        }));
        let acl = self.acl_for(path, LOCKING).to_owned();
        Some(Candidates { acl, waiters })
    }

    /// The nodes whose waiters may need a check, for a new master.
    pub(super) fn locks_with_principals_waiting(&self) -> BTreeSet<Path> {
        let handles = self.sessions.values().flat_map(|session| session.handles.values());
        let waiting = handles.filter(|record| record.place != 0 && !record.principal.is_empty());
        waiting.filter_map(|record| Path::parse(&record.path).ok()).collect()
    }

    /// Refuses the waiters that failed the check, and grants the lock to those that passed it.
    pub(super) fn admit(&mut self, admit: &Admit) -> Result<Applied, Failure> {
        let path = Path::parse(&admit.path)?;
        let Some(node) = self.node(&path) else { return Ok(Applied::Answer(DONE)) };
        if node.intent().is_some() {
            return Ok(Applied::Blocked);
        }
        let before = node.stat();
        // If the node has another name by now, passing on the lock asks for another check.
        if admit.acl == self.acl_for(&path, LOCKING) {
            for &place in &admit.refused {
                self.refuse_waiter(&path, place, &admit.acl);
            }
            self.grant(&path, &admit.allowed);
        }
        self.pass_on(&path, &before);
        Ok(Applied::Answer(DONE))
    }

    fn refuse_waiter(&mut self, path: &Path, place: u64, acl: &str) {
        let lock = self.node_mut(path).map(Node::activity_mut);
        let Some((handle, _)) = lock.and_then(|lock| lock.waiters.remove(&place)) else { return };
        self.set_claim(handle, None, 0);
        let record = self.handle(handle).expect("a waiter's handle is open");
        let SlotSerial { slot, serial } =
            record.acquire.expect("a handle's principal is recorded with its Acquire");
        let refusal = denied(&record.principal, "lock", path.as_str(), acl);
        let origin = Origin { join: handle.0.0, slot, serial, ..Origin::default() };
        self.remember(&origin, Some(&Err(refusal)));
    }
}

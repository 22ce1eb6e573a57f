//! A waiter must pass the lock's write ACL again when its turn comes, since it may have been taken
//! out of that ACL while it waited. This holds from level 2.
//!
//! Applying the log cannot read an ACL file, which may be in another partition. So the lock stays
//! free until the master has read the file and logged what it found. A lock is never granted first
//! and taken back afterwards, because its holder may already have heard of the grant.

use std::collections::BTreeSet;

use rimlock_partition_map::Path;
use rimlock_proto::{Failure, Mode};
use rimlock_server::denied;

use super::{
    data::State,
    handle::{Handle, Place},
    outputs::Applied,
};
use crate::log::Admit;

/// The most waiters for a shared lock that one command admits.
const MAX_CANDIDATES: usize = 1024;

/// The waiters whose turn has come, and the ACL that they must be in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Candidates {
    pub acl: String,
    /// The place and the principal of each waiter.
    pub waiters: Vec<(Place, String)>,
}

impl State {
    /// The waiters to check, if the lock on `path` is free for the first of them.
    ///
    /// The list is empty if the node has lost its write name since their turn came. The result must
    /// be logged even then, because nothing else would pass the lock on.
    pub fn candidates(&self, path: &Path) -> Option<Candidates> {
        let lock = self.node(path)?.lock()?;
        let (_, first) = lock.first_waiter()?;
        if !lock.admits(first.mode) {
            return None;
        }
        let most = match first.mode {
            Mode::Shared => MAX_CANDIDATES,
            Mode::Exclusive => 1,
        };
        let mut waiters = Vec::new();
        for (&place, waiter) in lock.waiters.iter().take(most) {
            if waiter.mode != first.mode {
                break;
            }
            if let Some(principal) = self.principal_to_check(path, waiter.handle) {
                waiters.push((place, principal.to_owned()));
            }
        }
        Some(Candidates { acl: self.acl_for_locking(path).unwrap_or_default().to_owned(), waiters })
    }

    /// The nodes whose waiters may need a check, for a new master.
    pub(super) fn locks_with_principals_waiting(&self) -> BTreeSet<&Path> {
        let handles = self.sessions.iter().flat_map(|(_, session)| session.handles.values());
        let waiting = handles.filter(|open| open.is_waiting() && open.principal().is_some());
        waiting.map(|open| &open.path).collect()
    }

    /// Refuses the waiters that failed the check, and grants the lock to those that passed it.
    pub(super) fn admit(&mut self, admit: &Admit) -> Result<Applied, Failure> {
        let path = Path::parse(&admit.path)?;
        let Some(node) = self.node(&path) else { return Ok(Applied::DONE) };
        if node.intent().is_some() {
            return Ok(Applied::Blocked);
        }
        let before = node.stat();
        // If the node has another write name by now, passing the lock on asks for another check.
        if admit.acl == self.acl_for_locking(&path).unwrap_or_default() {
            for &place in &admit.refused {
                self.refuse_waiter(&path, place, &admit.acl);
            }
            self.grant(&path, &admit.allowed);
        }
        self.pass_on(&path, &before);
        Ok(Applied::DONE)
    }

    fn refuse_waiter(&mut self, path: &Path, place: Place, acl: &str) {
        // The waiter may have given up while it was being checked.
        let Some(waiter) = self.existing_node_mut(path).lock_mut().waiters.remove(&place) else {
            return;
        };
        self.set_claim(waiter.handle, None);
        if let Some(Handle { last_acquire: Some(acquire), .. }) = self.handle(waiter.handle) {
            let principal = acquire.principal.as_deref().unwrap_or_default();
            let refusal = Applied::Answer(Err(denied(principal, "lock", path.as_str(), acl)));
            self.store_answer(waiter.handle.join, acquire.call, &refusal);
        }
    }
}

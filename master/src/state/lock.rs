//! One node's lock: who holds it, who waits for it, and whether its lock-delay runs.

use std::collections::{BTreeMap, BTreeSet};

use rimlock_grantor::PartitionTime;
use rimlock_proto::Mode;

use super::handle::{Claim, HandleRef, Place};

/// A node's lock. Each holder and waiter here has the matching claim in its handle.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Lock {
    /// The mode of all the holders, while there are any.
    pub(super) mode: Option<Mode>,
    pub holders: BTreeSet<HandleRef>,
    /// The waiters, in order of arrival.
    pub waiters: BTreeMap<Place, Waiter>,
    /// The requests that have found the lock taken, since it last went from free to held.
    pub(super) conflicts: u64,
    /// The end of the lock-delay. The lock stays unavailable past this time, until the master has
    /// logged that the delay is over.
    pub delayed_until: Option<PartitionTime>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Waiter {
    pub handle: HandleRef,
    pub(super) mode: Mode,
}

impl Lock {
    pub fn is_in_use(&self) -> bool {
        !self.holders.is_empty() || !self.waiters.is_empty() || self.delayed_until.is_some()
    }

    /// Whether nobody holds the lock, and its lock-delay runs.
    pub(super) fn is_only_delayed(&self) -> bool {
        self.holders.is_empty() && self.delayed_until.is_some()
    }

    /// Whether a request in `mode` conflicts with no holder and no lock-delay.
    pub(super) fn admits(&self, mode: Mode) -> bool {
        let can_share = |held| held == Mode::Shared && mode == Mode::Shared;
        self.delayed_until.is_none() && self.mode.is_none_or(can_share)
    }

    /// Whether a new request in `mode` gets the lock at once. Even a shared request queues behind
    /// the waiters, so that none of them starves.
    pub(super) fn is_free_for(&self, mode: Mode) -> bool {
        self.admits(mode) && self.waiters.is_empty()
    }

    pub(super) fn is_held_exclusively_by(&self, handle: HandleRef) -> bool {
        self.mode == Some(Mode::Exclusive) && self.holders.contains(&handle)
    }

    pub(super) fn is_held_only_by(&self, handle: HandleRef) -> bool {
        self.holders.len() == 1 && self.holders.contains(&handle)
    }

    pub(super) fn first_waiter(&self) -> Option<(Place, Waiter)> {
        self.waiters.first_key_value().map(|(&place, &waiter)| (place, waiter))
    }

    /// Adds `handle` to the holders or to the waiters.
    pub(super) fn add(&mut self, handle: HandleRef, claim: Claim) {
        match claim {
            Claim::Holding(mode) => {
                self.mode = Some(mode);
                self.holders.insert(handle);
            }
            Claim::Waiting { mode, place } => {
                self.waiters.insert(place, Waiter { handle, mode });
            }
        }
    }

    /// Takes `handle` out of the holders or the waiters, and returns whether it was a holder.
    pub(super) fn remove(&mut self, handle: HandleRef, claim: Option<Claim>) -> bool {
        if let Some(Claim::Waiting { place, .. }) = claim {
            self.waiters.remove(&place);
        }
        let was_holder = self.holders.remove(&handle);
        if self.holders.is_empty() {
            self.mode = None;
            self.conflicts = 0;
        }
        was_holder
    }

    /// Makes the first waiter a holder, and returns whether the lock went from free to held.
    pub(super) fn promote_first_waiter(&mut self) -> bool {
        let (_, waiter) = self.waiters.pop_first().expect("a lock is granted only to a waiter");
        assert!(self.admits(waiter.mode), "a lock is never granted in a conflicting mode");
        let was_free = self.mode.is_none();
        self.add(waiter.handle, Claim::Holding(waiter.mode));
        // Those who still wait are in conflict with the new holder.
        if was_free || self.conflicts > 0 {
            self.conflicts = self.waiters.len() as u64;
        }
        was_free
    }
}

//! The keys that one link subscribes to, and the changes that its grantor has yet to confirm.
//!
//! Any KeepAlive may be lost or replaced, so every request repeats each change until a request that
//! named it has been answered.

use std::collections::BTreeMap;

use rimlock_partition_map::Key;
use rimlock_proto::{limits::PAGE_KEYS, v1::KeepAliveRequest};

/// How far a subscription has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// The grantor has not yet sent its recheck notice, so events may be missed.
    Requested,
    /// The grantor sends the key's events.
    InForce,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    wanted: BTreeMap<Key, Progress>,
    /// The keys about which the grantor may be wrong. Each has the number of the last call that was
    /// made before the key changed, since only the reply to a later call confirms the change.
    unconfirmed: BTreeMap<Key, u64>,
}

impl Subscriptions {
    pub fn progress(&self, key: &Key) -> Option<Progress> {
        self.wanted.get(key).copied()
    }

    pub fn add(&mut self, key: &Key, last_call: u64) {
        self.wanted.insert(key.clone(), Progress::Requested);
        self.unconfirmed.insert(key.clone(), last_call);
    }

    /// Ends the subscription to `key`. Returns whether there was one.
    pub fn remove(&mut self, key: &Key, last_call: u64) -> bool {
        let was_wanted = self.wanted.remove(key).is_some();
        if was_wanted {
            self.unconfirmed.insert(key.clone(), last_call);
        }
        was_wanted
    }

    /// Whether the unconfirmed changes would fill a request.
    pub fn has_full_page(&self) -> bool {
        self.unconfirmed.len() >= PAGE_KEYS
    }

    /// Takes the grantor's recheck notice for `key`. Returns whether the key is still wanted.
    pub fn mark_in_force(&mut self, key: &Key) -> bool {
        let Some(progress) = self.wanted.get_mut(key) else { return false };
        *progress = Progress::InForce;
        true
    }

    /// Requests every subscription again, since a new tenure starts with none.
    pub fn request_all_again(&mut self) {
        for progress in self.wanted.values_mut() {
            *progress = Progress::Requested;
        }
        // Calls are numbered from 1, so the reply to any call that names a key confirms it.
        self.unconfirmed = self.wanted.keys().map(|key| (key.clone(), 0)).collect();
    }

    /// Names the first page of the unconfirmed changes in `request`.
    pub fn add_changes_to(&self, request: &mut KeepAliveRequest) {
        for key in self.unconfirmed.keys().take(PAGE_KEYS) {
            if self.wanted.contains_key(key) {
                request.subscribe.push(key.to_wire());
            } else {
                request.unsubscribe.push(key.to_wire());
            }
        }
    }

    /// Confirms the changes that the answered `request` named, unless a key has changed again.
    pub fn confirm(&mut self, request: &KeepAliveRequest) {
        for key in request.subscribe.iter().chain(&request.unsubscribe) {
            if let Ok(key) = Key::from_wire(key)
                && self.unconfirmed.get(&key).is_some_and(|&last_call| last_call < request.call)
            {
                self.unconfirmed.remove(&key);
            }
        }
    }
}

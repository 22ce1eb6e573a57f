//! What a master has lately heard from its followers.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_proto::ServerId;
use tokio::time::Instant;

use super::thrift::Commit;

/// A server that has not answered for this long counts as down.
pub(super) const LIVE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Contact {
    pub at: Instant,
    pub caught_up: bool,
    pub leaving: bool,
}

#[derive(Default)]
pub(crate) struct Contacts {
    followers: Mutex<HashMap<ServerId, Contact>>,
    /// When each follower last synced a message that reached the commit as it was at its sending.
    reached_commit: Mutex<HashMap<ServerId, Instant>>,
    last_commit: Mutex<Commit>,
    muted: AtomicBool,
    snapshots: AtomicUsize,
}

/// Keeps the log from being trimmed, since a snapshot's receiver will need what follows it.
pub(crate) struct Hold<'a>(&'a Contacts);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.snapshots.fetch_sub(1, Relaxed);
    }
}

impl Contacts {
    pub fn record(&self, server: ServerId, caught_up: bool, leaving: bool) {
        self.followers.lock().insert(server, Contact { at: Instant::now(), caught_up, leaving });
    }

    pub fn record_reached_commit(&self, server: ServerId) {
        let mut reached = self.reached_commit.lock();
        reached.retain(|_, at| at.elapsed() < LIVE);
        reached.insert(server, Instant::now());
    }

    /// Whether `server` is only one message behind, however many entries commit during its sync.
    pub(super) fn has_just_reached_commit(&self, server: ServerId) -> bool {
        self.reached_commit.lock().get(&server).is_some_and(|at| at.elapsed() < LIVE)
    }

    pub(super) fn record_commit(&self, commit: Commit) {
        *self.last_commit.lock() = commit;
    }

    /// How long a follower that has just synced up to `index` can be spared.
    pub fn rest_after(&self, index: u64, took: Duration) -> Option<Duration> {
        self.last_commit.lock().rest_after(index, took)
    }

    pub fn lose(&self, server: ServerId) {
        self.followers.lock().remove(&server);
    }

    pub(super) fn live(&self, server: ServerId) -> Option<Contact> {
        self.followers.lock().get(&server).copied().filter(|contact| contact.at.elapsed() < LIVE)
    }

    pub fn is_live(&self, server: ServerId) -> bool {
        self.live(server).is_some()
    }

    pub(super) fn mute(&self, muted: bool) {
        self.muted.store(muted, Relaxed);
    }

    pub fn is_muted(&self) -> bool {
        self.muted.load(Relaxed)
    }

    pub fn hold_log(&self) -> Hold<'_> {
        self.snapshots.fetch_add(1, Relaxed);
        Hold(self)
    }

    pub(super) fn is_log_held(&self) -> bool {
        self.snapshots.load(Relaxed) > 0
    }
}

//! What a master has lately heard from its followers.
//!
//! openraft's replication tasks write here as they send, and the replica's driver reads. The driver
//! also tells those tasks from here when to keep quiet.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_proto::ServerId;
use tokio::time::Instant;

use super::spare_follower::SpareFollowers;
use crate::pb;

/// A server that has not answered for this long counts as down.
pub(crate) const LIVENESS_TIMEOUT: Duration = Duration::from_secs(1);

/// A follower's latest answer to entries or to a heartbeat.
#[derive(Clone, Copy)]
pub(crate) struct Contact {
    /// When the answer came.
    pub at: Instant,
    /// Whether the follower had lately applied all that was committed.
    pub caught_up: bool,
    /// Whether the follower's server is about to stop, and so wants no mastership.
    pub leaving: bool,
}

#[derive(Default)]
pub(crate) struct Contacts {
    followers: Mutex<HashMap<ServerId, Contact>>,
    /// When each follower last synced a message that had every entry which was committed when the
    /// message was sent.
    reached_commit: Mutex<HashMap<ServerId, Instant>>,
    pub spare_followers: SpareFollowers,
    /// Whether this master sends neither entries nor heartbeats, because it has no quorum.
    muted: AtomicBool,
    /// How many [`LogPin`]s exist.
    log_pins: AtomicUsize,
}

/// Keeps the log from being trimmed while a snapshot is sent, since the receiver will need the
/// entries that follow the snapshot.
pub(super) struct LogPin<'a>(&'a Contacts);

impl Drop for LogPin<'_> {
    fn drop(&mut self) {
        self.0.log_pins.fetch_sub(1, Relaxed);
    }
}

impl Contacts {
    pub(super) fn record_reply(&self, server: ServerId, reply: &pb::AppendReply) {
        let &pb::AppendReply { caught_up, leaving, .. } = reply;
        self.followers.lock().insert(server, Contact { at: Instant::now(), caught_up, leaving });
    }

    pub(super) fn record_reached_commit(&self, server: ServerId) {
        let mut reached = self.reached_commit.lock();
        reached.retain(|_, at| at.elapsed() < LIVENESS_TIMEOUT);
        reached.insert(server, Instant::now());
    }

    /// Whether `server` is only one message behind, however many entries commit during its sync.
    pub fn has_just_reached_commit(&self, server: ServerId) -> bool {
        self.reached_commit.lock().get(&server).is_some_and(|at| at.elapsed() < LIVENESS_TIMEOUT)
    }

    /// Counts `server` as down at once, because a call to it has failed.
    pub(super) fn record_failure(&self, server: ServerId) {
        self.followers.lock().remove(&server);
    }

    /// Returns the latest answer of `server`, unless that server counts as down.
    pub fn live(&self, server: ServerId) -> Option<Contact> {
        let followers = self.followers.lock();
        followers.get(&server).copied().filter(|contact| contact.at.elapsed() < LIVENESS_TIMEOUT)
    }

    pub fn is_live(&self, server: ServerId) -> bool {
        self.live(server).is_some()
    }

    /// Whether `server` answers, and is not about to stop.
    pub fn is_staying(&self, server: ServerId) -> bool {
        self.live(server).is_some_and(|contact| !contact.leaving)
    }

    pub fn set_muted(&self, muted: bool) {
        self.muted.store(muted, Relaxed);
    }

    pub(super) fn is_muted(&self) -> bool {
        self.muted.load(Relaxed)
    }

    pub(super) fn pin_log(&self) -> LogPin<'_> {
        self.log_pins.fetch_add(1, Relaxed);
        LogPin(self)
    }

    pub fn is_log_pinned(&self) -> bool {
        self.log_pins.load(Relaxed) > 0
    }
}

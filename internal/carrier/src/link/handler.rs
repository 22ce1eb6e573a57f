//! What a client or a proxy adds to the KeepAlive exchange, and what it is told.

use std::time::Duration;

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    SessionId,
    time::Time,
    v1::{Event, Grant, KeepAliveRequest, UnusedSession},
};

use super::{Links, Scope};

/// The state of what a carrier carries: one session, or a proxy's clients.
///
/// Every method runs under the carrier's lock. For each KeepAlive they run in this order:
///
/// 1. [`on_check_in`](Self::on_check_in), if the KeepAlive is a check-in, and then
///    [`downstream_keys`](Self::downstream_keys) if the cache is kept.
/// 2. [`prepare_request`](Self::prepare_request). The rest run only if a reply comes.
/// 3. [`on_notice`](Self::on_notice), for each notice in the reply.
/// 4. [`on_grants`](Self::on_grants), unless the reply only brings notices.
/// 5. [`after_reply`](Self::after_reply).
pub trait LeaseHandler: Send + 'static {
    /// Decides what becomes of the cache of `scope`, as a check-in begins.
    fn on_check_in(&mut self, scope: &Scope) -> CacheAtCheckIn;

    /// The keys of `scope` that a proxy's clients may have cached, which its check-in names beside
    /// its own. By now the cache takes no more entries, so the clients can get no other key.
    fn downstream_keys(&mut self, _scope: &Scope) -> Vec<Key> {
        Vec::new()
    }

    /// Adds the handler's own fields to `request`, and says how soon it needs the reply.
    fn prepare_request(
        &mut self,
        now: Time,
        scope: &Scope,
        request: &mut KeepAliveRequest,
    ) -> Urgency;

    /// Takes a notice, which has already been applied to the cache and the subscriptions.
    fn on_notice(&mut self, now: Time, links: &mut Links, scope: &Scope, notice: Notice);

    /// Takes the grants of a reply, and decides when the next renewal is due.
    fn on_grants(
        &mut self,
        now: Time,
        links: &mut Links,
        scope: &Scope,
        received: ReceivedGrants<'_>,
    ) -> Plan;

    /// Takes the news that the grantor of `scope` has refused a check-in for lack of CPU.
    fn on_overloaded(&mut self, _now: Time, _scope: &Scope) {}

    /// Does any work that can wait until the whole reply has been applied.
    fn after_reply(&mut self, _now: Time, _links: &mut Links) {}

    /// Returns the end of the first lease in `scope` that a lock or an ephemeral node depends on.
    /// Returns `None` if nothing should be renewed over UDP after TCP has been silent this long.
    fn holds_safe_until(&self, _scope: &Scope, _tcp_silence: Duration) -> Option<Time> {
        None
    }
}

/// What becomes of a carrier's cache when it checks in. The new tenure starts with no record of
/// what the carrier caches.
pub enum CacheAtCheckIn {
    /// The cache is emptied, as a client's is.
    Flush,
    /// The cache is kept, as a proxy's is, and the check-in names every key in it.
    Keep,
}

/// How soon a handler needs the reply to a KeepAlive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// The grantor may hold the call until the renewal is due.
    WhenDue,
    /// The grantor must not hold the call.
    AtOnce,
}

/// A grantor's notice, parsed and checked.
#[derive(Clone, Debug)]
pub enum Notice {
    /// A key has been dropped from the cache, because it is about to change.
    Invalidated {
        /// The key that was dropped.
        key: Key,
        /// The notice's number, by which a proxy withholds its acknowledgement.
        number: u64,
    },
    /// A watched node has changed.
    Event {
        /// The subscription that the event belongs to.
        subscription: Key,
        /// The node that has changed.
        path: Path,
        /// The node's latest state.
        event: Box<Event>,
    },
    /// The subscription to this key is in force. The key must be read again, since earlier events
    /// may have been missed.
    Recheck(Key),
    /// An admin has ended a session.
    Evicted {
        /// The session that was ended.
        session: SessionId,
        /// The notice's number, by which a proxy withholds its acknowledgement.
        number: u64,
    },
    /// This session is bound to the proxy, and has made no change.
    Unused(UnusedSession),
}

/// The contents of a reply that renews leases.
pub struct ReceivedGrants<'a> {
    /// When the request left.
    pub sent: Time,
    /// The request that the reply answers.
    pub request: &'a KeepAliveRequest,
    /// The grants for the partitions in the link's scope.
    pub grants: Vec<TimedGrant>,
    /// The length of a whole lease. A proxy's grants may be shorter.
    pub lease: Duration,
    /// The number of the carrier's entry in the roster, if the grantor is a master.
    pub roster: u64,
    /// The partitions that have no grant only because the proxy is still attaching the session.
    pub attaching: Vec<u32>,
    /// From a master to a proxy: how long sessions may need to move to the slowest proxy.
    pub move_wait: Duration,
}

/// A grant, with its end on the carrier's clock.
#[derive(Clone, Copy, Debug)]
pub struct TimedGrant {
    /// The grant as the grantor sent it.
    pub grant: Grant,
    /// When the carrier must stop relying on the grant.
    pub until: Time,
}

/// What a link does after a renewal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// The link asks for its next renewal to come by this time.
    RenewAt(Time),
    /// The link moves to another proxy, because this proxy cannot renew a partition that is in use.
    Move,
}

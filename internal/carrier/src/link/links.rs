//! The state that a carrier's links share with its other tasks: tenures, subscriptions and the
//! cache.

use std::sync::Arc;

use rimlock_partition_map::{Key, PartitionMap};
use rimlock_proto::{
    CarrierId, Failure, PartitionId, Tenure,
    time::Time,
    v1::{Identity, KeepAliveRequest},
};
use rimlock_transport::Signal;
use tokio::sync::Notify;

use super::{
    Scope,
    subscriptions::{Progress, Subscriptions},
};
use crate::{Cache, Route, Via};

/// A carrier's links, and the cache that their leases cover.
pub struct Links {
    /// The results of reads, which the links invalidate and renew.
    pub cache: Cache,
    map: PartitionMap,
    via: Via,
    /// One link for each partition, or a single link behind a proxy.
    links: Vec<Link>,
    /// The fields that are the same in every request.
    template: KeepAliveRequest,
    /// What the carrier says about itself in a check-in.
    pub(super) identity: Identity,
    /// The number of the last KeepAlive on any link. A grantor ignores a call that has been
    /// overtaken by one with a higher number.
    last_call: u64,
    leases_changed: Arc<Signal>,
}

/// The shared state of one link.
#[derive(Default)]
pub(super) struct Link {
    /// This is `None` while the next call must be a check-in.
    pub checked_in: Option<CheckedIn>,
    /// How the last call travelled.
    pub medium: Medium,
    /// The highest number among the notices that have been applied in this tenure.
    pub received: u64,
    /// When the next renewal is due. In a new tenure that time has already passed.
    pub renew_at: Time,
    /// How many replies have renewed the link's leases, or have tried to.
    pub renewals: u64,
    /// The cached keys that a proxy's check-in has yet to name. They are sent from the end.
    pub unreported_keys: Vec<Key>,
    pub subscriptions: Subscriptions,
    /// Whether there is something to say that the last call did not say.
    pub is_hurried: bool,
    /// Wakes the link's task when `is_hurried` is set.
    pub hurry: Arc<Notify>,
    /// The last failure after which the link backed off, unless a reply has come over TCP since.
    pub last_failure: Option<Failure>,
}

/// The result of a check-in that has been answered.
pub(super) struct CheckedIn {
    pub route: Route,
    pub tenure: Tenure,
}

/// How a KeepAlive travels. One tenure uses one medium.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Medium {
    #[default]
    Tcp,
    /// A datagram renews the session. It brings no invalidations, so it never renews the cache.
    Udp,
}

/// The KeepAlive that tells a grantor that the carrier has emptied its cache and left.
pub struct LeaveCall {
    /// The grantor that has been left.
    pub to: Route,
    /// The request, which a proxy amends if its clients may still have cached entries.
    pub request: KeepAliveRequest,
}

impl Links {
    pub(crate) fn new(
        map: PartitionMap,
        via: Via,
        cache: Cache,
        template: KeepAliveRequest,
        identity: Identity,
    ) -> Self {
        let count = match via {
            Via::Masters => map.partitions().len(),
            Via::Proxies => 1,
        };
        let links = (0..count).map(|_| Link::default()).collect();
        let leases_changed = Arc::default();
        Self { cache, map, via, links, template, identity, last_call: 0, leases_changed }
    }

    /// The map that the carrier started with. Later maps put every path in the same partition.
    pub fn map(&self) -> &PartitionMap {
        &self.map
    }

    /// The id by which grantors know the carrier. It is hashed afresh, so it is meant for logs.
    pub fn carrier_id(&self) -> CarrierId {
        CarrierId::of(&self.template.secret).expect("a carrier's own secret has a valid length")
    }

    pub(crate) fn count(&self) -> usize {
        self.links.len()
    }

    /// The partitions that share a link with `partition`.
    pub(super) fn scope(&self, partition: PartitionId) -> Scope {
        match self.via {
            Via::Masters => Scope::new(partition.0..partition.0 + 1),
            Via::Proxies => Scope::new(0..self.map.partitions().len() as u32),
        }
    }

    pub(super) fn index(&self, partition: PartitionId) -> usize {
        match self.via {
            Via::Masters => partition.index(),
            Via::Proxies => 0,
        }
    }

    /// The link that covers `partition`.
    pub(super) fn link(&mut self, partition: PartitionId) -> &mut Link {
        let index = self.index(partition);
        &mut self.links[index]
    }

    /// The last failure of a KeepAlive for `partition`, to explain why a call is kept waiting.
    pub fn last_failure(&self, partition: PartitionId) -> Option<&Failure> {
        self.links[self.index(partition)].last_failure.as_ref()
    }

    /// Makes the link to `partition` send a KeepAlive soon, because there is something to say. The
    /// link replaces its held call, or ends its rest.
    pub fn hurry(&mut self, partition: PartitionId) {
        let link = self.link(partition);
        link.is_hurried = true;
        link.hurry.notify_one();
    }

    /// Asks for a renewal on `partition` without delay, unless one is due already. Returns the
    /// present count of [`renewals`](Self::renewals).
    pub(crate) fn renew_now(&mut self, partition: PartitionId) -> u64 {
        if std::mem::take(&mut self.link(partition).renew_at) != Time::ZERO {
            self.hurry(partition);
        }
        self.renewals(partition)
    }

    /// How many renewals the link to `partition` has had.
    pub(crate) fn renewals(&self, partition: PartitionId) -> u64 {
        self.links[self.index(partition)].renewals
    }

    /// Ends the random wait before a check-in, by which a dead proxy's clients spread out.
    pub(crate) fn hurry_check_in(&mut self, partition: PartitionId) {
        if self.link(partition).checked_in.is_none() {
            self.hurry(partition);
        }
    }

    pub(crate) fn leases_changed(&self) -> &Arc<Signal> {
        &self.leases_changed
    }

    /// Wakes the tasks that wait on [`Carrier::leases_changed`](crate::Carrier::leases_changed).
    pub fn wake_lease_waiters(&self) {
        self.leases_changed.raise();
    }

    /// Subscribes to the events of `key`. Returns whether the subscription is already in force. If
    /// it is not, a [`Notice::Recheck`](crate::Notice::Recheck) comes once it is.
    pub fn subscribe(&mut self, key: &Key) -> bool {
        let partition = self.map.of_key(key);
        let last_call = self.last_call;
        let subscriptions = &mut self.link(partition).subscriptions;
        if let Some(progress) = subscriptions.progress(key) {
            return progress == Progress::InForce;
        }
        subscriptions.add(key, last_call);
        self.hurry(partition);
        false
    }

    /// Ends the subscription to `key`. The grantor is told with the next KeepAlive, which is sent
    /// early only if such changes pile up.
    pub fn unsubscribe(&mut self, key: &Key) {
        let partition = self.map.of_key(key);
        let last_call = self.last_call;
        let subscriptions = &mut self.link(partition).subscriptions;
        if subscriptions.remove(key, last_call) && subscriptions.has_full_page() {
            self.hurry(partition);
        }
    }

    /// Empties the cache and ends every tenure. Returns the calls that tell the grantors.
    pub(crate) fn leave_all(&mut self) -> Vec<LeaveCall> {
        let mut calls = Vec::new();
        for index in 0..self.links.len() {
            calls.extend(self.leave(&self.scope(PartitionId(index as u32))));
        }
        calls
    }

    /// Empties the cache of `scope` and ends its tenure. Returns the call that tells the grantor,
    /// if there was a tenure. The cache is emptied first, since the call lets writers go ahead.
    pub(super) fn leave(&mut self, scope: &Scope) -> Option<LeaveCall> {
        self.flush(scope);
        let link = self.link(scope.first());
        let CheckedIn { route, tenure } = link.checked_in.take()?;
        let received = link.received;
        let request = KeepAliveRequest {
            tenure: tenure.0,
            received,
            leave_in_ms: Some(0),
            ..self.new_request(scope)
        };
        Some(LeaveCall { to: route, request })
    }

    pub(super) fn flush(&mut self, scope: &Scope) {
        for partition in scope.partitions() {
            self.cache.flush(partition);
        }
    }

    /// Starts a request for `scope`, with the next call number.
    pub(super) fn new_request(&mut self, scope: &Scope) -> KeepAliveRequest {
        self.last_call += 1;
        KeepAliveRequest {
            call: self.last_call,
            partition: scope.first().0,
            ..self.template.clone()
        }
    }

    /// A request that changes nothing. It is no check-in and has a number that is never new, so a
    /// grantor that knows the carrier refuses it at once.
    pub(super) fn probe_request(&self, scope: &Scope) -> KeepAliveRequest {
        KeepAliveRequest { call: 0, tenure: 1, partition: scope.first().0, ..self.template.clone() }
    }
}

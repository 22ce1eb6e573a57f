//! The proxy's part in its own KeepAlives: it gathers each request from the shards, and passes each
//! reply on to them.
//!
//! A proxy has one link for each partition, so the scope of a link is always a single partition.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use rimlock_carrier::{
    CacheAtCheckIn, LeaseHandler, Links, Notice, Plan, ReceivedGrants, Scope, Urgency,
};
use rimlock_grantor::{MAX_PROXY_SUBSCRIPTIONS, Metrics, Responder, respond};
use rimlock_partition_map::Key;
use rimlock_proto::{
    Code, Epoch, Failure, SessionId,
    lease::{PROXY_RENEWAL_PERIOD, longest_granted_under, proxy_lease},
    time::{Time, to_ms},
    v1::KeepAliveRequest,
};

use super::table::{ShardId, Shards};
use crate::{
    Settings,
    bindings::RosterEntry,
    clients::{Census, OwnRenewal},
};

/// What the shards have in common, which is kept under the carrier's lock.
pub(crate) struct ProxyHandler {
    shards: Arc<Shards>,
    settings: Settings,
    metrics: Metrics,
    /// For each key that the proxy subscribes to, a bit for each shard that has a watcher of it.
    watched: HashMap<Key, u64>,
    /// The default lease that the number of clients calls for.
    wanted_lease: Duration,
    /// For each partition, the last renewal of the proxy's own lease.
    renewals: Vec<LastRenewal>,
}

#[derive(Clone, Copy, Default)]
struct LastRenewal {
    epoch: Option<Epoch>,
    length: Duration,
}

impl ProxyHandler {
    pub fn new(
        shards: Arc<Shards>,
        partitions: usize,
        settings: Settings,
        metrics: Metrics,
    ) -> Self {
        Self {
            shards,
            settings,
            metrics,
            watched: HashMap::default(),
            wanted_lease: settings.leases.default,
            renewals: vec![LastRenewal::default(); partitions],
        }
    }

    /// Takes a client's KeepAlive that has new subscriptions, which the proxy must make too.
    pub fn subscribe(
        &mut self,
        links: &mut Links,
        shard: ShardId,
        request: KeepAliveRequest,
        responder: Responder,
    ) {
        // Past this limit a master would refuse the proxy's own KeepAlives, and every client would
        // lose its lease.
        if self.watched.len() >= MAX_PROXY_SUBSCRIPTIONS {
            let full = Failure::new(Code::GoElsewhere, "this proxy has as many watches as it may");
            return respond(responder, Err(full));
        }
        self.shards.update(shard, |clients, now| {
            clients.keep_alive(now, request, responder, |key| {
                *self.watched.entry(key.clone()).or_default() |= 1 << shard.0;
                links.subscribe(key)
            });
        });
        self.take_news(links, shard);
    }

    /// Passes on to the links what `shard` has for them.
    pub fn take_news(&mut self, links: &mut Links, shard: ShardId) {
        let (to_hurry, unwatched) = self
            .shards
            .look(shard, |clients, _| (clients.take_to_hurry(), clients.grantor.take_unwatched()));
        for partition in to_hurry {
            links.hurry(partition);
        }
        for key in unwatched {
            let Some(shards) = self.watched.get_mut(&key) else { continue };
            *shards &= !(1 << shard.0);
            if *shards == 0 {
                self.watched.remove(&key);
                links.unsubscribe(&key);
            }
        }
    }

    /// Counts the clients, and stretches or shrinks the default lease to suit them.
    pub fn adjust_lease(&mut self) {
        let censuses = Vec::from_iter(
            self.shards.all().map(|it| self.shards.look(it, |clients, _| clients.census())),
        );
        let mut all = Census::default();
        for census in &censuses {
            all.clients += census.clients;
            all.requested.add(census.requested);
        }
        let default = self.settings.leases.default;
        self.wanted_lease = self.settings.stretching().stretch(default, all.clients, all.requested);
        // The proxy's own lease grows first, or every grant would be cut short.
        let own = self.renewals.iter().map(|renewal| renewal.length).max().unwrap_or_default();
        let lease = self.wanted_lease.min(longest_granted_under(own)).max(default);
        for (shard, census) in self.shards.all().zip(censuses) {
            self.shards
                .look(shard, |clients, _| clients.set_load(all.clients - census.clients, lease));
        }
        self.metrics.sessions.set(all.clients as f64);
        self.metrics.lease.set(lease);
    }
}

impl LeaseHandler for ProxyHandler {
    fn on_check_in(&mut self, _: &Scope) -> CacheAtCheckIn {
        CacheAtCheckIn::Keep
    }

    fn downstream_keys(&mut self, scope: &Scope) -> Vec<Key> {
        let mut keys = Vec::new();
        for shard in self.shards.all() {
            self.shards.look(shard, |clients, _| clients.on_check_in(scope.first(), &mut keys));
        }
        keys
    }

    fn prepare_request(
        &mut self,
        _: Time,
        scope: &Scope,
        request: &mut KeepAliveRequest,
    ) -> Urgency {
        request.lease_ms = to_ms(proxy_lease(self.wanted_lease.max(self.settings.leases.max)));
        let longest = self.settings.longest_stretched.max(self.settings.leases.max);
        request.longest_lease_ms = to_ms(proxy_lease(longest));
        let mut urgency = Urgency::WhenDue;
        for shard in self.shards.all() {
            let needed = self
                .shards
                .look(shard, |clients, now| clients.prepare_request(now, scope.first(), request));
            if needed == Urgency::AtOnce {
                urgency = needed;
            }
        }
        request.withheld.sort_unstable();
        request.withheld.dedup();
        urgency
    }

    fn on_notice(&mut self, _: Time, _: &mut Links, scope: &Scope, notice: Notice) {
        let session = match &notice {
            Notice::Evicted { session, .. } => Some(*session),
            Notice::Unused(unused) => SessionId::from_bytes(&unused.session).ok(),
            Notice::Invalidated { .. } | Notice::Event { .. } | Notice::Recheck(_) => None,
        };
        let only = session.map(|session| self.shards.of_session(session));
        for shard in self.shards.all().filter(|&shard| only.is_none_or(|only| shard == only)) {
            self.shards
                .look(shard, |clients, now| clients.take_notice(now, scope.first(), &notice));
        }
    }

    fn on_grants(
        &mut self,
        now: Time,
        links: &mut Links,
        scope: &Scope,
        received: ReceivedGrants<'_>,
    ) -> Plan {
        let partition = scope.first();
        let epoch = received.grants.first().map(|timed| Epoch(timed.grant.epoch));
        let epoch = epoch.filter(|epoch| epoch.0 != 0);
        let last = &mut self.renewals[partition.index()];
        if let Some(epoch) = epoch
            && last.epoch != Some(epoch)
        {
            tracing::info!(%partition, %epoch, "checked in with the master");
        }
        *last = LastRenewal { epoch, length: received.lease };
        let roster = RosterEntry::from_wire(received.roster);
        let lease = links.cache.lease(partition);
        let renewal = OwnRenewal { lease, epoch, roster, move_wait: received.move_wait };
        for shard in self.shards.all() {
            self.shards.look(shard, |clients, now| clients.take_renewal(now, partition, renewal));
        }
        Plan::RenewAt(now + PROXY_RENEWAL_PERIOD)
    }

    fn after_reply(&mut self, _: Time, links: &mut Links) {
        for shard in self.shards.all() {
            self.shards.update(shard, |clients, now| clients.follow_up(now));
            self.take_news(links, shard);
        }
    }
}

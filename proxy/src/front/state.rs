//! The parts of a proxy that has found its cell, and its metrics.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use metrics::{Counter, Gauge, Label, Recorder};
use rimlock_carrier::{CacheReader, Carrier, CarrierState, Contact, Profile, Readers, Router};
use rimlock_grantor::Metrics;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Endpoint, PartitionId, lease, time::Time};
use rimlock_server::{Access, Admission};
use rimlock_transport::Env;

use crate::{
    Settings,
    clients::Clients,
    shards::{ProxyHandler, ShardId, Shards},
};

/// A proxy that has found its cell, without its sockets. A simulation supplies those itself.
pub struct Front {
    pub(super) carrier: Arc<Carrier<ProxyHandler>>,
    pub(super) shards: Arc<Shards>,
    pub(super) cache: Arc<CacheReader>,
    /// Whether the proxy is stopping. Each shard knows that too, under its own lock.
    pub(super) is_draining: AtomicBool,
    pub(super) access: Arc<Access<ProxyHandler>>,
    pub(super) admission: Arc<Admission>,
    /// The map that the proxy started with. Later maps put every path in the same partition.
    pub(super) map: PartitionMap,
    /// Where clients reach the proxy. An admin's calls name the proxy by this address.
    pub(super) address: String,
    pub(super) metrics: Metrics,
    pub(super) cache_hits: Counter,
    pub(super) cache_misses: Counter,
    /// A gauge for each partition, by its number.
    pub(super) has_lease: Vec<Gauge>,
}

impl Front {
    /// A proxy that clients reach at `address`. Nothing happens until it is [`run`](Self::run).
    pub fn new(
        env: Env,
        admission: Arc<Admission>,
        contact: Contact,
        address: &Endpoint,
        settings: Settings,
        recorder: &dyn Recorder,
    ) -> Arc<Self> {
        let map = contact.map;
        let address = address.to_string();
        let metrics = Metrics::new(recorder, &[]);
        metrics.lease.set(settings.leases.default);
        let shards = Arc::new(Shards::new(&env, &map, settings, &metrics));
        let handler =
            ProxyHandler::new(shards.clone(), map.partitions().len(), settings, metrics.clone());
        let profile = Profile {
            // The handler names the lease in each call, since it stretches.
            lease: None,
            cache_term: lease::PROXY_CACHE_TERM,
            cache_bytes: settings.cache_bytes,
            readers: Readers::Many,
            proxy_address: Some(address.clone()),
        };
        let router = Router::found_at(env, &contact.endpoints, map.clone(), &contact.masters);
        let carrier = Carrier::new(Arc::new(router), profile, handler);
        Arc::new(Self {
            access: Arc::new(Access::new(carrier.clone())),
            cache: carrier.cache_reader(),
            shards,
            is_draining: AtomicBool::new(false),
            admission,
            carrier,
            address,
            metrics,
            cache_hits: lookup_counter(recorder, "hit"),
            cache_misses: lookup_counter(recorder, "miss"),
            has_lease: map.partitions().map(|partition| lease_gauge(recorder, partition)).collect(),
            map,
        })
    }

    /// Waits until another cell has taken the place of the proxy's, and returns that cell's map.
    pub async fn replaced(&self) -> PartitionMap {
        self.carrier.router().replaced().await.map()
    }

    /// Stops reporting a lack of leases on the partitions that the cell of `successor` does not have.
    ///
    /// A gauge cannot be removed, and one that stayed at 0 would fire an alert until a restart.
    pub(crate) fn retire_gauges(&self, successor: &PartitionMap) {
        for gauge in self.has_lease.iter().skip(successor.partitions().len()) {
            gauge.set(1.0);
        }
    }

    /// How many partitions the proxy holds a lease on. No lease counts once the proxy is draining.
    pub fn leases(&self) -> usize {
        if self.is_draining.load(SeqCst) {
            return 0;
        }
        let (state, now) = self.carrier.lock_now();
        let is_held =
            |&partition: &PartitionId| now < state.links.cache.lease(partition).cache_deadline;
        self.map.partitions().filter(is_held).count()
    }

    /// Whether the proxy holds a lease on every partition.
    pub fn has_every_lease(&self) -> bool {
        self.leases() == self.map.partitions().len()
    }

    /// Runs `step` on one shard, and then starts whatever the step has asked for.
    pub(super) fn update<T>(
        &self,
        shard: ShardId,
        step: impl FnOnce(&mut Clients, Time) -> T,
    ) -> T {
        let (result, has_news) = self
            .shards
            .update(shard, |clients, now| (step(clients, now), clients.has_news_for_links()));
        if has_news {
            let CarrierState { links, handler, .. } = &mut *self.carrier.lock();
            handler.take_news(links, shard);
        }
        result
    }
}

fn lookup_counter(recorder: &dyn Recorder, result: &'static str) -> Counter {
    let help = "Reads that the proxy's cache could and could not answer.";
    let labels = [Label::new("result", result)];
    Metrics::counter(recorder, "rimlock_proxy_cache_lookups_total", help, &labels)
}

fn lease_gauge(recorder: &dyn Recorder, partition: PartitionId) -> Gauge {
    let help = "Whether the proxy holds a lease on the partition.";
    let labels = [Label::new("partition", partition.to_string())];
    Metrics::gauge(recorder, "rimlock_proxy_has_lease", help, &labels)
}

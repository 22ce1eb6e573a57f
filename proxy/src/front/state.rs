//! The parts of a proxy that has found its cell, and its metrics.

use std::sync::Arc;

use metrics::{Counter, Gauge, Label, Recorder};
use rimlock_carrier::{Carrier, CarrierState, Contact, Profile, Router};
use rimlock_grantor::Metrics;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Endpoint, PartitionId, lease, time::Time};
use rimlock_server::{Access, Admission};
use rimlock_transport::Env;

use crate::{Settings, clients::Clients};

/// A proxy that has found its cell, without its sockets. A simulation supplies those itself.
pub struct Front {
    pub(super) carrier: Arc<Carrier<Clients>>,
    pub(super) access: Access<Clients>,
    #[expect(dead_code)]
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
        let clients = Clients::new(map.clone(), settings, metrics.clone(), env.fork_rng());
        let profile = Profile {
            lease: Some(lease::proxy_lease(settings.leases.max)),
            cache_bytes: settings.cache_bytes,
            proxy_address: Some(address.clone()),
        };
        let router = Router::found_at(env, &contact.endpoints, map.clone(), &contact.masters);
        let carrier = Carrier::new(Arc::new(router), profile, clients);
        Arc::new(Self {
            access: Access::new(carrier.clone()),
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
        self.with_state(|state, now| {
            if state.handler.is_draining() {
                return 0;
            }
            let is_held = |&partition: &PartitionId| now < state.links.cache.deadline(partition);
            self.map.partitions().filter(is_held).count()
        })
    }

    /// Whether the proxy holds a lease on every partition.
    pub fn has_every_lease(&self) -> bool {
        self.leases() == self.map.partitions().len()
    }

    /// Runs `step` under the carrier's lock, with a time that was read after the lock was taken.
    pub(super) fn with_state<T>(
        &self,
        step: impl FnOnce(&mut CarrierState<Clients>, Time) -> T,
    ) -> T {
        let (mut state, now) = self.carrier.lock_now();
        step(&mut state, now)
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

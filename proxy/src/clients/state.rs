//! What one shard of a proxy keeps about its clients, and about each partition on their behalf.

use std::{collections::BTreeSet, time::Duration};

use rand::rngs::StdRng;
use rimlock_carrier::HeldLease;
use rimlock_grantor::{Grantor, Metrics, PartitionClock, PartitionTime, RequestedLeases, Shard};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CarrierId, PartitionId, Tenure, time::Time};

use super::withheld::WithheldAcks;
use crate::{Settings, bindings::Bindings};

/// What the proxy keeps about a client, beyond what any grantor keeps.
pub(crate) struct Client {
    /// The length of the client's whole lease, if that is not the default, which stretches.
    pub(super) requested: Option<Duration>,
    /// Whether the client may cache anything in its present tenure.
    pub(super) may_cache: bool,
    /// When the client's next KeepAlive should have been read. The client is forgotten once both
    /// this time and its last grant have passed.
    pub(super) expected_by: PartitionTime,
}

/// What the shard keeps about one partition.
pub(super) struct PartitionState {
    /// The proxy's own lease, as of the last renewal whose notices this shard has taken.
    pub lease: HeldLease,
    pub bindings: Bindings,
    pub withheld: WithheldAcks,
    /// The clients that got a short grant here, or none. They are renewed again as soon as the
    /// proxy's own lease has been.
    pub short_granted: BTreeSet<Tenure>,
    /// Whether the proxy has asked for a renewal that lets it report its overdue sessions.
    pub has_asked_to_report: bool,
}

/// How many clients one shard has, or several together.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    pub clients: usize,
    pub requested: RequestedLeases,
}

/// One shard of a proxy's clients.
pub(crate) struct Clients {
    pub grantor: Grantor<Client>,
    /// The state for each partition, by its number.
    pub(super) partitions: Vec<PartitionState>,
    /// The partitions whose master has something to be told without delay.
    pub(super) to_hurry: BTreeSet<PartitionId>,
    /// The lease of a client that asks for none, as it is stretched now.
    pub(super) default_lease: Duration,
    pub(super) requested: RequestedLeases,
    /// Whether the proxy is stopping, and so sends its clients elsewhere.
    pub(super) is_draining: bool,
    pub(super) map: PartitionMap,
    pub(super) settings: Settings,
    pub(super) metrics: Metrics,
    /// The clock on which clients count as silent. It waits while the proxy is behind.
    pub(super) clock: PartitionClock,
    /// When to check whether each client has gone silent. A renewal does not move an entry, which
    /// is put off only when it comes due.
    pub(super) silence_checks: BTreeSet<(PartitionTime, CarrierId)>,
}

impl Clients {
    /// A shard's state before any client has come. Tenures are drawn from `rng`.
    pub fn new(
        shard: Shard,
        map: PartitionMap,
        settings: Settings,
        metrics: Metrics,
        rng: StdRng,
    ) -> Self {
        let new_partition = |_| PartitionState {
            lease: HeldLease::default(),
            bindings: Bindings::new(),
            withheld: WithheldAcks::default(),
            short_granted: BTreeSet::new(),
            has_asked_to_report: false,
        };
        let mut clock = PartitionClock::new(Time::ZERO, PartitionTime::default());
        clock.run_until(Time::ZERO, Time::NEVER);
        Self {
            grantor: Grantor::new(shard, rng, metrics.clone()),
            partitions: map.partitions().map(new_partition).collect(),
            to_hurry: BTreeSet::new(),
            default_lease: settings.leases.default,
            requested: RequestedLeases::default(),
            is_draining: false,
            map,
            settings,
            metrics,
            clock,
            silence_checks: BTreeSet::new(),
        }
    }

    pub fn bindings(&mut self, partition: PartitionId) -> &mut Bindings {
        &mut self.partitions[partition.index()].bindings
    }

    /// The partitions whose bindings have a call to send.
    pub fn partitions_with_calls(&self) -> impl Iterator<Item = PartitionId> {
        self.map.partitions().filter(|it| self.partitions[it.index()].bindings.has_calls())
    }

    /// Whether the shard has something for the proxy's links: a partition to hurry, or a key that
    /// is no longer watched.
    pub fn has_news_for_links(&self) -> bool {
        !self.to_hurry.is_empty() || self.grantor.has_unwatched()
    }

    /// Takes the partitions to whose masters a KeepAlive should be sent soon.
    pub fn take_to_hurry(&mut self) -> BTreeSet<PartitionId> {
        std::mem::take(&mut self.to_hurry)
    }

    pub fn census(&self) -> Census {
        Census { clients: self.grantor.carriers().len(), requested: self.requested }
    }

    /// Takes the number of clients in the other shards, and the default lease that suits them all.
    pub fn set_load(&mut self, clients_elsewhere: usize, default_lease: Duration) {
        self.grantor.carriers_elsewhere = clients_elsewhere;
        self.default_lease = default_lease;
    }

    /// The length of the client's whole lease.
    pub(super) fn lease_of(&self, client: &Client) -> Duration {
        client.requested.unwrap_or(self.default_lease)
    }
}

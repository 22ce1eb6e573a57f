//! What a proxy keeps about its clients, and about each partition on their behalf.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use rand::rngs::StdRng;
use rimlock_carrier::Urgency;
use rimlock_grantor::{Grantor, Metrics};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CarrierId, PartitionId, Tenure, time::Time};
use rimlock_transport::Signal;

use super::withheld::WithheldAcks;
use crate::{Settings, bindings::Bindings};

/// What the proxy keeps about a client, beyond what any grantor keeps.
pub(crate) struct Client {
    /// The length of the client's whole lease.
    pub(super) lease: Duration,
    /// When the client's next KeepAlive should have come. The client is forgotten once both this
    /// time and its last grant have passed.
    pub(super) expected_by: Time,
}

/// What the proxy keeps about one partition.
pub(super) struct PartitionState {
    pub bindings: Bindings,
    pub withheld: WithheldAcks,
    /// The clients that got a short grant here, or none. They are renewed again as soon as the
    /// proxy's own lease has been.
    pub short_granted: BTreeSet<Tenure>,
    /// How soon the proxy asked the master to answer its last KeepAlive.
    pub urgency: Urgency,
    /// Wakes the task that sends the calls which `bindings` has queued.
    pub calls_queued: Arc<Signal>,
}

/// All of a proxy's clients.
pub(crate) struct Clients {
    pub grantor: Grantor<Client>,
    /// The state for each partition, by its number.
    pub(super) partitions: Vec<PartitionState>,
    pub(super) is_draining: bool,
    pub(super) map: PartitionMap,
    pub(super) settings: Settings,
    pub(super) metrics: Metrics,
    /// When to check whether each client has gone silent. A renewal does not move an entry, which
    /// is put off only when it comes due.
    pub(super) silence_checks: BTreeSet<(Time, CarrierId)>,
}

impl Clients {
    /// A proxy's state before any client has come. Tenures are drawn from `rng`.
    pub fn new(map: PartitionMap, settings: Settings, metrics: Metrics, rng: StdRng) -> Self {
        let new_partition = |_| PartitionState {
            bindings: Bindings::new(),
            withheld: WithheldAcks::default(),
            short_granted: BTreeSet::new(),
            urgency: Urgency::WhenDue,
            calls_queued: Arc::default(),
        };
        Self {
            grantor: Grantor::new(rng, metrics.clone()),
            partitions: map.partitions().map(new_partition).collect(),
            is_draining: false,
            map,
            settings,
            metrics,
            silence_checks: BTreeSet::new(),
        }
    }

    /// Whether the proxy is stopping, and so sends its clients elsewhere.
    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    pub fn bindings(&mut self, partition: PartitionId) -> &mut Bindings {
        &mut self.partitions[partition.index()].bindings
    }

    /// The signal that is raised when the bindings of `partition` have a call to send.
    pub fn calls_queued(&self, partition: PartitionId) -> Arc<Signal> {
        self.partitions[partition.index()].calls_queued.clone()
    }
}

//! The gauges of one partition. Only its master reports them, so that a sum over all servers counts
//! each thing once.

use metrics::{Gauge, Label, Recorder};
use rimlock_grantor::Metrics;

use crate::{reign::Reign, state::State};

pub(crate) struct PartitionGauges {
    nodes: Gauge,
    bytes: Gauge,
    fill_ratio: Gauge,
    holders: Gauge,
    waiters: Gauge,
    sessions: Gauge,
    lease: Gauge,
}

impl PartitionGauges {
    pub fn new(recorder: &dyn Recorder, labels: &[Label], metrics: &Metrics) -> Self {
        let gauge = |name, help| Metrics::gauge(recorder, name, help, labels);
        Self {
            nodes: gauge("rimlock_nodes", "Files and directories, on the partition's master."),
            bytes: gauge(
                "rimlock_stored_bytes",
                "Bytes of names and contents, on the partition's master.",
            ),
            fill_ratio: gauge(
                "rimlock_partition_fill_ratio",
                "The share of the partition's memory limit that is in use, on its master.",
            ),
            holders: gauge(
                "rimlock_locks_held",
                "Handles that hold a lock, on the partition's master.",
            ),
            waiters: gauge(
                "rimlock_lock_waiters",
                "Handles that wait for a lock, on the partition's master.",
            ),
            sessions: metrics.sessions.clone(),
            lease: metrics.lease.clone(),
        }
    }

    pub fn update(&self, reign: &Reign, state: &State) {
        let totals = state.totals();
        self.nodes.set(totals.nodes as f64);
        self.bytes.set(totals.bytes as f64);
        self.fill_ratio.set(reign.fill_ratio(state));
        self.holders.set(totals.holders as f64);
        self.waiters.set(totals.waiters as f64);
        self.sessions.set(reign.session_count(state) as f64);
        self.lease.set(reign.default_lease());
    }

    /// Sets every gauge to 0, for a server that is not the partition's master.
    pub fn clear(&self) {
        let Self { nodes, bytes, fill_ratio, holders, waiters, sessions, lease } = self;
        for gauge in [nodes, bytes, fill_ratio, holders, waiters, sessions, lease] {
            gauge.set(0.0);
        }
    }
}

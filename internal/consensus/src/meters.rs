//! The metrics of Raft and the disk, each registered once on the server's own recorder.

use metrics::{
    Counter, Gauge, Histogram, NoopRecorder, Recorder, counter, describe_counter, describe_gauge,
    describe_histogram, gauge, histogram, with_local_recorder,
};
use rimlock_proto::PartitionId;

use crate::config::Config;

pub(crate) struct DiskMeters {
    pub sync_duration: Histogram,
    pub bytes: Gauge,
}

pub(crate) struct ReplicaMeters {
    pub has_master: Gauge,
    pub is_master: Gauge,
    pub master_changes: Counter,
    pub lag: Gauge,
}

impl DiskMeters {
    pub fn new(config: &Config) -> Self {
        with_local_recorder(recorder(config), || {
            describe_histogram!(
                "rimlock_disk_sync_duration_seconds",
                "Time to write and sync one group of changes."
            );
            describe_gauge!("rimlock_disk_bytes", "Size of the database and the ledger.");
            Self {
                sync_duration: histogram!("rimlock_disk_sync_duration_seconds"),
                bytes: gauge!("rimlock_disk_bytes"),
            }
        })
    }
}

impl ReplicaMeters {
    pub fn new(config: &Config, partition: PartitionId) -> Self {
        let labels = [("partition", partition.to_string())];
        with_local_recorder(recorder(config), || {
            describe_gauge!("rimlock_raft_has_master", "1 while this replica has a live master.");
            describe_gauge!("rimlock_raft_is_master", "1 while this replica serves as master.");
            describe_counter!(
                "rimlock_raft_master_changes_total",
                "Reigns that this replica has learnt of."
            );
            describe_gauge!(
                "rimlock_raft_replica_lag_entries",
                "Committed entries that this replica has yet to apply."
            );
            Self {
                has_master: gauge!("rimlock_raft_has_master", &labels),
                is_master: gauge!("rimlock_raft_is_master", &labels),
                master_changes: counter!("rimlock_raft_master_changes_total", &labels),
                lag: gauge!("rimlock_raft_replica_lag_entries", &labels),
            }
        })
    }
}

fn recorder(config: &Config) -> &dyn Recorder {
    match &config.recorder {
        Some(recorder) => recorder.as_ref(),
        None => &NoopRecorder,
    }
}

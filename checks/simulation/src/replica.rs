//! One server's replica of a partition, and the checkpoint that survives the server's crash.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use rimlock_consensus::Machine;
use rimlock_master::Replicas;
use rimlock_proto::Epoch;

use crate::process::Process;

pub(crate) type Records = BTreeMap<Vec<u8>, Bytes>;

pub(crate) struct Replica {
    pub process: Arc<Process>,
    pub host: Arc<Replicas>,
    pub machine: Arc<dyn Machine>,
    pub applied: usize,
    /// The epoch in which this replica believes that it is the master.
    pub leader_epoch: Option<Epoch>,
    /// The last checkpoint, which survives a crash.
    pub disk: Checkpoint,
}

#[derive(Clone, Default)]
pub(crate) struct Checkpoint {
    pub records: Records,
    /// How many entries the records cover.
    pub applied: usize,
}

impl Replica {
    pub fn write_checkpoint(&mut self) {
        store(&mut self.disk.records, self.machine.take_changes());
        self.disk.applied = self.applied;
    }
}

/// Applies a machine's changes to `records`. A change without a value removes its record.
pub(crate) fn store(
    records: &mut Records,
    changes: impl IntoIterator<Item = (Vec<u8>, Option<Bytes>)>,
) {
    for (key, value) in changes {
        match value {
            Some(value) => records.insert(key, value),
            None => records.remove(&key),
        };
    }
}

//! What a master keeps in memory about one carrier's lease, inside the grantor's record of it.

use std::time::Duration;

use rimlock_grantor::PartitionTime;

/// Only `Leases` alters this record. It lasts from one tenure of the carrier to the next.
pub(super) struct LeaseRecord {
    /// When the carrier expires. This is partition time, so an outage puts it off. The grantor's
    /// own deadline, which bounds a writer's wait, is real time.
    pub ends: PartitionTime,
    /// The lease that the carrier asked for. Without one it has the default, which stretches.
    pub requested: Option<Duration>,
    /// The longest lease in the carrier's `Enrol`, while that command is on its way into the log.
    pub enrolling: Option<Duration>,
    /// Whether the `Attach` of a direct client's session is on its way into the log.
    pub attaching: bool,
    /// Whether the carrier's `Expire` is on its way into the log. Nothing is granted after that.
    pub expiring: bool,
}

impl LeaseRecord {
    pub fn ending_at(ends: PartitionTime) -> Self {
        Self { ends, requested: None, enrolling: None, attaching: false, expiring: false }
    }
}

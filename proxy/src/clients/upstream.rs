//! What the proxy's decisions need of its links to the masters.

use rimlock_carrier::Links;
use rimlock_partition_map::Key;
use rimlock_proto::{PartitionId, time::Time};

/// The proxy's links to the masters. A test supplies its own, so that it can set the leases.
pub(crate) trait Upstream {
    /// When the proxy's own lease on `partition` ends.
    fn lease_end(&self, partition: PartitionId) -> Time;

    /// Has a KeepAlive sent to the master of `partition` soon.
    fn hurry(&mut self, partition: PartitionId);

    /// Subscribes to `key`, and returns whether the subscription is already in force.
    fn subscribe(&mut self, key: &Key) -> bool;

    /// Ends the subscription to `key`.
    fn unsubscribe(&mut self, key: &Key);
}

impl Upstream for Links {
    fn lease_end(&self, partition: PartitionId) -> Time {
        self.cache.deadline(partition)
    }

    fn hurry(&mut self, partition: PartitionId) {
        Links::hurry(self, partition);
    }

    fn subscribe(&mut self, key: &Key) -> bool {
        Links::subscribe(self, key)
    }

    fn unsubscribe(&mut self, key: &Key) {
        Links::unsubscribe(self, key);
    }
}

//! The partitions that one link covers.

use std::ops::Range;

use rimlock_proto::PartitionId;

/// The partitions that one link covers: one partition at a master, and all of them at a proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope(Range<u32>);

impl Scope {
    /// Creates the scope of the partitions with these numbers.
    pub fn new(partitions: Range<u32>) -> Self {
        assert!(!partitions.is_empty(), "a link covers at least one partition");
        Self(partitions)
    }

    /// The scope's first partition, whose number is also the link's.
    pub fn first(&self) -> PartitionId {
        PartitionId(self.0.start)
    }

    /// The scope's partitions, in order.
    pub fn partitions(&self) -> impl Iterator<Item = PartitionId> + use<> {
        self.0.clone().map(PartitionId)
    }

    pub(super) fn contains(&self, partition: PartitionId) -> bool {
        self.0.contains(&partition.0)
    }
}

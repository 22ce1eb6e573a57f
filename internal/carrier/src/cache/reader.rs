//! Serves hits to many threads at once, without the carrier's lock.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use rimlock_proto::{PartitionId, time::Time};

use super::{
    entry::{Entry, Hit},
    store::SharedMap,
};
use crate::Query;

/// A view of a cache that has [many readers](super::Readers::Many).
pub struct CacheReader {
    entries: SharedMap<Entry>,
    /// A copy of what the lease rule needs, for each partition.
    leases: Box<[SharedLease]>,
}

#[derive(Default)]
struct SharedLease {
    /// The cache deadline, in nanoseconds.
    deadline: AtomicU64,
    flushes: AtomicU64,
}

impl CacheReader {
    pub(super) fn new(entries: SharedMap<Entry>, partitions: usize) -> Arc<Self> {
        Arc::new(Self {
            entries,
            leases: (0..partitions).map(|_| SharedLease::default()).collect(),
        })
    }

    /// Takes a new deadline. Whatever must not be served under it has been removed by now, or has a
    /// lower count than `flushes`.
    pub(super) fn publish(&self, partition: PartitionId, flushes: u64, deadline: Time) {
        let lease = &self.leases[partition.index()];
        lease.flushes.store(flushes, SeqCst);
        lease.deadline.store((deadline - Time::ZERO).as_nanos() as u64, SeqCst);
    }

    /// Answers `query`, whose key is in `partition`, if the lease rule allows that.
    pub fn get(&self, now: Time, partition: PartitionId, query: &Query) -> Option<Hit> {
        // The deadline is read first. An entry that was read before it could be one that the same
        // renewal has dropped.
        let lease = &self.leases[partition.index()];
        if now >= Time::ZERO + Duration::from_nanos(lease.deadline.load(SeqCst)) {
            return None;
        }
        let flushes = lease.flushes.load(SeqCst);
        let entry = self.entries.get(&query.key).filter(|entry| entry.flushes == flushes)?;
        entry.answer(now, query)
    }
}

//! What a backup reads from the state, and how a restore builds a state from a backup.

use std::time::Duration;

use bytes::Bytes;
use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::v1::Acl;

use super::{
    data::State,
    dirty::RecordKey,
    meta::LeaseLimit,
    node::{NewNode, Node, share_acl},
};

/// What a backup keeps of a permanent node.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SavedNode {
    pub directory: bool,
    pub contents: Bytes,
    pub acl: Option<Acl>,
    /// Whether the contents are a leader's value: an exclusive holder of the lock wrote them.
    pub elected: bool,
    /// When the node was last changed, in milliseconds since 1970, or 0 if that is not known.
    pub changed_at_ms: u64,
    /// The principal of that change, or empty.
    pub changed_by: String,
}

impl Node {
    pub fn to_saved(&self) -> SavedNode {
        SavedNode {
            directory: self.directory,
            contents: self.contents.clone(),
            acl: self.acl.as_deref().cloned(),
            elected: self.elected,
            changed_at_ms: self.stamp.at_ms,
            changed_by: self.stamp.by.as_deref().unwrap_or_default().to_owned(),
        }
    }
}

impl State {
    /// The highest generation ever given in this partition.
    pub fn generation(&self) -> u64 {
        self.meta.generation
    }

    /// How long a lock's holder may go on after this partition has stopped. That includes the
    /// holders of the cell that this one was restored from, for as long as it waits for them.
    pub fn longest_lease(&self) -> Duration {
        let limit = self.lease_limit();
        // Below level 2 only the roster says anything about leases.
        let leases = self.carriers().map(|(_, entry)| entry.longest_lease);
        leases.fold(limit.longest_lease, Duration::max).max(limit.wait_left_at(self.time()))
    }

    /// The limit that has been logged, or that a restore has set.
    pub fn lease_limit(&self) -> LeaseLimit {
        self.meta.lease_limit
    }

    /// The limit never falls, since another server or an earlier master may have a longer lease.
    pub(super) fn raise_lease_limit(&mut self, wanted: LeaseLimit) {
        let limit = &mut self.meta.lease_limit;
        limit.longest_lease = limit.longest_lease.max(wanted.longest_lease);
        limit.locks_from = limit.locks_from.max(wanted.locks_from);
        self.dirty.insert(RecordKey::Meta);
    }

    /// Prepares a new state for a backup's nodes, which will all start at `generation`. The
    /// partition will grant no lock for the `old_lease` of the cell that was saved.
    pub fn begin_restore(&mut self, generation: u64, old_lease: Duration) {
        self.meta.generation = generation;
        let locks_from = (!old_lease.is_zero()).then(|| PartitionTime::default() + old_lease);
        self.raise_lease_limit(LeaseLimit { locks_from, ..LeaseLimit::default() });
    }

    /// Puts a directory's body here, for [`restore_node`](Self::restore_node) to fill.
    pub fn restore_body(&mut self, path: &Path, acl: Option<&Acl>) {
        self.directories.entry(path.clone()).or_default().acl = share_acl(acl);
        self.dirty.insert(RecordKey::Body(path.clone()));
    }

    /// Puts a permanent node in its directory, whose body must have been restored.
    pub fn restore_node(&mut self, path: &Path, saved: &SavedNode) {
        let new = NewNode {
            directory: saved.directory,
            ephemeral: false,
            acl: share_acl(saved.acl.as_ref()),
            contents: &saved.contents,
        };
        let stamp = self.stamper.stamp(saved.changed_at_ms, &saved.changed_by);
        let mut node = Node::new(self.meta.generation, new, stamp);
        node.elected = saved.elected;
        self.put_node(path, node);
    }
}

//! The part of the state that a backup keeps, and a state that starts from one.

use std::time::Duration;

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{time::from_ms, v1::Acl};

use super::{Dirty, Node, State, node::share_acl};
use crate::log::LeaseLimit;

impl State {
    /// The highest generation ever given here.
    pub fn generation(&self) -> u64 {
        self.meta.generation
    }

    /// How long a lock's holder may go on after this partition has stopped. That includes the
    /// holders of the cell that this one was restored from, for as long as it waits for them.
    pub fn longest_lease(&self) -> Duration {
        // Below level 2 only the roster says anything about leases.
        let leases = self.carriers.values().map(|carrier| carrier.longest_lease_ms);
        let longest = from_ms(leases.fold(self.meta.longest_lease_ms, u32::max));
        longest.max(PartitionTime(self.meta.locks_from) - self.time())
    }

    /// The limit that has been logged, or that a restore has set.
    pub fn lease_limit(&self) -> LeaseLimit {
        LeaseLimit {
            longest_lease_ms: self.meta.longest_lease_ms,
            locks_from: self.meta.locks_from,
        }
    }

    /// The limit never falls, since another server or an earlier master may have a longer one.
    pub fn raise_lease_limit(&mut self, limit: &LeaseLimit) {
        self.meta.longest_lease_ms = self.meta.longest_lease_ms.max(limit.longest_lease_ms);
        self.meta.locks_from = self.meta.locks_from.max(limit.locks_from);
        self.dirty.insert(Dirty::Meta);
    }

    /// Puts a directory's body here, for [`restore_node`](Self::restore_node) to fill.
    pub fn restore_body(&mut self, path: &Path, acl: Option<&Acl>) {
        self.directories.entry(path.clone()).or_default().acl = share_acl(acl);
        self.dirty.insert(Dirty::Body(path.clone()));
    }

    /// Puts a permanent node in its directory, with all its generations at the present one.
    pub fn restore_node(
        &mut self,
        path: &Path,
        directory: bool,
        contents: &[u8],
        acl: Option<&Acl>,
        elected: bool,
    ) {
        let mut node = Node::new(self.meta.generation, directory, false, share_acl(acl));
        node.set_contents(contents);
        node.elected = elected;
        self.insert_node(path, node);
    }

    /// Makes `generation` the highest ever given.
    pub fn restamp(&mut self, generation: u64) {
        self.meta.generation = generation;
        self.dirty.insert(Dirty::Meta);
    }
}

//! What a backup holds.

use std::{collections::BTreeMap, fmt, time::Duration};

use bytes::Bytes;
use rimlock_partition_map::Path;
use rimlock_proto::CellId;

use crate::state::SavedNode;

/// A cell's permanent nodes with their ACL names. The nodes of each partition are as they were at
/// one moment, but that moment differs from partition to partition.
#[derive(Clone, PartialEq)]
pub struct Backup {
    pub(super) cell: CellId,
    pub(super) name: String,
    /// The highest generation that any partition had given.
    pub(super) generation: u64,
    /// A backup of format 1 does not record the longest lease.
    pub(super) longest_lease: Option<Duration>,
    /// The nodes form a tree: `/` is among them, and so is the directory above each other node.
    pub(super) nodes: BTreeMap<Path, SavedNode>,
}

impl Backup {
    /// The cell that was saved.
    pub fn cell(&self) -> CellId {
        self.cell
    }

    /// The name of the cell that was saved.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How long a lock's holder may go on after the saved cell has stopped. A backup of format 1
    /// does not say.
    pub fn longest_lease(&self) -> Option<Duration> {
        self.longest_lease
    }

    /// How many files and directories the backup has, `/` included.
    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    /// The nodes in order of their paths, each with its contents if it is a file, and with whether
    /// it has a read ACL.
    pub fn iter(&self) -> impl Iterator<Item = (&Path, Option<&Bytes>, bool)> {
        self.nodes.iter().map(|(path, node)| {
            let has_read_acl = node.acl.as_ref().is_some_and(|acl| !acl.read.is_empty());
            (path, (!node.directory).then_some(&node.contents), has_read_acl)
        })
    }

    /// The size of all files' contents.
    pub fn bytes(&self) -> usize {
        self.nodes.values().map(|node| node.contents.len()).sum()
    }
}

/// Contents may be secret, so they are never shown.
impl fmt::Debug for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup")
            .field("cell", &self.cell)
            .field("nodes", &self.nodes())
            .finish_non_exhaustive()
    }
}

//! What a watch of a tree reports.

use bytes::Bytes;

use crate::Stat;

/// What has happened to one node of a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TreeChangeKind {
    /// The node is new to the watch.
    Added,
    /// The file was written or its [leader has gone](Stat::leader_gone), or the node has become
    /// readable or unreadable.
    Changed,
    /// The node was deleted. What was under it has been reported as removed before it.
    Removed,
}

/// One change that a [`TreeWatch`](super::TreeWatch) reports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TreeChange {
    /// What happened.
    pub kind: TreeChangeKind,
    /// The node's path in the cell.
    pub path: String,
    /// The node's metadata, unless it was removed.
    pub stat: Option<Stat>,
    /// The contents, if the node is a file that the caller may read.
    pub contents: Option<Bytes>,
    /// Whether the caller may not read the file, or list the directory. Changes under such a
    /// directory are reported once it can be listed again.
    pub is_denied: bool,
}

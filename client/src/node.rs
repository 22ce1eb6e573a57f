//! The values that reads return. A node is a file or a directory.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use rimlock_carrier::Detail;
use rimlock_proto::{PartitionId, v1};

use crate::{Error, Mode, Result, Sequencer};

/// A later time than this is taken for unknown, since RFC 3339 cannot write it.
const YEAR_10000_MS: u64 = 253_402_300_800_000;

/// Whether a node is a file or a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// The node has contents, and no children.
    File,
    /// The node can have children, and has no contents.
    Directory,
}

/// The metadata of a file or a directory.
///
/// For one path, the instance and the three generations never repeat or fall, even if the node is
/// deleted and created again. They need not start at 1 or rise by 1, and they stay below 2^53.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// Whether the node is a file or a directory.
    pub kind: Kind,
    /// Whether the node is deleted when no session has it open.
    pub ephemeral: bool,
    /// The length of the contents, in bytes.
    pub size: u64,
    /// The number of the partition that holds the node.
    pub partition: u32,
    /// A number that tells this node from earlier nodes of the same name.
    pub instance: u64,
    /// A number that rises with each write of the contents.
    pub content_generation: u64,
    /// A number that rises each time the node's lock goes from free to held.
    pub lock_generation: u64,
    /// A number that rises with each change of the node's ACL names.
    pub acl_generation: u64,
    /// The XXH3-64 hash of the contents.
    pub checksum: u64,
    /// The names of the ACLs that say who may use the node.
    pub acl: Acl,
    /// The mode in which the node's lock is held, or `None` if nobody holds it.
    pub lock: Option<Mode>,
    /// How many requests have found the lock taken during this lock generation, waiters included.
    pub conflicts: u64,
    /// Whether the lock's present exclusive holder wrote the contents.
    pub written_by_holder: bool,
    /// Whether an exclusive holder of the lock, present or past, wrote the contents. See
    /// [`leader_gone`](Self::leader_gone).
    pub elected: bool,
    /// When the node was last created, written or given ACL names, by its master's clock. A clock
    /// can be wrong, so order changes by their generations. It is `None` for a change that was made
    /// at feature level 1.
    pub changed_at: Option<SystemTime>,
    /// The principal that made that change. It is `None` too in a cell without TLS.
    pub changed_by: Option<String>,
}

impl Stat {
    pub(crate) fn from_wire(stat: &v1::Stat, partition: PartitionId) -> Self {
        let acl = stat.acl.clone().unwrap_or_default();
        Self {
            kind: if stat.directory { Kind::Directory } else { Kind::File },
            ephemeral: stat.ephemeral,
            size: stat.size,
            partition: partition.0,
            instance: stat.instance,
            content_generation: stat.content_generation,
            lock_generation: stat.lock_generation,
            acl_generation: stat.acl_generation,
            checksum: stat.checksum,
            acl: Acl { read: acl.read, write: acl.write, change: acl.change },
            lock: stat.lock().mode(),
            conflicts: stat.conflicts,
            written_by_holder: stat.written_by_holder,
            elected: stat.elected,
            changed_at: (1..YEAR_10000_MS)
                .contains(&stat.changed_at_ms)
                .then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(stat.changed_at_ms)),
            changed_by: (!stat.changed_by.is_empty()).then(|| stat.changed_by.clone()),
        }
    }

    /// The metadata in the reply to a change that leaves a node behind.
    pub(crate) fn from_change(reply: &v1::ChangeReply) -> Result<Self> {
        match &reply.stat {
            Some(stat) => Ok(Self::from_wire(stat, PartitionId(reply.partition))),
            None => Err(Error::OutcomeUnknown("the answer lacks the node's metadata".into())),
        }
    }

    /// Returns whether the node is a directory.
    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Returns whether the contents were left by a leader that has gone. That is so if an exclusive
    /// holder of the lock wrote them, and no longer holds the lock.
    pub fn leader_gone(&self) -> bool {
        self.elected && !self.written_by_holder
    }

    pub(crate) fn is_held_by(&self, sequencer: &Sequencer) -> bool {
        self.lock == Some(sequencer.mode()) && self.lock_generation == sequencer.generation()
    }
}

/// A node's ACL names. Each is the name of a file under `/acl` that lists principals, or is empty
/// if the node has no such ACL.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Acl {
    /// The ACL for reading the node. With no name, anyone may read.
    pub read: String,
    /// The ACL for writing and locking the node. With no name, anyone may.
    pub write: String,
    /// The ACL for changing these names. With no name, whoever may both read and write may.
    pub change: String,
}

/// A file's contents and metadata, both from the same moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct File {
    /// The file's contents.
    pub contents: Bytes,
    /// The file's metadata.
    pub stat: Stat,
}

/// One child of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The child's name within the directory, without the directory's path.
    pub name: String,
    /// The child's metadata.
    pub stat: Stat,
    /// The child's contents, if it is a file, they were asked for, and the caller may read them.
    pub contents: Option<Bytes>,
}

/// Some of a directory's children, all as they were at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The children, in byte order of their names.
    pub entries: Vec<Entry>,
    /// The name to pass to [`ListOptions::after`](crate::ListOptions::after) for the next page, or
    /// `None` if this page is the last.
    pub next: Option<String>,
}

impl Page {
    pub(crate) fn from_wire(page: &v1::ReadDirReply, detail: Detail) -> Self {
        let entry = |child: &v1::Child| {
            let stat = Stat::from_wire(child.stat.as_ref()?, PartitionId(page.partition));
            let has_contents = detail == Detail::Contents && !stat.is_directory() && !child.denied;
            let contents = has_contents.then(|| child.contents.clone());
            Some(Entry { name: child.name.clone(), stat, contents })
        };
        let next =
            if page.more { page.children.last().map(|child| child.name.clone()) } else { None };
        Self { entries: page.children.iter().filter_map(entry).collect(), next }
    }
}

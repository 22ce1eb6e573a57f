//! What reads return.

use bytes::Bytes;
use rimlock_proto::{Mode, PartitionId, Sequencer, v1};

/// A file or a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// It has contents.
    File,
    /// It has children.
    Directory,
}

/// A node's metadata.
///
/// The four numbers of a path never repeat or fall, even if it is deleted and created again. They
/// need not start at 1, and they stay below 2^53.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// File or directory.
    pub kind: Kind,
    /// Whether it goes when no session has it open.
    pub ephemeral: bool,
    /// The length of its contents.
    pub size: u64,
    /// The partition that holds it.
    pub partition: u32,
    /// Tells this node from earlier ones of the same name.
    pub instance: u64,
    /// Rises with each write.
    pub content_generation: u64,
    /// Rises each time its lock goes from free to held.
    pub lock_generation: u64,
    /// Rises with each change of its ACL names.
    pub acl_generation: u64,
    /// XXH3-64 of its contents.
    pub checksum: u64,
    /// Its ACL names.
    pub acl: Acl,
    /// How its lock is held, if it is.
    pub lock: Option<Mode>,
    /// Requests that have found the lock taken during this lock generation. Waiters count.
    pub conflicts: u64,
    /// Whether the lock's present exclusive holder wrote the contents.
    pub written_by_holder: bool,
    /// Whether any exclusive holder, present or past, wrote them. Without `written_by_holder`, they
    /// are then the value of a leader that has gone.
    pub elected: bool,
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
        }
    }

    /// Whether it is a directory.
    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether the contents are the value of a leader that has gone: an exclusive holder wrote
    /// them, and no longer holds the lock.
    pub fn leader_gone(&self) -> bool {
        self.elected && !self.written_by_holder
    }

    pub(crate) fn upholds(&self, sequencer: &Sequencer) -> bool {
        self.lock == Some(sequencer.mode()) && self.lock_generation == sequencer.generation()
    }
}

/// Names of files under `/acl`. An empty name means any principal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Acl {
    /// Who may read.
    pub read: String,
    /// Who may write and lock.
    pub write: String,
    /// Who may change these names.
    pub change: String,
}

/// A file as it was at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct File {
    /// Its bytes.
    pub contents: Bytes,
    /// Its metadata.
    pub stat: Stat,
}

/// One child of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its name within the directory.
    pub name: String,
    /// Its metadata.
    pub stat: Stat,
    /// A file's bytes, if they were asked for and the caller may read them.
    pub contents: Option<Bytes>,
}

/// Some of a directory's children as they were at one moment, in byte order of their names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The children.
    pub entries: Vec<Entry>,
    /// The name after which to read the next page, if there is one.
    pub next: Option<String>,
}

impl Page {
    pub(crate) fn from_wire(page: &v1::ReadDirReply, with_contents: bool) -> Self {
        let entry = |child: &v1::Child| {
            let stat = Stat::from_wire(child.stat.as_ref()?, PartitionId(page.partition));
            let contents = (with_contents && !stat.is_directory() && !child.denied)
                .then(|| child.contents.clone());
            Some(Entry { name: child.name.clone(), stat, contents })
        };
        let next = page.children.last().filter(|_| page.more).map(|child| child.name.clone());
        Self { entries: page.children.iter().filter_map(entry).collect(), next }
    }
}

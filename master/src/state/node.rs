//! Files and directories in memory.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use rimlock_proto::v1::{Acl, AclChange, ChangeReply, LockMode, Stat};
use xxhash_rust::xxh3::xxh3_64;

use super::{dirty::DirtyMark, handle::ChangeId, lock::Lock, stamps::Stamp};

/// A directory's body. The directory's entry is a [`Node`] in its parent's partition.
#[derive(Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct Directory {
    /// The ACL names that new children inherit.
    pub acl: Option<Arc<Acl>>,
    /// The children by name. The entry of `/` is a child of `/` itself, named "".
    pub children: BTreeMap<Box<str>, Node>,
    /// How many children have an unfinished intent. The listing waits until none has.
    pub intents: usize,
    /// How many children are ephemeral directories. A new master looks for directories to sweep
    /// only in the bodies that have some.
    pub(super) ephemeral_directories: usize,
}

/// A file, or a directory's entry. The fields mean what those of [`Stat`] do.
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct Node {
    pub directory: bool,
    pub ephemeral: bool,
    pub(super) instance: u64,
    pub(super) written_by_holder: bool,
    pub elected: bool,
    pub(super) content_generation: u64,
    pub(super) lock_generation: u64,
    pub(super) acl_generation: u64,
    pub(super) checksum: u64,
    pub contents: Bytes,
    /// The ACL names, or `None` if all three are empty. Nodes that inherited them share one copy.
    pub acl: Option<Arc<Acl>>,
    pub(super) stamp: Stamp,
    pub(super) dirty_mark: DirtyMark,
    pub(super) activity: Option<Box<Activity>>,
}

/// The parts of a node that most nodes lack. Keeping them apart keeps an idle node small.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Activity {
    pub lock: Lock,
    /// The number of handles on the node. Only an ephemeral node counts them.
    pub open_handles: usize,
    pub intent: Option<Box<Intent>>,
}

/// A change to a directory that has yet to reach the directory's body.
#[derive(Debug, PartialEq)]
pub(crate) struct Intent {
    /// The version at which the change applied.
    pub number: u64,
    pub kind: IntentKind,
    /// The change whose answer is stored when the intent is finished, if it has a session.
    pub(super) change: Option<ChangeId>,
    /// The answer to the change, unless the body refuses.
    pub(super) reply: ChangeReply,
}

/// What an intent asks of the directory's body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum IntentKind {
    /// Create the body if it is missing, and give it the entry's ACL names.
    Put,
    /// Delete the body, unless it has children.
    Delete,
}

/// A node that is about to be created.
#[derive(Default)]
pub(super) struct NewNode<'a> {
    pub directory: bool,
    pub ephemeral: bool,
    pub acl: Option<Arc<Acl>>,
    pub contents: &'a [u8],
}

impl Node {
    /// A node whose four generations are all `generation`.
    pub(super) fn new(generation: u64, new: NewNode<'_>, stamp: Stamp) -> Self {
        let mut node = Self {
            directory: new.directory,
            ephemeral: new.ephemeral,
            instance: generation,
            written_by_holder: false,
            elected: false,
            content_generation: generation,
            lock_generation: generation,
            acl_generation: generation,
            checksum: 0,
            contents: Bytes::new(),
            acl: new.acl,
            stamp,
            dirty_mark: DirtyMark::default(),
            activity: None,
        };
        node.set_contents(new.contents);
        node
    }

    pub(super) fn set_contents(&mut self, contents: &[u8]) {
        // Decoded bytes share the buffer of their whole entry, which the node must not keep alive.
        self.contents = Bytes::copy_from_slice(contents);
        self.checksum = xxh3_64(contents);
    }

    pub(super) fn activity_mut(&mut self) -> &mut Activity {
        self.activity.get_or_insert_default()
    }

    /// Frees the memory of an activity that is over.
    pub(super) fn drop_idle_activity(&mut self) {
        if !self.is_in_use() && self.intent().is_none() {
            self.activity = None;
        }
    }

    /// The node's lock. A lock that is not in use may be `None`.
    pub fn lock(&self) -> Option<&Lock> {
        self.activity.as_ref().map(|activity| &activity.lock)
    }

    pub(super) fn lock_mut(&mut self) -> &mut Lock {
        &mut self.activity_mut().lock
    }

    pub fn intent(&self) -> Option<&Intent> {
        self.activity.as_ref()?.intent.as_deref()
    }

    /// Whether the node's lock is in use, or a handle keeps the node alive.
    fn is_in_use(&self) -> bool {
        let activity = self.activity.as_ref();
        activity.is_some_and(|activity| activity.open_handles > 0 || activity.lock.is_in_use())
    }

    /// Whether the node is ephemeral, and neither a handle nor its lock keeps it alive.
    pub(super) fn is_abandoned(&self) -> bool {
        self.ephemeral && !self.is_in_use()
    }

    /// Whether the node is an ephemeral directory that is to be deleted once it has no children.
    pub fn is_sweepable(&self) -> bool {
        self.directory && self.is_abandoned()
    }

    pub fn stat(&self) -> Stat {
        let mode = self.lock().and_then(|lock| lock.mode);
        Stat {
            directory: self.directory,
            ephemeral: self.ephemeral,
            size: self.contents.len() as u64,
            instance: self.instance,
            content_generation: self.content_generation,
            lock_generation: self.lock_generation,
            acl_generation: self.acl_generation,
            checksum: self.checksum,
            acl: self.acl.as_deref().cloned(),
            lock: mode.map_or(LockMode::Unspecified, LockMode::of).into(),
            conflicts: self.lock().map_or(0, |lock| lock.conflicts),
            written_by_holder: self.written_by_holder,
            elected: self.elected,
            changed_at_ms: self.stamp.at_ms,
            changed_by: self.stamp.by.as_deref().unwrap_or_default().to_owned(),
        }
    }
}

/// Turns ACL names into the form that nodes share, in which `None` stands for three empty names.
pub(super) fn share_acl(acl: Option<&Acl>) -> Option<Arc<Acl>> {
    acl.filter(|&acl| *acl != Acl::default()).cloned().map(Arc::new)
}

/// The names of `old`, with those that `change` sets replaced.
pub(super) fn changed_acl(old: Option<&Arc<Acl>>, change: Option<&AclChange>) -> Option<Arc<Acl>> {
    let Some(change) = change.filter(|&change| *change != AclChange::default()) else {
        return old.cloned();
    };
    let old = old.map(|acl| Acl::clone(acl)).unwrap_or_default();
    share_acl(Some(&Acl {
        read: change.read.clone().unwrap_or(old.read),
        write: change.write.clone().unwrap_or(old.write),
        change: change.change.clone().unwrap_or(old.change),
    }))
}

//! Files and directories in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use rimlock_grantor::PartitionTime;
use rimlock_proto::{
    HandleId, JoinNumber, Mode,
    v1::{Acl, AclChange, LockMode, Stat},
};
use xxhash_rust::xxh3::xxh3_64;

use super::Listed;
use crate::log::IntentRecord;

/// Names one handle in one partition.
pub(crate) type HandleRef = (JoinNumber, HandleId);

/// A directory's body. Its entry is a [`Node`] in its parent's partition.
#[derive(Default)]
pub(crate) struct Directory {
    /// What new children inherit.
    pub acl: Option<Arc<Acl>>,
    /// The entry of `/` is its own child, named "".
    pub children: BTreeMap<Box<str>, Node>,
    /// Children with an unfinished intent. The listing waits for them.
    pub intents: usize,
    pub(super) ephemeral_directories: usize,
}

/// A file, or a directory's entry.
pub(crate) struct Node {
    pub directory: bool,
    pub ephemeral: bool,
    pub instance: u64,
    pub(super) written_by_holder: bool,
    pub elected: bool,
    pub(super) content_generation: u64,
    pub(super) lock_generation: u64,
    pub(super) acl_generation: u64,
    pub(super) checksum: u64,
    pub contents: Bytes,
    pub acl: Option<Arc<Acl>>,
    pub(super) listed: Listed,
    /// Most nodes have none, and are the smaller for it.
    pub(super) activity: Option<Box<Activity>>,
}

#[derive(Default)]
pub(crate) struct Activity {
    /// Set while there are holders.
    pub mode: Option<Mode>,
    pub holders: BTreeSet<HandleRef>,
    /// In order of arrival.
    pub waiters: BTreeMap<u64, (HandleRef, Mode)>,
    pub conflicts: u64,
    pub lock_delay_until: Option<PartitionTime>,
    /// Handles on an ephemeral node.
    pub openers: usize,
    pub intent: Option<Box<IntentRecord>>,
}

impl Activity {
    pub fn is_lock_in_use(&self) -> bool {
        !self.holders.is_empty() || !self.waiters.is_empty() || self.lock_delay_until.is_some()
    }

    /// Whether nobody holds the lock, and its lock-delay runs.
    pub(super) fn is_only_delayed(&self) -> bool {
        self.holders.is_empty() && self.lock_delay_until.is_some()
    }

    /// Whether a request in `mode` conflicts with no holder and no lock-delay.
    pub(super) fn admits(&self, mode: Mode) -> bool {
        self.lock_delay_until.is_none()
            && self.mode.is_none_or(|held| (held, mode) == (Mode::Shared, Mode::Shared))
    }
}

impl Node {
    pub(super) fn new(
        generation: u64,
        directory: bool,
        ephemeral: bool,
        acl: Option<Arc<Acl>>,
    ) -> Self {
        Self {
            directory,
            ephemeral,
            instance: generation,
            written_by_holder: false,
            elected: false,
            content_generation: generation,
            lock_generation: generation,
            acl_generation: generation,
            checksum: xxh3_64(&[]),
            contents: Bytes::new(),
            acl,
            listed: Listed::default(),
            activity: None,
        }
    }

    pub(super) fn set_contents(&mut self, contents: &[u8]) {
        // A copy, since decoded bytes share the buffer of their whole entry.
        (self.contents, self.checksum) = (Bytes::copy_from_slice(contents), xxh3_64(contents));
    }

    pub fn activity(&self) -> Option<&Activity> {
        self.activity.as_deref()
    }

    pub(super) fn activity_mut(&mut self) -> &mut Activity {
        self.activity.get_or_insert_default()
    }

    /// Frees the memory of an activity that is over.
    pub(super) fn tidy(&mut self) {
        self.activity.take_if(|a| !a.is_lock_in_use() && a.openers == 0 && a.intent.is_none());
    }

    pub fn intent(&self) -> Option<&IntentRecord> {
        self.activity()?.intent.as_deref()
    }

    /// Whether it is ephemeral and nothing keeps it but, for a directory, its children.
    pub(super) fn is_abandoned(&self) -> bool {
        self.ephemeral && self.activity().is_none_or(|a| a.openers == 0 && !a.is_lock_in_use())
    }

    pub fn is_sweepable(&self) -> bool {
        self.directory && self.is_abandoned()
    }

    pub fn stat(&self) -> Stat {
        let mode = self.activity().and_then(|activity| activity.mode);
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
            lock: mode.map_or(0, |mode| LockMode::of(mode).into()),
            conflicts: self.activity().map_or(0, |activity| activity.conflicts),
            written_by_holder: self.written_by_holder,
            elected: self.elected,
        }
    }
}

/// None stands for three empty names.
pub(super) fn share_acl(acl: Option<&Acl>) -> Option<Arc<Acl>> {
    acl.filter(|&acl| *acl != Acl::default()).cloned().map(Arc::new)
}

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

//! The options of calls. Each type starts from its defaults, and has a method for each option.

use std::time::Duration;

use bytes::Bytes;
use rimlock_proto::v1;

use crate::{Mode, Sequencer};

/// Whether a call may create its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Create {
    /// The node must exist, or the call fails with [`Error::NotFound`](crate::Error::NotFound).
    Never,
    /// The node is created if it does not exist.
    IfMissing,
    /// The node is created. If it exists, the call fails with
    /// [`Error::Exists`](crate::Error::Exists).
    Must,
}

impl Create {
    pub(crate) fn to_wire(self) -> i32 {
        i32::from(match self {
            Self::Never => v1::Create::Never,
            Self::IfMissing => v1::Create::IfMissing,
            Self::Must => v1::Create::Must,
        })
    }
}

/// The options of [`Client::put_with`](crate::Client::put_with).
#[derive(Clone, Debug)]
#[must_use]
pub struct PutOptions {
    pub(crate) create: Create,
    pub(crate) parents: bool,
    pub(crate) if_generation: Option<u64>,
    pub(crate) sequencer: Option<Sequencer>,
}

impl Default for PutOptions {
    fn default() -> Self {
        Self { create: Create::IfMissing, parents: true, if_generation: None, sequencer: None }
    }
}

impl PutOptions {
    /// Returns the defaults: the write has no condition, and creates the file and its parents if
    /// they are missing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether the file may or must be created. The default is [`Create::IfMissing`].
    pub fn create(self, create: Create) -> Self {
        Self { create, ..self }
    }

    /// Sets whether missing parents are created with the file, as they are by default.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// Writes only if the file still has this
    /// [content generation](crate::Stat::content_generation). Otherwise the call fails with
    /// [`Error::WrongGeneration`](crate::Error::WrongGeneration).
    pub fn if_generation(self, generation: u64) -> Self {
        Self { if_generation: Some(generation), ..self }
    }

    /// Writes only while the hold that `sequencer` names still stands. Otherwise the call fails
    /// with [`Error::StaleSequencer`](crate::Error::StaleSequencer).
    pub fn sequencer(self, sequencer: Sequencer) -> Self {
        Self { sequencer: Some(sequencer), ..self }
    }
}

/// The options of [`Client::delete_with`](crate::Client::delete_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DeleteOptions {
    pub(crate) if_generation: Option<u64>,
    pub(crate) sequencer: Option<Sequencer>,
}

impl DeleteOptions {
    /// Returns the defaults: the deletion has no condition.
    pub fn new() -> Self {
        Self::default()
    }

    /// Deletes only if the node still has this
    /// [content generation](crate::Stat::content_generation). Otherwise the call fails with
    /// [`Error::WrongGeneration`](crate::Error::WrongGeneration).
    pub fn if_generation(self, generation: u64) -> Self {
        Self { if_generation: Some(generation), ..self }
    }

    /// Deletes only while the hold that `sequencer` names still stands. Otherwise the call fails
    /// with [`Error::StaleSequencer`](crate::Error::StaleSequencer).
    ///
    /// The sequencer of the node's own exclusive lock lets the call delete the node although it is
    /// locked. Nobody can then lock a later node at that path until the holder has let go.
    pub fn sequencer(self, sequencer: Sequencer) -> Self {
        Self { sequencer: Some(sequencer), ..self }
    }
}

/// The options of [`Client::read_dir`](crate::Client::read_dir).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ListOptions {
    pub(crate) after: String,
    pub(crate) contents: bool,
}

impl ListOptions {
    /// Returns the defaults: the first page is read, without the contents of its files.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts the page with the first child whose name sorts after `name`.
    pub fn after(self, name: impl Into<String>) -> Self {
        Self { after: name.into(), ..self }
    }

    /// Sets whether the page includes the contents of its files.
    pub fn contents(self, contents: bool) -> Self {
        Self { contents, ..self }
    }
}

/// New ACL names for a node, to pass to [`Client::set_acl`](crate::Client::set_acl) or
/// [`OpenOptions::acl`].
///
/// Each name is that of a file under `/acl`, which must exist, or `""` for no ACL. A name that is
/// not set stays as it is, and a new node inherits it from its parent.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct AclChange {
    pub(crate) names: v1::AclChange,
    pub(crate) this_node_only: bool,
}

impl AclChange {
    /// Returns a change that sets no name.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the ACL for reading the node. With `""`, anyone may read.
    pub fn read(mut self, name: impl Into<String>) -> Self {
        self.names.read = Some(name.into());
        self
    }

    /// Sets the ACL for writing and locking the node. With `""`, anyone may.
    pub fn write(mut self, name: impl Into<String>) -> Self {
        self.names.write = Some(name.into());
        self
    }

    /// Sets the ACL for changing these names. With `""`, whoever may both read and write may.
    pub fn change(mut self, name: impl Into<String>) -> Self {
        self.names.change = Some(name.into());
        self
    }

    /// Sets whether a directory's descendants change with it, as they do by default. See
    /// [`Client::set_acl`](crate::Client::set_acl).
    pub fn recursive(self, recursive: bool) -> Self {
        Self { this_node_only: !recursive, ..self }
    }
}

/// The options of [`Client::open`](crate::Client::open).
#[derive(Clone, Debug)]
#[must_use]
pub struct OpenOptions {
    pub(crate) create: Create,
    pub(crate) parents: bool,
    pub(crate) directory: bool,
    pub(crate) ephemeral: bool,
    pub(crate) contents: Bytes,
    pub(crate) acl: AclChange,
    pub(crate) lock_delay: Option<Duration>,
    pub(crate) read_only: bool,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            create: Create::Never,
            parents: true,
            directory: false,
            ephemeral: false,
            contents: Bytes::new(),
            acl: AclChange::new(),
            lock_delay: None,
            read_only: false,
        }
    }
}

impl OpenOptions {
    /// Returns the defaults: the node must exist, the handle may change and lock it, and the
    /// lock-delay is 5 s.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether the node may or must be created. The default is [`Create::Never`].
    pub fn create(self, create: Create) -> Self {
        Self { create, ..self }
    }

    /// Sets whether missing parents are created with the node, as they are by default.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// Sets whether the node must be a directory. A new node is then created as one.
    pub fn directory(self, directory: bool) -> Self {
        Self { directory, ..self }
    }

    /// Sets whether a new node is ephemeral. The cell deletes an ephemeral node when no session has
    /// it open and, if it is a directory, it has no children.
    pub fn ephemeral(self, ephemeral: bool) -> Self {
        Self { ephemeral, ..self }
    }

    /// Sets the contents that a new file starts with. A file that exists keeps its own.
    pub fn contents(self, contents: impl AsRef<[u8]>) -> Self {
        Self { contents: Bytes::copy_from_slice(contents.as_ref()), ..self }
    }

    /// Sets the ACL names of a new node, in place of those that it would inherit from its parent.
    pub fn acl(self, acl: AclChange) -> Self {
        Self { acl, ..self }
    }

    /// Sets the lock-delay, from 0 to 60 s. The default is 5 s.
    ///
    /// If the session is lost while it holds the lock, nobody gets the lock for this long. That
    /// gives the lost holder's last requests time to arrive before the next holder starts.
    pub fn lock_delay(self, delay: Duration) -> Self {
        Self { lock_delay: Some(delay), ..self }
    }

    /// Sets whether the handle is barred from locking and changing the node.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }
}

/// The options of [`Client::lock_with`](crate::Client::lock_with).
#[derive(Clone, Debug)]
#[must_use]
pub struct LockOptions {
    pub(crate) mode: Mode,
    pub(crate) wait: bool,
    pub(crate) create: bool,
    pub(crate) lock_delay: Option<Duration>,
}

impl Default for LockOptions {
    fn default() -> Self {
        Self { mode: Mode::Exclusive, wait: true, create: true, lock_delay: None }
    }
}

impl LockOptions {
    /// Returns the defaults: the call waits for an exclusive lock, with a lock-delay of 5 s.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether the lock is taken in exclusive mode, as it is by default, or in shared mode.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Sets whether the call waits for a lock that is taken, as it does by default, or fails with
    /// [`Error::Busy`](crate::Error::Busy).
    pub fn wait(self, wait: bool) -> Self {
        Self { wait, ..self }
    }

    /// Sets whether a missing node is created as a file, as it is by default. Otherwise the call
    /// fails with [`Error::NotFound`](crate::Error::NotFound), also if the node is deleted while
    /// the call waits.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Sets the lock-delay, from 0 to 60 s. The default is 5 s.
    ///
    /// If the session is lost while it holds the lock, nobody gets the lock for this long. That
    /// gives the lost holder's last requests time to arrive before the next holder starts.
    pub fn lock_delay(self, delay: Duration) -> Self {
        Self { lock_delay: Some(delay), ..self }
    }
}

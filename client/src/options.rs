//! The options of calls.

use std::time::Duration;

use bytes::Bytes;
use rimlock_proto::{Mode, Sequencer, v1};

/// Whether a call may create its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Create {
    /// The node must exist.
    Never,
    /// It is created unless it exists.
    IfMissing,
    /// It must not exist.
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

/// Options of [`Client::put_with`](crate::Client::put_with).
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
    /// Writes whatever is there, creating the file and its parents if they are missing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the file may or must be created.
    pub fn create(self, create: Create) -> Self {
        Self { create, ..self }
    }

    /// Whether missing parents are created with the file.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// Writes only over this content generation.
    pub fn if_generation(self, generation: u64) -> Self {
        Self { if_generation: Some(generation), ..self }
    }

    /// Writes only if `sequencer` is valid.
    pub fn sequencer(self, sequencer: Sequencer) -> Self {
        Self { sequencer: Some(sequencer), ..self }
    }
}

/// Options of [`Client::delete_with`](crate::Client::delete_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DeleteOptions {
    pub(crate) if_generation: Option<u64>,
    pub(crate) sequencer: Option<Sequencer>,
}

impl DeleteOptions {
    /// No conditions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Deletes only this content generation.
    pub fn if_generation(self, generation: u64) -> Self {
        Self { if_generation: Some(generation), ..self }
    }

    /// Deletes only if `sequencer` is valid.
    pub fn sequencer(self, sequencer: Sequencer) -> Self {
        Self { sequencer: Some(sequencer), ..self }
    }
}

/// Options of [`Client::read_dir`](crate::Client::read_dir).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ListOptions {
    pub(crate) after: String,
    pub(crate) contents: bool,
}

impl ListOptions {
    /// The first page, without contents.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts after this name.
    pub fn after(self, name: impl Into<String>) -> Self {
        Self { after: name.into(), ..self }
    }

    /// Whether the files' contents come too.
    pub fn contents(self, contents: bool) -> Self {
        Self { contents, ..self }
    }
}

/// New ACL names. Those not given stay as they are, or are inherited. Each is the name of a file
/// under `/acl`, which must exist, or "" for no name.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct AclChange {
    pub(crate) names: v1::AclChange,
    pub(crate) this_node_only: bool,
}

impl AclChange {
    /// Changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Who may read. With no name, anyone may.
    pub fn read(mut self, name: impl Into<String>) -> Self {
        self.names.read = Some(name.into());
        self
    }

    /// Who may write and lock. With no name, anyone may.
    pub fn write(mut self, name: impl Into<String>) -> Self {
        self.names.write = Some(name.into());
        self
    }

    /// Who may change the names. With no name, whoever may both read and write.
    pub fn change(mut self, name: impl Into<String>) -> Self {
        self.names.change = Some(name.into());
        self
    }

    /// Whether a directory's descendants change with it, as they do by default. See
    /// [`Client::set_acl`](crate::Client::set_acl).
    pub fn recursive(self, recursive: bool) -> Self {
        Self { this_node_only: !recursive, ..self }
    }
}

/// Options of [`Client::open`](crate::Client::open).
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
    /// Opens an existing node, with every right and a lock-delay of 5 s.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the node may or must be created.
    pub fn create(self, create: Create) -> Self {
        Self { create, ..self }
    }

    /// Whether missing parents are created with the node, as they are by default.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// Whether the node must be a directory, and is created as one.
    pub fn directory(self, directory: bool) -> Self {
        Self { directory, ..self }
    }

    /// Whether a new node goes when no session has it open. A directory must also be empty.
    pub fn ephemeral(self, ephemeral: bool) -> Self {
        Self { ephemeral, ..self }
    }

    /// The contents of a new file.
    pub fn contents(self, contents: impl AsRef<[u8]>) -> Self {
        Self { contents: Bytes::copy_from_slice(contents.as_ref()), ..self }
    }

    /// The ACL names of a new node, in place of its parent's.
    pub fn acl(self, acl: AclChange) -> Self {
        Self { acl, ..self }
    }

    /// How long the lock stays unavailable if the session is lost while holding it: 0 to 60 s.
    pub fn lock_delay(self, delay: Duration) -> Self {
        Self { lock_delay: Some(delay), ..self }
    }

    /// Whether the handle is barred from locking and changing the node.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }
}

/// Options of [`Client::lock_with`](crate::Client::lock_with).
#[derive(Clone, Debug)]
#[must_use]
pub struct LockOptions {
    pub(crate) mode: Mode,
    pub(crate) wait: bool,
    pub(crate) lock_delay: Option<Duration>,
}

impl Default for LockOptions {
    fn default() -> Self {
        Self { mode: Mode::Exclusive, wait: true, lock_delay: None }
    }
}

impl LockOptions {
    /// Waits for an exclusive lock with a lock-delay of 5 s.
    pub fn new() -> Self {
        Self::default()
    }

    /// Exclusive or shared.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Whether to wait for the lock, or fail with [`Error::Busy`](crate::Error::Busy).
    pub fn wait(self, wait: bool) -> Self {
        Self { wait, ..self }
    }

    /// How long the lock stays unavailable if the session is lost while holding it: 0 to 60 s.
    pub fn lock_delay(self, delay: Duration) -> Self {
        Self { lock_delay: Some(delay), ..self }
    }
}

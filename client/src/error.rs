//! The errors of calls, and how the failures of the wire map to them.

use rimlock_partition_map::{InvalidPath, Path};
use rimlock_proto::{Code, Failure};
use rimlock_types::InvalidSequencer;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Match on the variant to decide what to do. The text in it is for people, and
/// may change.
///
/// The library has already retried the call through any fail-over. After every error except
/// [`OutcomeUnknown`](Self::OutcomeUnknown), the change did not happen and never will.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument is malformed or too large, so the same call would fail again.
    #[error("{0}")]
    Invalid(String),
    /// The node, or the directory that should hold it, does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The call had to create the node, but the node already exists.
    #[error("{0}")]
    Exists(String),
    /// The directory cannot be deleted, because it has children.
    #[error("{0}")]
    NotEmpty(String),
    /// The file does not have the content generation that the call required. Read the file again.
    #[error("{0}")]
    WrongGeneration(String),
    /// The hold that the sequencer names has ended. Stop the work that its lock protected.
    #[error("{0}")]
    StaleSequencer(String),
    /// The node is a file where a directory is needed, or a directory where a file is needed.
    #[error("{0}")]
    WrongKind(String),
    /// The lock is held by another, or is in lock-delay. Wait for the lock, or try again later.
    #[error("{0}")]
    Busy(String),
    /// The handle is closed or poisoned, or its node was deleted. Open the node again.
    #[error("{0}")]
    InvalidHandle(String),
    /// The caller's role or the node's ACL does not allow the call, or the handle is read-only.
    #[error("{0}")]
    Denied(String),
    /// A documented limit has been reached, such as the number of watches or the size of a
    /// partition. The text names the limit.
    #[error("{0}")]
    Limit(String),
    /// The cell could not be reached in time. Nothing has changed, so it is safe to call again.
    #[error("{0}")]
    Unavailable(String),
    /// The library gave up on a change that may have happened, or may yet happen. Read the node to
    /// find out.
    #[error("{0}")]
    OutcomeUnknown(String),
    /// The session is lost, with its locks and ephemeral nodes. Start a new session with
    /// [`Client::reconnect`](crate::Client::reconnect).
    #[error("{0}")]
    Expired(String),
    /// [`Client::close`](crate::Client::close) was called.
    #[error("the client is closed")]
    Closed,
}

impl Error {
    /// This is not a `From` impl, since that would put the wire's type into the public API.
    pub(crate) fn from_failure(failure: Failure) -> Self {
        let variant = match failure.code() {
            Code::Invalid | Code::WrongCell => Self::Invalid,
            Code::NotFound => Self::NotFound,
            Code::Exists => Self::Exists,
            Code::NotEmpty => Self::NotEmpty,
            Code::WrongGeneration => Self::WrongGeneration,
            Code::StaleSequencer => Self::StaleSequencer,
            Code::WrongKind => Self::WrongKind,
            Code::Busy => Self::Busy,
            Code::InvalidHandle => Self::InvalidHandle,
            Code::Denied => Self::Denied,
            Code::Limit => Self::Limit,
            Code::Unavailable
            | Code::NotMaster
            | Code::WrongPartition
            | Code::NotJoined
            | Code::SessionLost
            | Code::CheckIn
            | Code::GoElsewhere => Self::Unavailable,
            Code::Interrupted | Code::Waiting | Code::Superseded | Code::Unspecified => {
                Self::OutcomeUnknown
            }
        };
        variant(failure.message)
    }

    pub(crate) fn invalid_path(error: InvalidPath) -> Self {
        Self::Invalid(error.to_string())
    }

    pub(crate) fn not_found(path: &Path) -> Self {
        Self::NotFound(format!("{path} does not exist"))
    }

    pub(crate) fn not_a_directory(path: &Path) -> Self {
        Self::WrongKind(format!("{path} is a file, not a directory"))
    }
}

impl From<InvalidSequencer> for Error {
    fn from(error: InvalidSequencer) -> Self {
        Self::Invalid(error.to_string())
    }
}

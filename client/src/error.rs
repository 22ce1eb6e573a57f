//! What can go wrong, and what to do about it.

use rimlock_partition_map::InvalidPath;
use rimlock_proto::{Code, Failure, InvalidEndpoint, InvalidSequencer};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The text says where and why, and is for people.
///
/// The library has already retried through fail-overs. After any error but
/// [`OutcomeUnknown`](Self::OutcomeUnknown), the change did not happen and never will.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument is malformed or too large. Fix it.
    #[error("{0}")]
    Invalid(String),
    /// The node, or the directory that should hold it, does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The node had to be new.
    #[error("{0}")]
    Exists(String),
    /// The directory has children. Delete them first.
    #[error("{0}")]
    NotEmpty(String),
    /// The file has changed. Read it again.
    #[error("{0}")]
    WrongGeneration(String),
    /// The sequencer's lock was lost or released. Stop acting on it.
    #[error("{0}")]
    StaleSequencer(String),
    /// A file is where a directory is needed, or the reverse.
    #[error("{0}")]
    WrongKind(String),
    /// The lock is held or in lock-delay. Wait for it, or try later.
    #[error("{0}")]
    Busy(String),
    /// The handle is closed or poisoned, or its node was deleted. Open the node again.
    #[error("{0}")]
    InvalidHandle(String),
    /// The caller or the handle lacks the right.
    #[error("{0}")]
    Denied(String),
    /// A documented limit was reached. Let go of something.
    #[error("{0}")]
    Limit(String),
    /// The cell could not be reached in time. It is safe to call again.
    #[error("{0}")]
    Unavailable(String),
    /// The change may have happened, or may yet. Read the node to find out.
    #[error("{0}")]
    OutcomeUnknown(String),
    /// The session is lost, with its locks and ephemeral nodes. Start a new one with
    /// [`Client::reconnect`](crate::Client::reconnect).
    #[error("{0}")]
    Expired(String),
    /// [`Client::close`](crate::Client::close) was called.
    #[error("the client is closed")]
    Closed,
}

impl Error {
    /// Not `From`, which would put the wire's type into the public API.
    pub(crate) fn of(failure: Failure) -> Self {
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

    pub(crate) fn of_path(error: InvalidPath) -> Self {
        Self::Invalid(error.to_string())
    }

    pub(crate) fn of_endpoint(error: InvalidEndpoint) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<InvalidSequencer> for Error {
    fn from(error: InvalidSequencer) -> Self {
        Self::Invalid(error.to_string())
    }
}

//! The errors for a data directory that cannot be opened, and for bytes that make no sense.

use std::{
    io,
    path::{Path, PathBuf},
};

use rimlock_proto::Level;

/// Why a server cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another server has the directory open.
    #[error("the data directory {} is in use by another server", path.display())]
    InUse {
        /// The data directory.
        path: PathBuf,
    },
    /// A later release wrote the directory.
    #[error(
        "the data directory {} has format {format}, and this release reads only up to format {}",
        path.display(),
        Level::CURRENT
    )]
    NewerFormat {
        /// The data directory.
        path: PathBuf,
        /// The format that the directory has.
        format: u32,
    },
    /// The directory has lost or changed something that was synced.
    #[error("the data directory {} is damaged, so this server must not vote: {why}", path.display())]
    Damaged {
        /// The data directory.
        path: PathBuf,
        /// What is wrong with the directory.
        why: String,
    },
    /// The operating system refused an operation on the directory.
    #[error("cannot use the data directory {}: {error}", path.display())]
    Io {
        /// The data directory.
        path: PathBuf,
        /// What the operating system said.
        error: io::Error,
    },
}

impl OpenError {
    /// Classifies an `error` from opening the directory at `path`. An error that the operating
    /// system did not raise comes from reading bytes that make no sense, and so means damage.
    pub(crate) fn new(path: &Path, error: io::Error) -> Self {
        let path = path.to_owned();
        match error.raw_os_error() {
            Some(_) => Self::Io { path, error },
            None => Self::Damaged { path, why: error.to_string() },
        }
    }
}

/// Returns the error for a stored value or a peer's message that no correct server would make.
pub(crate) fn malformed(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

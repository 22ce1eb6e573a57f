//! What a push or a pull reports: the differences that it mends, and what stands in its way.

use std::{fmt, io, path::PathBuf};

use crate::Error;

/// What is done to one file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    /// It is deleted.
    Delete,
    /// It is created.
    Create,
    /// The file's contents are replaced.
    Update,
}

/// One file or directory that differs from the tree.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Difference {
    /// Its path in the cell for a push, and its path within the folder for a pull.
    pub path: String,
    /// What makes it equal to the tree.
    pub action: Action,
    /// Whether it is a directory.
    pub is_directory: bool,
}

/// One file or directory that cannot be read or stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Problem {
    /// Its path, in the cell or on the local disk.
    pub path: String,
    /// The cause, for people.
    pub why: String,
    /// Whether the cause is one of the cell's ACLs.
    pub is_denied: bool,
}

impl Problem {
    pub(super) fn new(path: impl fmt::Display, why: impl fmt::Display) -> Self {
        Self { path: path.to_string(), why: why.to_string(), is_denied: false }
    }

    pub(super) fn denied(path: impl fmt::Display, why: impl fmt::Display) -> Self {
        Self { is_denied: true, ..Self::new(path, why) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.path, self.why)
    }
}

/// Why a tree could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TreeError {
    /// These files cannot be read or stored, so nothing has been changed.
    #[error("nothing was changed, because of these: {}", list(.0))]
    Problems(Vec<Problem>),
    /// A call to the cell has failed.
    #[error(transparent)]
    Cell(#[from] Error),
    /// A push has made some of its changes, and could not make the rest. Another push finishes it.
    #[error("stopped after {done} changes: {cause}")]
    Unfinished {
        /// How many files and directories have been changed.
        done: usize,
        /// What has stopped the push.
        cause: Error,
    },
    /// The local disk has refused.
    #[error("{}: {cause}", path.display())]
    Local {
        /// The local file or folder.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
}

impl TreeError {
    /// Fails with the `problems`, unless there are none.
    pub(super) fn check(mut problems: Vec<Problem>) -> Result<(), Self> {
        problems.sort();
        problems.dedup();
        if problems.is_empty() { Ok(()) } else { Err(Self::Problems(problems)) }
    }

    /// Returns a function that names `path` in an error of the operating system.
    pub(super) fn at(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Local { path: path.into(), cause }
    }
}

pub(super) fn list(problems: &[Problem]) -> String {
    Vec::from_iter(problems.iter().map(Problem::to_string)).join("; ")
}

//! The errors that several parts of the disk raise.

use std::io;

/// Converts an error of fjall's. An error of the operating system's is passed on as it is, since
/// [`OpenError::new`](crate::error::OpenError::new) takes every other kind for damage.
pub(crate) fn to_io(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        fjall::Error::Poisoned => {
            io::Error::other("the database could not flush or compact; the disk may be full")
        }
        other => io::Error::other(format!("the database reports {other:?}")),
    }
}

/// Returns the error for a database that ends at commit `last` although `synced` was synced.
pub(super) fn lost_commits(last: u64, synced: u64) -> io::Error {
    io::Error::other(format!("the database ends at commit {last}, but commit {synced} was synced"))
}

/// Returns the error for a call that the writer will never carry out, because it has stopped.
pub(super) fn closed() -> io::Error {
    io::Error::other("the disk has failed or is closed")
}

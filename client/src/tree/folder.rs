//! What the code for local folders shares: the names that it leaves alone, and a way to block.

use std::{fs, io, path::Path};

/// A file is written under a name that starts with this, and is then renamed.
pub(super) const STAGED_PREFIX: &str = ".rimlock-new-";
/// The name, or the end of the name, of the file in which a mirror lists what it has written.
pub(super) const MIRRORED_NAMES: &str = ".rimlock-mirror";
/// The end of the name of the file by which `rimlock watch` notes that its `--exec` is due.
const RELOAD_MARKER: &str = ".rimlock-reload";

/// Whether a file or directory of this name is no part of any tree.
///
/// Git runs programs that `.git` names, so whoever could write there from the cell could run any
/// program. Some file systems ignore case, so `.GIT` counts too.
pub(super) fn is_reserved(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name == ".git"
        || name.starts_with(STAGED_PREFIX)
        || [MIRRORED_NAMES, RELOAD_MARKER].iter().any(|end| name.ends_with(end))
}

/// The metadata of what is at `path`, which may be a link, or `None` if nothing is there.
pub(super) fn look_at(path: &Path) -> io::Result<Option<fs::Metadata>> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

/// Joins two paths within a tree, of which the first is empty for the tree's root.
pub(super) fn join(directory: &str, name: &str) -> String {
    if directory.is_empty() { name.to_owned() } else { format!("{directory}/{name}") }
}

/// Splits a path within a tree into its directory and its name.
pub(super) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// The directories above `path` within its tree, the nearest first and without the root.
pub(super) fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(slash, _)| &path[..slash])
}

/// Runs `work` on a thread that may block, so that the session's renewals go on.
pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(output) => output,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this future.
        Err(_) => std::future::pending().await,
    }
}

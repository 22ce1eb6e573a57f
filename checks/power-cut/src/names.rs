//! Rolls directories back, by comparing their entries with those that `recorder.c` saw at their
//! last syncs.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::{OsStr, OsString},
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rand::{RngExt, rngs::StdRng};

use crate::files::remove;

/// What a name in a directory stands for. A file keeps its inode through a rename. Renames of
/// directories are not followed, so a directory is known by its name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    File { inode: u64 },
    Directory { name: OsString },
}

/// The root, or a directory below it.
struct Directory {
    path: PathBuf,
    /// The folder in the record that has this directory's entries as they were at its last sync.
    synced: PathBuf,
}

impl Directory {
    fn root(root: &Path, record: &Path) -> Self {
        Self { path: root.to_owned(), synced: record.join("names/root") }
    }

    /// The child's folder in the record is named by its path, with `%` for each slash. This must
    /// match `open_synced_names` in `recorder.c`.
    fn child(&self, name: &OsStr) -> Self {
        let mut synced = self.synced.clone().into_os_string();
        synced.push("%");
        synced.push(name);
        Self { path: self.path.join(name), synced: synced.into() }
    }

    fn count_as_synced(&self) -> io::Result<()> {
        fs::create_dir(&self.synced)?;
        for (name, target) in list(&self.path)? {
            copy_name(&self.path, &self.synced, &name, &target)?;
            if let Target::Directory { .. } = target {
                self.child(&name).count_as_synced()?;
            }
        }
        Ok(())
    }

    /// Undoes a random choice of the unsynced changes to names, in this directory and below it.
    /// Returns how many names were changed.
    fn roll_back(&self, rng: &mut StdRng) -> io::Result<u64> {
        let present = list(&self.path)?;
        let synced = if self.synced.try_exists()? { list(&self.synced)? } else { BTreeMap::new() };
        // The choice is made for each target and not for each name, because a rename is atomic.
        let mut is_undone = BTreeMap::new();
        let mut changed = 0;
        for name in present.keys().chain(synced.keys()).collect::<BTreeSet<_>>() {
            let target = present.get(name).unwrap_or_else(|| &synced[name]);
            if present.get(name) != synced.get(name)
                && *is_undone.entry(target).or_insert_with(|| rng.random::<bool>())
            {
                remove(&self.path.join(name))?;
                if let Some(old) = synced.get(name) {
                    copy_name(&self.synced, &self.path, name, old)?;
                }
                changed += 1;
            }
        }
        for (name, target) in list(&self.path)? {
            if let Target::Directory { .. } = target {
                changed += self.child(&name).roll_back(rng)?;
            }
        }
        Ok(changed)
    }
}

/// Records the present entries of `root`, and of every directory below it, as synced.
pub(crate) fn count_as_synced(root: &Path, record: &Path) -> io::Result<()> {
    Directory::root(root, record).count_as_synced()
}

/// Rolls back `root` and every directory below it, and returns how many names were changed.
pub(crate) fn roll_back(root: &Path, record: &Path, rng: &mut StdRng) -> io::Result<u64> {
    Directory::root(root, record).roll_back(rng)
}

fn list(directory: &Path) -> io::Result<BTreeMap<OsString, Target>> {
    let mut targets = BTreeMap::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let metadata = entry.metadata()?;
        let target = if metadata.is_dir() {
            Target::Directory { name: entry.file_name() }
        } else {
            Target::File { inode: metadata.ino() }
        };
        targets.insert(entry.file_name(), target);
    }
    Ok(targets)
}

/// Creates `name` in the directory `to`: as a hard link for a file, or as an empty directory.
fn copy_name(from: &Path, to: &Path, name: &OsStr, target: &Target) -> io::Result<()> {
    match target {
        Target::File { .. } => fs::hard_link(from.join(name), to.join(name)),
        Target::Directory { .. } => fs::create_dir(to.join(name)),
    }
}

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

/// What a name stands for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    File { inode: u64 },
    Directory { name: OsString },
}

/// A directory below the root, and the folder in the record that has its synced entries.
struct Directory {
    path: PathBuf,
    synced: PathBuf,
}

impl Directory {
    fn root(root: &Path, record: &Path) -> Self {
        Self { path: root.to_owned(), synced: record.join("names/root") }
    }

    fn child(&self, name: &OsStr) -> Self {
        let mut synced = self.synced.clone().into_os_string();
        synced.push("%");
        synced.push(name);
        Self { path: self.path.join(name), synced: synced.into() }
    }

    fn count_as_synced(&self) -> io::Result<()> {
        fs::create_dir(&self.synced)?;
        for (name, node) in list(&self.path)? {
            copy_name(&self.path, &self.synced, &name, &node)?;
            if let Node::Directory { .. } = node {
                self.child(&name).count_as_synced()?;
            }
        }
        Ok(())
    }

    /// Returns how many names it changed, here and below.
    fn roll_back(&self, rng: &mut StdRng) -> io::Result<u64> {
        let present = list(&self.path)?;
        let synced = if self.synced.try_exists()? { list(&self.synced)? } else { BTreeMap::new() };
        // The choice is made for each node and not for each name, because a rename is atomic.
        let mut is_undone = BTreeMap::new();
        let mut changed = 0;
        for name in present.keys().chain(synced.keys()).collect::<BTreeSet<_>>() {
            let node = present.get(name).unwrap_or_else(|| &synced[name]);
            if present.get(name) != synced.get(name)
                && *is_undone.entry(node).or_insert_with(|| rng.random::<bool>())
            {
                crate::remove(&self.path.join(name))?;
                if let Some(old) = synced.get(name) {
                    copy_name(&self.synced, &self.path, name, old)?;
                }
                changed += 1;
            }
        }
        for (name, node) in list(&self.path)? {
            if let Node::Directory { .. } = node {
                changed += self.child(&name).roll_back(rng)?;
            }
        }
        Ok(changed)
    }
}

pub(crate) fn count_as_synced(root: &Path, record: &Path) -> io::Result<()> {
    Directory::root(root, record).count_as_synced()
}

/// Returns how many names it changed.
pub(crate) fn roll_back(root: &Path, record: &Path, rng: &mut StdRng) -> io::Result<u64> {
    Directory::root(root, record).roll_back(rng)
}

fn list(directory: &Path) -> io::Result<BTreeMap<OsString, Node>> {
    let mut nodes = BTreeMap::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let metadata = entry.metadata()?;
        let node = if metadata.is_dir() {
            Node::Directory { name: entry.file_name() }
        } else {
            Node::File { inode: metadata.ino() }
        };
        nodes.insert(entry.file_name(), node);
    }
    Ok(nodes)
}

fn copy_name(from: &Path, to: &Path, name: &OsStr, node: &Node) -> io::Result<()> {
    match node {
        Node::File { .. } => fs::hard_link(from.join(name), to.join(name)),
        Node::Directory { .. } => fs::create_dir(to.join(name)),
    }
}

//! A tree of files in memory, and the ways to fill one.

use std::{
    collections::BTreeMap,
    fmt, fs,
    io::{self, Read},
    path::{Path as LocalPath, PathBuf},
};

use bytes::Bytes;
use rimlock_carrier::Detail;
use rimlock_partition_map::Path;

use super::{
    folder::{ancestors, blocking, is_reserved, join},
    listing::{child, relative, walk},
    outcome::{Problem, TreeError},
};
use crate::{
    Client, Entry, Error, MAX_FILE_BYTES, Result,
    arguments::{file_contents, parse_path},
};

/// Files and directories in memory, by their paths within the tree, such as `nginx/site.conf`.
///
/// A tree remembers what it had to leave out when it was read. [`Push`](super::Push) and
/// [`Pull`](super::Pull) refuse such a tree, so a part is never taken for the whole.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Tree {
    /// Every directory above a node is here too, but for the root.
    pub(super) nodes: BTreeMap<String, Node>,
    pub(super) problems: Vec<Problem>,
}

/// One file or directory of a tree.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Node {
    /// A directory has no contents.
    pub contents: Option<Bytes>,
    /// Whether the cell lets only some principals read the node.
    pub is_restricted: bool,
}

impl Tree {
    /// Returns a tree with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads the local `folder`. Symbolic links below it are not followed: like anything else that
    /// a cell cannot hold, each becomes one of the tree's [`problems`](Self::problems).
    pub async fn from_folder(folder: impl Into<PathBuf>) -> Result<Self, TreeError> {
        let folder = folder.into();
        blocking(move || Self::read_folder(&folder)).await
    }

    /// Reads the directory at `path` and all that is under it. `progress` is told how many nodes
    /// have been read so far. What the caller may not read becomes one of the tree's
    /// [`problems`](Self::problems).
    ///
    /// As in a backup, an ephemeral node is left out unless a permanent one is under it. Pushing it
    /// back would make it permanent.
    pub async fn read(
        client: &Client,
        path: &str,
        mut progress: impl FnMut(usize),
    ) -> Result<Self> {
        let root = parse_path(path)?;
        let mut tree = None;
        let mut ephemeral_directories = Vec::new();
        let is_wanted = |directory: &Path| !is_reserved(directory.name());
        walk(client, &root, Detail::Contents, is_wanted, |directory, listing| {
            let tree = tree.get_or_insert_with(Self::new);
            match listing {
                Ok(listing) => {
                    for entry in listing.entries.into_values() {
                        let path = child(&directory, &entry.name)?;
                        if entry.stat.ephemeral && entry.stat.is_directory() {
                            ephemeral_directories.push(relative(&root, &path).to_owned());
                        }
                        tree.add_entry(&root, &path, entry);
                    }
                }
                Err(why) => tree.problems.push(Problem::denied(directory, why)),
            }
            progress(tree.nodes.len());
            Ok(())
        })
        .await?;
        let Some(mut tree) = tree else { return Err(client.why_no_directory(&root).await) };
        // A directory was read before those in it, so the deepest go first.
        for directory in ephemeral_directories.iter().rev() {
            let prefix = format!("{directory}/");
            let next = tree.nodes.range(prefix.clone()..).next();
            if next.is_none_or(|(path, _)| !path.starts_with(&prefix)) {
                tree.nodes.remove(directory);
            }
        }
        Ok(tree)
    }

    /// Adds the file at `path`, or with no `contents` a directory, and the directories above it. It
    /// replaces a file that is there. If it `is_restricted`, a new local copy is private to its owner.
    pub fn insert(
        &mut self,
        path: &str,
        contents: Option<&[u8]>,
        is_restricted: bool,
    ) -> Result<()> {
        let absolute = Path::root().join(path).map_err(Error::invalid_path)?;
        let contents = contents.map(|contents| file_contents(&absolute, contents)).transpose()?;
        let path = &absolute.as_str()[1..];
        if path.is_empty() || path.split('/').any(is_reserved) {
            return Ok(());
        }
        let is_file = |path| self.nodes.get(path).map(|node: &Node| node.contents.is_some());
        if is_file(path) == Some(contents.is_none())
            || ancestors(path).any(|it| is_file(it) == Some(true))
        {
            return Err(Error::WrongKind(format!(
                "{path} would make a file and a directory of one name"
            )));
        }
        for directory in ancestors(path) {
            let node = Node { contents: None, is_restricted: false };
            self.nodes.entry(directory.to_owned()).or_insert(node);
        }
        self.nodes.insert(path.to_owned(), Node { contents, is_restricted });
        Ok(())
    }

    /// Returns the contents of the file at `path`, if there is one.
    pub fn get(&self, path: &str) -> Option<&Bytes> {
        self.nodes.get(path)?.contents.as_ref()
    }

    /// Returns each path with its contents, which a directory lacks. A directory comes before what
    /// is in it.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, Option<&Bytes>)> {
        self.nodes.iter().map(|(path, node)| (path.as_str(), node.contents.as_ref()))
    }

    /// Returns what had to be left out when the tree was read.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    fn add_entry(&mut self, root: &Path, path: &Path, entry: Entry) {
        if is_reserved(&entry.name) || (entry.stat.ephemeral && !entry.stat.is_directory()) {
            return;
        }
        if entry.contents.is_none() && !entry.stat.is_directory() {
            let why = format!("only the principals in /acl/{} may read it", entry.stat.acl.read);
            return self.problems.push(Problem::denied(path, why));
        }
        let node =
            Node { contents: entry.contents, is_restricted: !entry.stat.acl.read.is_empty() };
        self.nodes.insert(relative(root, path).to_owned(), node);
    }

    fn read_folder(root: &LocalPath) -> Result<Self, TreeError> {
        let mut tree = Self::new();
        let mut unread = Vec::new();
        tree.read_directory(root, "", &mut unread).map_err(TreeError::at(root))?;
        while let Some(directory) = unread.pop() {
            let local = root.join(&directory);
            if let Err(error) = tree.read_directory(&local, &directory, &mut unread) {
                tree.problems.push(Problem::new(local.display(), error));
            }
        }
        Ok(tree)
    }

    /// Reads the folder `local`, which is `directory` in the tree. Its folders are left `unread`.
    fn read_directory(
        &mut self,
        local: &LocalPath,
        directory: &str,
        unread: &mut Vec<String>,
    ) -> io::Result<()> {
        for entry in fs::read_dir(local)? {
            let entry = entry?;
            let name = entry.file_name();
            let read = match name.to_str() {
                Some(name) if is_reserved(name) => continue,
                Some(name) => read_entry(&entry, name).map(|node| (join(directory, name), node)),
                None => Err(io::Error::other("its name is not UTF-8")),
            };
            match read {
                Ok((path, contents)) => {
                    if contents.is_none() {
                        unread.push(path.clone());
                    }
                    self.nodes.insert(path, Node { contents, is_restricted: false });
                }
                Err(why) => self.problems.push(Problem::new(entry.path().display(), why)),
            }
        }
        Ok(())
    }
}

/// Returns a file's contents, or `None` for a folder.
fn read_entry(entry: &fs::DirEntry, name: &str) -> io::Result<Option<Bytes>> {
    Path::root().child(name).map_err(|error| io::Error::other(error.reason()))?;
    let metadata = entry.metadata()?;
    if metadata.is_dir() {
        return Ok(None);
    } else if metadata.is_symlink() {
        return Err(io::Error::other("it is a symbolic link"));
    } else if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    // Reading one byte more than a file holds shows that the file is too large.
    let most = MAX_FILE_BYTES as u64 + 1;
    let mut contents = Vec::with_capacity(metadata.len().min(most) as usize);
    fs::File::open(entry.path())?.take(most).read_to_end(&mut contents)?;
    if contents.len() > MAX_FILE_BYTES {
        let size = metadata.len();
        return Err(io::Error::other(format!(
            "it has {size} bytes, and a file holds at most 256 KiB"
        )));
    }
    Ok(Some(contents.into()))
}

/// Contents may be secret, so they are never shown.
impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tree")
            .field("paths", &self.nodes.keys())
            .field("problems", &self.problems)
            .finish()
    }
}

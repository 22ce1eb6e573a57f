//! What DNS needs to know of a file or a directory.

use std::sync::Arc;

use bytes::Bytes;
use rimlock_client::{Entry, Stat};
use rimlock_partition_map::Path;

use super::{omissions::Reason, spelling::label_spells};

/// An estimate of the memory that one file takes beyond its name and its contents.
const FILE_OVERHEAD_BYTES: usize = 128;

/// The node that a DNS name stands for.
pub(super) struct FoundNode {
    /// The node's path as the cell spells it. For a stale answer, a generated label or a name that
    /// is only a part of a node's name, this is the path that was asked for.
    pub path: Path,
    pub node: Arc<Node>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Node {
    File(FileValue),
    /// The names and values of the directory's files, in order of name. Subdirectories are left
    /// out.
    Directory(Vec<(String, FileValue)>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum FileValue {
    Plain(Bytes),
    /// The file was written under its lock, as in an election. This is the value that the present
    /// leader has published, or `None` if the writer no longer holds the lock.
    Elected(Option<Bytes>),
    /// The gateway may list this file, but not read it.
    Denied,
}

impl FileValue {
    pub fn of(stat: &Stat, contents: Bytes) -> Self {
        if stat.elected {
            Self::Elected(stat.written_by_holder.then_some(contents))
        } else {
            Self::Plain(contents)
        }
    }

    /// Returns the contents that DNS may serve, or the reason why there are none.
    pub fn contents(&self) -> Result<&[u8], Reason> {
        match self {
            Self::Plain(contents) | Self::Elected(Some(contents)) => Ok(contents),
            Self::Elected(None) => Err(Reason::LeaderGone),
            Self::Denied => Err(Reason::Denied),
        }
    }

    fn is_plain(&self) -> bool {
        matches!(self, Self::Plain(_))
    }

    fn memory_bytes(&self) -> usize {
        FILE_OVERHEAD_BYTES + self.contents().map_or(0, <[u8]>::len)
    }
}

impl Node {
    /// Makes a directory from a listing that was asked to include contents. In such a listing, a
    /// file lacks its contents only if the gateway may not read it.
    pub fn from_listing<'a>(children: impl Iterator<Item = &'a Entry>) -> Self {
        let file = |Entry { name, stat, contents, .. }: &Entry| {
            let value = contents.clone().map(|contents| FileValue::of(stat, contents));
            (name.clone(), value.unwrap_or(FileValue::Denied))
        };
        let files = children.filter(|entry| !entry.stat.is_directory());
        Self::Directory(files.map(file).collect())
    }

    fn files(&self) -> &[(String, FileValue)] {
        match self {
            Self::File(_) => &[],
            Self::Directory(files) => files,
        }
    }

    pub fn is_directory_without_files(&self) -> bool {
        matches!(self, Self::Directory(files) if files.is_empty())
    }

    /// Returns the value of a file with no name, or the values of a directory's files with their
    /// names.
    pub fn values(&self) -> impl Iterator<Item = (Option<&str>, &FileValue)> {
        let own = match self {
            Self::File(value) => Some((None, value)),
            Self::Directory(_) => None,
        };
        own.into_iter().chain(self.files().iter().map(|(name, value)| (Some(name.as_str()), value)))
    }

    /// Returns the file in this directory that `label` stands for. If several names match, the last
    /// in byte order wins, as it does in a search of the cell.
    pub fn child(&self, label: &str) -> Option<Self> {
        let (_, value) = self.files().iter().rev().find(|(name, _)| label_spells(label, name))?;
        Some(Self::File(value.clone()))
    }

    /// Returns the part of this node that may be served as a stale answer, which is its plain
    /// files. A leader's value is left out, since that leader may have been deposed meanwhile. If
    /// this leaves out every file, the result is `None`, so that a live service does not look
    /// empty.
    pub fn only_plain_files(&self) -> Option<Self> {
        match self {
            Self::File(value) if value.is_plain() => Some(self.clone()),
            Self::File(_) => None,
            Self::Directory(files) => {
                let plain = files.iter().filter(|(_, value)| value.is_plain());
                let plain = Vec::from_iter(plain.cloned());
                if plain.is_empty() && !files.is_empty() {
                    return None;
                }
                Some(Self::Directory(plain))
            }
        }
    }

    /// Estimates the memory that this node takes.
    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::File(value) => value.memory_bytes(),
            Self::Directory(files) => {
                files.iter().map(|(name, value)| name.len() + value.memory_bytes()).sum()
            }
        }
    }
}

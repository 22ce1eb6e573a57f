//! What DNS needs to know of a file or a directory.

use std::sync::Arc;

use bytes::Bytes;
use rimlock_client::{Entry, Stat};
use rimlock_partition_map::Path;

use super::{omissions::Reason, spelling::is_spelled};

/// The node that a name stands for.
pub(super) struct Found {
    /// In the cell's own spelling, unless the node comes from memory.
    pub path: Path,
    pub node: Arc<Node>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Node {
    File(Value),
    /// Its files, in order of their names.
    Directory(Vec<(String, Value)>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Value {
    Plain(Bytes),
    /// What the present leader has published, if there is one.
    Elected(Option<Bytes>),
    /// The gateway may list this file, but not read it.
    Denied,
}

impl Value {
    pub fn of(stat: &Stat, contents: Bytes) -> Self {
        match stat.elected {
            true => Self::Elected(stat.written_by_holder.then_some(contents)),
            false => Self::Plain(contents),
        }
    }

    pub fn contents(&self) -> Result<&[u8], Reason> {
        match self {
            Self::Plain(contents) | Self::Elected(Some(contents)) => Ok(contents),
            Self::Elected(None) => Err(Reason::LeaderGone),
            Self::Denied => Err(Reason::Denied),
        }
    }
}

impl Node {
    pub fn of_children(children: Vec<Entry>) -> Self {
        let file = |Entry { name, stat, contents, .. }| {
            (name, contents.map_or(Value::Denied, |contents| Value::of(&stat, contents)))
        };
        let files = children.into_iter().filter(|entry| !entry.stat.is_directory());
        Self::Directory(files.map(file).collect())
    }

    pub fn files(&self) -> &[(String, Value)] {
        match self {
            Self::File(_) => &[],
            Self::Directory(files) => files,
        }
    }

    /// Whether it is a directory with no files.
    pub fn is_vacant(&self) -> bool {
        matches!(self, Self::Directory(files) if files.is_empty())
    }

    /// The value of a file, or the values of a directory's files with their names.
    pub fn values(&self) -> impl Iterator<Item = (Option<&str>, &Value)> {
        let own = match self {
            Self::File(value) => Some((None, value)),
            Self::Directory(_) => None,
        };
        own.into_iter().chain(self.files().iter().map(|(name, value)| (Some(name.as_str()), value)))
    }

    /// The file that `label` stands for. Of several spellings, a search finds the same one.
    pub fn child(&self, label: &str) -> Option<Self> {
        let (_, value) = self.files().iter().rev().find(|(name, _)| is_spelled(name, label))?;
        Some(Self::File(value.clone()))
    }

    /// What may be said of it from memory. A leader may since have been deposed, and leaving it out
    /// must not make a service look empty.
    pub fn without_leaders(&self) -> Option<Self> {
        let is_plain = |value: &Value| matches!(value, Value::Plain(_));
        match self {
            Self::File(value) => is_plain(value).then(|| self.clone()),
            Self::Directory(files) => {
                let plain = Vec::from_iter(files.iter().filter(|file| is_plain(&file.1)).cloned());
                (files.is_empty() || !plain.is_empty()).then_some(Self::Directory(plain))
            }
        }
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        let size = |value: &Value| 128 + value.contents().map_or(0, <[u8]>::len);
        match self {
            Self::File(value) => size(value),
            Self::Directory(files) => files.iter().map(|(n, value)| n.len() + size(value)).sum(),
        }
    }
}

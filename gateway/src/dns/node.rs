//! What DNS needs to know of a file or a directory.

use bytes::Bytes;
use rimlock_client::{Entry, Stat};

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
}

impl Value {
    pub fn of(stat: &Stat, contents: Bytes) -> Self {
        match stat.elected {
            true => Self::Elected(stat.written_by_holder.then_some(contents)),
            false => Self::Plain(contents),
        }
    }

    pub fn contents(&self) -> Option<&[u8]> {
        match self {
            Self::Plain(contents) => Some(contents),
            Self::Elected(contents) => contents.as_deref(),
        }
    }
}

impl Node {
    pub fn of_children(children: Vec<Entry>) -> Self {
        let file = |entry: Entry| Some((entry.name, Value::of(&entry.stat, entry.contents?)));
        Self::Directory(children.into_iter().filter_map(file).collect())
    }

    pub fn files(&self) -> &[(String, Value)] {
        match self {
            Self::File(_) => &[],
            Self::Directory(files) => files,
        }
    }

    pub fn child(&self, name: &str) -> Option<Self> {
        let place = self.files().binary_search_by(|(child, _)| child.as_str().cmp(name)).ok()?;
        Some(Self::File(self.files()[place].1.clone()))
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

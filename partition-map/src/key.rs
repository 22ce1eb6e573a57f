//! Keys, which name what a carrier caches or watches, and what a grantor invalidates.

use rimlock_proto::{Failure, v1};

use crate::Path;

/// One thing that can be cached or watched.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    /// A node's contents and metadata, or its absence.
    Node(Path),
    /// A directory's children with their contents and metadata, or its absence.
    Listing(Path),
}

impl Key {
    /// The path of the node, or of the directory that is listed.
    pub fn path(&self) -> &Path {
        match self {
            Self::Node(path) | Self::Listing(path) => path,
        }
    }

    /// The directory that decides the key's partition: a node's parent, or the listed directory.
    pub fn directory(&self) -> &str {
        match self {
            Self::Node(path) => path.split().0,
            Self::Listing(path) => path.as_str(),
        }
    }

    /// Reads a key from a message. It fails if the path is malformed.
    pub fn from_wire(key: &v1::Key) -> Result<Self, Failure> {
        let path = Path::parse(&key.path)?;
        Ok(if key.listing { Self::Listing(path) } else { Self::Node(path) })
    }

    /// Returns the key of the subscription that `event` belongs to, and the path of the node that
    /// has changed.
    pub fn of_event(event: &v1::Event) -> Result<(Self, Path), Failure> {
        let path = Path::parse(&event.path)?;
        let listed = if event.child { path.parent() } else { None };
        let key = match listed {
            Some(directory) => Self::Listing(directory),
            None => Self::Node(path.clone()),
        };
        Ok((key, path))
    }

    /// Returns the key as messages carry it.
    pub fn to_wire(&self) -> v1::Key {
        v1::Key { path: self.path().as_str().into(), listing: matches!(self, Self::Listing(_)) }
    }
}

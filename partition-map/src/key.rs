//! The unit of caching and of watching.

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
    /// The node that it is about.
    pub fn path(&self) -> &Path {
        match self {
            Self::Node(path) | Self::Listing(path) => path,
        }
    }

    /// The directory whose partition holds it.
    pub fn directory(&self) -> &str {
        match self {
            Self::Node(path) => path.split().0,
            Self::Listing(path) => path.as_str(),
        }
    }

    /// Checks a key from the wire.
    pub fn from_wire(key: &v1::Key) -> Result<Self, Failure> {
        let path = Path::parse(&key.path)?;
        Ok(if key.listing { Self::Listing(path) } else { Self::Node(path) })
    }

    /// The subscription that `event` belongs to, and the node that it is about.
    pub fn of_event(event: &v1::Event) -> Result<(Self, Path), Failure> {
        let path = Path::parse(&event.path)?;
        let parent = event.child.then(|| path.parent()).flatten();
        Ok((parent.map_or_else(|| Self::Node(path.clone()), Self::Listing), path))
    }

    /// The wire form.
    pub fn to_wire(&self) -> v1::Key {
        v1::Key { path: self.path().as_str().into(), listing: matches!(self, Self::Listing(_)) }
    }
}

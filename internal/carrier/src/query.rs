//! The reads that can be cached, and their results.

use std::{
    num::NonZeroU64,
    sync::{Arc, LazyLock},
    time::Duration,
};

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Failure, FromReply, Reply, Request, Tenure,
    time::from_ms,
    v1::{ReadDirReply, ReadDirRequest, ReadReply, ReadRequest},
};

/// The last of all names in byte order, which has the greatest length. No child comes after it.
static LAST_NAME: LazyLock<String> =
    LazyLock::new(|| String::from(char::MAX).repeat(63) + "\u{ffff}");

/// What one read asks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    /// The node or the listing that is read.
    pub key: Key,
    /// Whether the contents of files are wanted.
    pub detail: Detail,
    pub(crate) part: Part,
}

/// Which part of its key a query asks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Part {
    /// A node, or the first page of a listing.
    First,
    /// The page of a listing that starts after this name, which is not empty.
    After(Box<str>),
    /// The children that have changed after this version.
    ChangedSince(u64),
}

/// How much a read returns about each node. A result with more detail also answers a query that
/// asks for less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Detail {
    /// The metadata alone.
    Stat,
    /// The metadata and the contents.
    Contents,
}

impl Detail {
    /// Converts a `with_contents` flag of the wire or of the public API.
    pub fn from_flag(with_contents: bool) -> Self {
        if with_contents { Self::Contents } else { Self::Stat }
    }
}

/// The result of a [`Query`].
#[derive(Clone, Debug)]
pub enum Found {
    /// A node, or its absence.
    Node(Arc<ReadReply>),
    /// A page of a listing, or the directory's absence.
    Page(Arc<ReadDirReply>),
}

impl Query {
    /// Asks about one node.
    pub fn node(path: Path, detail: Detail) -> Self {
        Self { key: Key::Node(path), detail, part: Part::First }
    }

    /// Asks for one page of a listing.
    pub fn page(path: Path, after: String, detail: Detail) -> Self {
        let part = if after.is_empty() { Part::First } else { Part::After(after.into()) };
        Self { key: Key::Listing(path), detail, part }
    }

    /// Asks for the children that have changed after the version `since`.
    pub fn changes(path: Path, since: u64, detail: Detail) -> Self {
        Self { key: Key::Listing(path), detail, part: Part::ChangedSince(since) }
    }

    /// The request that fetches the result. With a tenure, it also asks for the right to cache.
    pub(crate) fn to_request(&self, tenure: Option<Tenure>) -> Request {
        let path = self.key.path().as_str().to_owned();
        let tenure = tenure.unwrap_or_default().0;
        match self.key {
            Key::Node(_) if self.detail == Detail::Contents => {
                Request::GetContentsAndStat(ReadRequest { path, tenure })
            }
            Key::Node(_) => Request::GetStat(ReadRequest { path, tenure }),
            Key::Listing(_) => {
                let (after, since) = match &self.part {
                    Part::First => (String::new(), None),
                    Part::After(name) => (name.to_string(), None),
                    // A grantor that ignores `since` then sends an empty page.
                    Part::ChangedSince(version) => (LAST_NAME.clone(), Some(*version)),
                };
                let with_contents = self.detail == Detail::Contents;
                Request::ReadDir(ReadDirRequest { path, tenure, after, with_contents, since })
            }
        }
    }

    /// Takes the result out of the reply to [`to_request`](Self::to_request).
    pub(crate) fn found_in(&self, reply: Reply) -> Result<Found, Failure> {
        // Decoded contents share the buffer of their whole batch, which a cache must not keep
        // alive.
        let copy_out = |contents: &mut bytes::Bytes| *contents = contents.to_vec().into();
        if matches!(self.key, Key::Node(_)) {
            let mut node = ReadReply::from_reply(reply)?;
            copy_out(&mut node.contents);
            return Ok(Found::Node(Arc::new(node)));
        }
        let mut page = ReadDirReply::from_reply(reply)?;
        for child in &mut page.children {
            copy_out(&mut child.contents);
        }
        Ok(Found::Page(Arc::new(page)))
    }
}

impl Found {
    /// The number of the first notice that can invalidate this result. It is `None` if the grantor
    /// does not allow the result to be cached.
    pub(crate) fn cache_from(&self) -> Option<NonZeroU64> {
        NonZeroU64::new(match self {
            Self::Node(node) => node.cache_from,
            Self::Page(page) => page.cache_from,
        })
    }

    /// The result's own term, if the grantor has given it one.
    pub(crate) fn term(&self) -> Option<Duration> {
        let term_ms = match self {
            Self::Node(node) => node.term_ms,
            Self::Page(page) => page.term_ms,
        };
        term_ms.map(from_ms)
    }

    /// Returns the result of a query about a node.
    pub fn into_node(self) -> Result<Arc<ReadReply>, Failure> {
        match self {
            Self::Node(node) => Ok(node),
            Self::Page(_) => Err(Failure::interrupted("a listing came in place of a node")),
        }
    }

    /// Returns the result of a query about a listing.
    pub fn into_page(self) -> Result<Arc<ReadDirReply>, Failure> {
        match self {
            Self::Page(page) => Ok(page),
            Self::Node(_) => Err(Failure::interrupted("a node came in place of a listing")),
        }
    }
}

//! The reads that can be cached, and their results.

use std::sync::Arc;

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Expected, Failure, Reply, Request, Tenure,
    v1::{ReadDirReply, ReadDirRequest, ReadReply, ReadRequest},
};

/// One read.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    /// The node or the listing.
    pub key: Key,
    /// Whether files' contents are wanted.
    pub contents: bool,
    /// For a listing, the name after which the page starts.
    pub after: String,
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
    pub fn node(path: Path, contents: bool) -> Self {
        Self { key: Key::Node(path), contents, after: String::new() }
    }

    /// Asks for one page of a listing.
    pub fn page(path: Path, after: String, contents: bool) -> Self {
        Self { key: Key::Listing(path), contents, after }
    }

    pub(super) fn to_request(&self, tenure: Option<Tenure>) -> Request {
        let (path, tenure) = (self.key.path().as_str().to_owned(), tenure.unwrap_or_default().0);
        match self.key {
            Key::Node(_) if self.contents => {
                Request::GetContentsAndStat(ReadRequest { path, tenure })
            }
            Key::Node(_) => Request::GetStat(ReadRequest { path, tenure }),
            Key::Listing(_) => Request::ReadDir(ReadDirRequest {
                path,
                tenure,
                after: self.after.clone(),
                with_contents: self.contents,
            }),
        }
    }

    pub(super) fn found_in(&self, reply: Reply) -> Result<Found, Failure> {
        // Decoded contents share the buffer of their whole batch, which a cache must not pin.
        let own = |contents: &mut bytes::Bytes| *contents = contents.to_vec().into();
        if matches!(self.key, Key::Node(_)) {
            let mut node = ReadReply::from_reply(reply)?;
            own(&mut node.contents);
            return Ok(Found::Node(Arc::new(node)));
        }
        let mut page = ReadDirReply::from_reply(reply)?;
        page.children.iter_mut().for_each(|child| own(&mut child.contents));
        Ok(Found::Page(Arc::new(page)))
    }
}

impl Found {
    pub(super) fn cache_from(&self) -> u64 {
        match self {
            Self::Node(node) => node.cache_from,
            Self::Page(page) => page.cache_from,
        }
    }

    /// The node, if that is what was asked for.
    pub fn into_node(self) -> Result<Arc<ReadReply>, Failure> {
        match self {
            Self::Node(node) => Ok(node),
            Self::Page(_) => Err(Failure::interrupted("a listing came in place of a node")),
        }
    }

    /// The page, if that is what was asked for.
    pub fn into_page(self) -> Result<Arc<ReadDirReply>, Failure> {
        match self {
            Self::Page(page) => Ok(page),
            Self::Node(_) => Err(Failure::interrupted("a node came in place of a listing")),
        }
    }
}

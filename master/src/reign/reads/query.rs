//! What a read asks for, and the reply that the state gives to it.

use std::ops::Bound;

use bytes::Bytes;
use prost::Message;
use rimlock_grantor::CacheRight;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Failure, PartitionId, Reply, Request, Sequencer, Tenure,
    limits::PAGE_BYTES,
    v1::{Acl, CheckSequencerReply, Child, ListingChanges, ReadDirReply, ReadReply, ReadRequest},
};

use crate::{
    log::nonzero,
    reign::context::Context,
    state::{Node, State},
};

pub(super) const MAX_PAGE_CHILDREN: usize = 2048;

pub(super) struct Query {
    pub key: Key,
    /// The carrier that would like to cache the reply.
    pub cacher: Option<Tenure>,
    kind: Kind,
}

enum Kind {
    Node(Detail),
    /// A page of a listing, which starts after the child with this name.
    Page {
        detail: Detail,
        after: String,
    },
    /// The children that have changed after this version.
    Changes {
        detail: Detail,
        since: u64,
    },
    Check(Sequencer),
}

/// How much of each node a reply has.
#[derive(Clone, Copy)]
enum Detail {
    Stat,
    StatAndContents,
}

impl Detail {
    fn contents_of(self, node: &Node) -> Bytes {
        match self {
            Self::Stat => Bytes::new(),
            Self::StatAndContents => node.contents.clone(),
        }
    }

    fn child(self, name: &str, node: &Node) -> Child {
        let contents = self.contents_of(node);
        Child { name: name.to_owned(), stat: Some(node.stat()), contents, denied: false }
    }
}

impl Query {
    pub fn parse(request: Request) -> Result<Self, Failure> {
        match request {
            Request::GetContentsAndStat(read) => Self::of_node(&read, Detail::StatAndContents),
            Request::GetStat(read) => Self::of_node(&read, Detail::Stat),
            Request::ReadDir(read) => {
                let detail =
                    if read.with_contents { Detail::StatAndContents } else { Detail::Stat };
                Ok(Self {
                    key: Key::Listing(Path::parse(&read.path)?),
                    cacher: nonzero(read.tenure).map(Tenure),
                    kind: match read.since {
                        Some(since) => Kind::Changes { detail, since },
                        None => Kind::Page { detail, after: read.after },
                    },
                })
            }
            Request::CheckSequencer(check) => {
                let sequencer = check.sequencer.parse::<Sequencer>();
                let sequencer = sequencer.map_err(|error| Failure::invalid(error.to_string()))?;
                let key = Key::Node(Path::parse(sequencer.path())?);
                Ok(Self { key, cacher: None, kind: Kind::Check(sequencer) })
            }
            _ => Err(Failure::invalid("that call is not a read")),
        }
    }

    fn of_node(read: &ReadRequest, detail: Detail) -> Result<Self, Failure> {
        Ok(Self {
            key: Key::Node(Path::parse(&read.path)?),
            cacher: nonzero(read.tenure).map(Tenure),
            kind: Kind::Node(detail),
        })
    }

    /// Whether the node, or a child in the listing, has an unfinished intent. The intent may have
    /// taken effect in another partition already, so this one cannot say how the node stands.
    pub fn meets_intent(&self, state: &State) -> bool {
        match &self.key {
            Key::Node(path) => state.node(path).and_then(Node::intent).is_some(),
            Key::Listing(path) => state.directory(path.as_str()).is_some_and(|it| it.intents > 0),
        }
    }

    /// The reply, which is uncacheable if it has no `right`.
    pub fn reply(
        &self,
        cx: &mut Context<'_>,
        partition: PartitionId,
        right: Option<CacheRight>,
    ) -> Reply {
        let state = cx.state;
        let path = self.key.path();
        let partition = partition.0;
        let version = state.version();
        let CacheRight { cache_from, term_ms } = right.unwrap_or_default();
        match &self.kind {
            Kind::Check(sequencer) => {
                let valid = state.node(path).is_some_and(|node| node.stat().is_held_by(sequencer));
                Reply::Check(CheckSequencerReply { valid })
            }
            Kind::Node(detail) => {
                let node = state.node(path);
                let stat = node.map(Node::stat);
                let contents = node.map(|node| detail.contents_of(node)).unwrap_or_default();
                Reply::Read(ReadReply { stat, contents, partition, version, cache_from, term_ms })
            }
            Kind::Page { detail, after } => {
                let page = list(state, path, after, *detail);
                Reply::ReadDir(ReadDirReply { partition, version, cache_from, term_ms, ..page })
            }
            Kind::Changes { detail, since } => {
                let page = list_changes(cx, path, *since, *detail);
                Reply::ReadDir(ReadDirReply { partition, version, cache_from, term_ms, ..page })
            }
        }
    }
}

fn list(state: &State, directory: &Path, after: &str, detail: Detail) -> ReadDirReply {
    let Some(body) = state.directory(directory.as_str()) else { return ReadDirReply::default() };
    let mut page = empty_page(body.acl.as_deref());
    let mut bytes = 0;
    for (name, node) in body.children.range::<str, _>((Bound::Excluded(after), Bound::Unbounded)) {
        if bytes >= PAGE_BYTES || page.children.len() >= MAX_PAGE_CHILDREN {
            page.more = true;
            break;
        }
        let child = detail.child(name, node);
        bytes += child.encoded_len();
        page.children.push(child);
    }
    page
}

fn list_changes(
    cx: &mut Context<'_>,
    directory: &Path,
    since: u64,
    detail: Detail,
) -> ReadDirReply {
    let Some(body) = cx.state.directory(directory.as_str()) else { return ReadDirReply::default() };
    let incomplete = ReadDirReply {
        changes: Some(ListingChanges::default()),
        ..empty_page(body.acl.as_deref())
    };
    let Some(names) = cx.history.since(directory, since, cx.state.version()) else {
        return incomplete;
    };
    let mut children = Vec::new();
    let mut removed = Vec::new();
    let mut bytes = 0;
    for name in names {
        if bytes >= PAGE_BYTES {
            return incomplete;
        }
        if let Some(node) = body.children.get(name) {
            let child = detail.child(name, node);
            bytes += child.encoded_len();
            children.push(child);
        } else {
            bytes += name.len();
            removed.push(name.to_owned());
        }
    }
    ReadDirReply {
        children,
        changes: Some(ListingChanges { complete: true, removed }),
        ..incomplete
    }
}

fn empty_page(directory_acl: Option<&Acl>) -> ReadDirReply {
    let read_acl = directory_acl.map(|acl| acl.read.clone()).unwrap_or_default();
    ReadDirReply { found: true, read_acl, ..ReadDirReply::default() }
}

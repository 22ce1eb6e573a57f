//! What was true, and when: every committed state of every node and session.
//!
//! The history is read from the checkpoint records of a replica that applies each entry as it
//! commits.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use rimlock_proto::{Level, PartitionId, SessionId, v1};
use rimlock_transport::Signal;

// The first byte of a checkpoint record's key says what the record is. The master chooses these.
const META_KEY: u8 = b'a';
const BODY_KEY: u8 = b'b';
const NODE_KEY: u8 = b'n';
const SESSION_KEY: u8 = b's';
const ANSWER_KEY: u8 = b't';

/// The fields of a stored node that the checks need. The tags are those of the master's record.
#[derive(Clone, PartialEq, Message)]
pub struct Node {
    /// The node's metadata.
    #[prost(message, required, tag = "1")]
    pub stat: v1::Stat,
    /// The node's contents.
    #[prost(bytes = "bytes", tag = "2")]
    pub contents: Bytes,
    /// Set while a change to the directory is half done, and nobody may see its entry.
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub intent: Option<Bytes>,
}

#[derive(Message)]
struct SessionRecord {
    #[prost(bytes = "bytes", tag = "1")]
    id: Bytes,
    #[prost(uint64, optional, tag = "7")]
    ended: Option<u64>,
}

#[derive(Message)]
struct MetaRecord {
    #[prost(uint32, tag = "6")]
    level: u32,
}

/// One join of a session to one partition. A session that rejoins gets another record.
#[derive(Clone, Debug)]
pub struct JoinRecord {
    /// The session's id.
    pub session: String,
    /// The partition.
    pub partition: PartitionId,
    /// When the partition ended the session, if it has.
    pub ended: Option<Duration>,
    /// Whether the session has made a change in the partition. Until then it holds nothing there.
    pub used: bool,
}

/// The states of a node or a body, each with the time of its commit. `None` means absent.
pub(crate) type Versions<T> = Vec<(Duration, Option<T>)>;

/// Every state that the cell has been in.
#[derive(Default)]
pub struct History {
    pub(crate) nodes: BTreeMap<String, Versions<Node>>,
    /// When the body of each directory existed.
    pub(crate) bodies: BTreeMap<String, Versions<()>>,
    /// The joins, by partition and by the key of the session's record.
    joins: BTreeMap<(PartitionId, Vec<u8>), JoinRecord>,
    /// The feature level that each partition has reached.
    pub(crate) levels: BTreeMap<PartitionId, Level>,
}

/// The history, as the logs that write it and the scripts that wait for it share it.
#[derive(Default)]
pub(crate) struct SharedHistory {
    pub history: Mutex<History>,
    /// Raised when a node, a directory's body or a session changes.
    pub changed: Signal,
}

impl History {
    /// Takes one changed record. Returns whether the record is a node's, a body's or a session's.
    pub(crate) fn record(
        &mut self,
        now: Duration,
        partition: PartitionId,
        key: &[u8],
        value: Option<Bytes>,
    ) -> bool {
        let text = || String::from_utf8_lossy(&key[1..]);
        match key[0] {
            BODY_KEY => self.bodies.entry(text().into()).or_default().push((now, value.map(drop))),
            NODE_KEY => {
                let path = text().replacen("/\0", "\0", 1).replacen('\0', "/", 1);
                let node = value.map(|value| Node::decode(value).expect("a node's record"));
                self.nodes.entry(path).or_default().push((now, node));
            }
            SESSION_KEY => {
                let record = value.map(|v| SessionRecord::decode(v).expect("a session's record"));
                let id = record.as_ref().and_then(|record| SessionId::from_bytes(&record.id).ok());
                let session = id.unwrap_or_default().to_string();
                let join = self.joins.entry((partition, key.to_vec()));
                let join =
                    join.or_insert(JoinRecord { session, partition, ended: None, used: false });
                if record.is_none_or(|record| record.ended.is_some()) {
                    join.ended.get_or_insert(now);
                }
            }
            ANSWER_KEY => {
                // An answer's key has its session's join number, and sorts after the session's key.
                let session = [&[SESSION_KEY], &key[1..=size_of::<u64>()]].concat();
                self.joins.entry((partition, session)).and_modify(|join| join.used = true);
                return false;
            }
            META_KEY => {
                let meta = value.and_then(|value| MetaRecord::decode(value).ok());
                self.levels.insert(partition, Level::new(meta.expect("the meta record").level));
                return false;
            }
            _ => return false,
        }
        true
    }

    /// The node at `path` now.
    pub fn node(&self, path: &str) -> Option<&Node> {
        self.node_at(path, Duration::MAX)
    }

    /// Every state that `path` has been in, with when it committed.
    pub fn versions(&self, path: &str) -> &[(Duration, Option<Node>)] {
        self.nodes.get(path).map_or(&[], Vec::as_slice)
    }

    /// Whether the directory at `path` has a body now.
    pub fn has_body(&self, path: &str) -> bool {
        self.has_body_at(path, Duration::MAX)
    }

    /// Every join of every session.
    pub fn joins(&self) -> impl Iterator<Item = &JoinRecord> {
        self.joins.values()
    }

    /// A directory whose entry and body disagree, or that is half changed.
    pub fn torn_directory(&self) -> Option<&str> {
        let torn = |path: &&String| {
            let node = self.node(path);
            node.is_some_and(|node| node.intent.is_some())
                || node.is_some_and(|node| node.stat.directory) != self.has_body(path)
        };
        self.nodes.keys().chain(self.bodies.keys()).find(torn).map(String::as_str)
    }

    pub(crate) fn node_at(&self, path: &str, time: Duration) -> Option<&Node> {
        at(self.versions(path), time)
    }

    pub(crate) fn has_body_at(&self, path: &str, time: Duration) -> bool {
        path == "/" || self.bodies.get(path).is_some_and(|body| at(body, time).is_some())
    }

    /// Every name that `directory` has ever had, in order, with its states.
    pub(crate) fn children(
        &self,
        directory: &str,
    ) -> impl Iterator<Item = (&str, &Versions<Node>)> {
        let prefix = format!("{}/", directory.trim_end_matches('/'));
        let under = self.nodes.range(prefix.clone()..);
        under
            .map_while(move |(path, versions)| Some((path.strip_prefix(&prefix)?, versions)))
            .filter(|(name, _)| !name.is_empty() && !name.contains('/'))
    }
}

/// The state that stood at `time`.
pub(crate) fn at<T>(versions: &[(Duration, Option<T>)], time: Duration) -> Option<&T> {
    versions[..versions.partition_point(|(since, _)| *since <= time)].last()?.1.as_ref()
}

/// The times of the changes from `time` on, latest first.
pub(crate) fn changes<T>(
    versions: &[(Duration, Option<T>)],
    time: Duration,
) -> impl Iterator<Item = Duration> {
    versions.iter().rev().map(|(since, _)| *since).take_while(move |since| *since >= time)
}

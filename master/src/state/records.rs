//! The state as a checkpoint's records.
//!
//! A key starts with a letter that sorts after those of the records that it depends on. A
//! directory's children share a prefix, so they stay together.

use std::num::NonZeroU64;

use bytes::Bytes;
use foldhash::HashSet;
use prost::Message;
use rimlock_consensus::{Damaged, Record};
use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{CarrierId, HandleId, JoinNumber, PartitionId};

use super::{Node, State, levels, node::share_acl};
use crate::log::{BodyRecord, CarrierRecord, HandleRecord, NodeRecord, SessionRecord};

/// A record that has changed since the last checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Dirty {
    Meta,
    Body(Path),
    Carrier(CarrierId),
    Node(Path),
    Session(JoinNumber),
    Answer(JoinNumber, u32),
    Handle(JoinNumber, HandleId),
    Steps(PartitionId),
}

/// The records that the next checkpoint must write.
#[derive(Default)]
pub(super) struct DirtyList {
    records: HashSet<Dirty>,
    /// How many lists came before this one.
    number: u64,
}

/// Names the last list that a record was put on. It spares a busy record a look-up at each change.
#[derive(Default)]
pub(super) struct Listed(Option<NonZeroU64>);

impl DirtyList {
    pub fn insert(&mut self, record: Dirty) {
        self.records.insert(record);
    }

    pub fn insert_once(&mut self, listed: &mut Listed, record: impl FnOnce() -> Dirty) {
        let this = NonZeroU64::MIN.saturating_add(self.number);
        if listed.0.replace(this) != Some(this) {
            self.insert(record());
        }
    }

    fn take(&mut self) -> HashSet<Dirty> {
        self.number += 1;
        std::mem::take(&mut self.records)
    }
}

impl Dirty {
    fn key(&self) -> Vec<u8> {
        match self {
            Self::Meta => b"a".to_vec(),
            Self::Body(path) => [b"b", path.as_str().as_bytes()].concat(),
            Self::Carrier(id) => [&b"c"[..], &id.0.to_be_bytes()].concat(),
            Self::Node(path) => {
                [b"n", path.split().0.as_bytes(), b"\0", path.name().as_bytes()].concat()
            }
            Self::Session(join) => [&b"s"[..], &join.0.to_be_bytes()].concat(),
            Self::Answer(join, slot) => {
                [&b"t"[..], &join.0.to_be_bytes(), &slot.to_be_bytes()].concat()
            }
            Self::Handle(join, id) => {
                [&b"u"[..], &join.0.to_be_bytes(), &id.0.to_be_bytes()].concat()
            }
            Self::Steps(source) => [&b"v"[..], &source.0.to_be_bytes()].concat(),
        }
    }

    fn parse(key: &[u8]) -> Option<Self> {
        let (&kind, rest) = key.split_first()?;
        let text = || str::from_utf8(rest).ok();
        let join = || {
            rest.split_first_chunk()
                .map(|(join, rest)| (JoinNumber(u64::from_be_bytes(*join)), rest))
        };
        Some(match kind {
            b'a' => Self::Meta,
            b'b' => Self::Body(Path::parse(text()?).ok()?),
            b'c' => Self::Carrier(CarrierId(u128::from_be_bytes(rest.try_into().ok()?))),
            b'n' => Self::Node(Path::parse(&text()?.replacen('\0', "/", 1)).ok()?),
            b's' => Self::Session(join()?.0),
            b't' => Self::Answer(join()?.0, u32::from_be_bytes(join()?.1.try_into().ok()?)),
            b'u' => {
                Self::Handle(join()?.0, HandleId(u64::from_be_bytes(join()?.1.try_into().ok()?)))
            }
            b'v' => Self::Steps(PartitionId(u32::from_be_bytes(rest.try_into().ok()?))),
            _ => return None,
        })
    }
}

impl State {
    /// The records written or deleted since the last call.
    pub fn take_changes(&mut self) -> Vec<(Vec<u8>, Option<Bytes>)> {
        let mut dirty = Vec::from_iter(self.dirty.take());
        dirty.sort_unstable();
        dirty.iter().map(|record| (record.key(), self.encode(record).map(Bytes::from))).collect()
    }

    fn encode(&self, record: &Dirty) -> Option<Vec<u8>> {
        Some(match record {
            Dirty::Meta => self.meta.encode_to_vec(),
            Dirty::Body(path) => {
                BodyRecord { acl: self.directories.get(path)?.acl.as_deref().cloned() }
                    .encode_to_vec()
            }
            Dirty::Carrier(id) => self.carriers.get(id)?.encode_to_vec(),
            Dirty::Node(path) => {
                let node = self.node(path)?;
                let lock_delay_until =
                    node.activity().and_then(|lock| lock.lock_delay_until).map(|until| until.0);
                let (stat, contents) = (Some(node.stat()), node.contents.clone());
                NodeRecord { stat, contents, lock_delay_until, intent: node.intent().cloned() }
                    .encode_to_vec()
            }
            Dirty::Session(join) => self.session(*join)?.record.encode_to_vec(),
            Dirty::Answer(join, slot) => {
                self.session(*join)?.answers.get(slot)?.record.encode_to_vec()
            }
            Dirty::Handle(join, id) => self.handle((*join, *id))?.encode_to_vec(),
            Dirty::Steps(source) => self.steps.get(source)?.encode_to_vec(),
        })
    }

    /// Fills a new state from a checkpoint's records, which come in order of their keys.
    pub fn load(&mut self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged> {
        for (key, value) in records {
            let damaged = || Damaged(format!("record {} makes no sense", key.escape_ascii()));
            self.load_record(Dirty::parse(&key).ok_or_else(damaged)?, &value)
                .ok_or_else(damaged)?;
            self.dirty.take();
            // The first record has the level, so a newer checkpoint is refused for its real cause.
            levels::check_level(self.level())?;
        }
        Ok(())
    }

    fn load_record(&mut self, record: Dirty, value: &[u8]) -> Option<()> {
        match record {
            Dirty::Meta => self.meta = Message::decode(value).ok()?,
            Dirty::Body(path) => {
                self.directories.entry(path).or_default().acl =
                    share_acl(BodyRecord::decode(value).ok()?.acl.as_ref());
            }
            Dirty::Carrier(id) => {
                let carrier = CarrierRecord::decode(value).ok()?;
                self.unanswered += usize::from(carrier.answer_by.is_some());
                self.carriers.insert(id, carrier);
            }
            Dirty::Node(path) => self.load_node(&path, NodeRecord::decode(value).ok()?)?,
            Dirty::Session(join) => {
                let record = SessionRecord::decode(value).ok()?;
                self.sessions.entry(join).or_default();
                self.edit_session(join, |session| *session = record);
            }
            Dirty::Answer(join, slot) => {
                let answer = self.sessions.get_mut(&join)?.answers.entry(slot).or_default();
                answer.record = Message::decode(value).ok()?;
            }
            Dirty::Handle(join, id) => {
                let record = HandleRecord::decode(value).ok()?;
                self.session(join)?;
                self.add_handle((join, id), &Path::parse(&record.path).ok()?, record);
            }
            Dirty::Steps(source) => drop(self.steps.insert(source, Message::decode(value).ok()?)),
        }
        Some(())
    }

    fn load_node(&mut self, path: &Path, record: NodeRecord) -> Option<()> {
        let (stat, inherited) = (record.stat?, &self.directory(path.split().0)?.acl);
        let acl = if inherited.as_deref() == stat.acl.as_ref() {
            inherited.clone()
        } else {
            share_acl(stat.acl.as_ref())
        };
        let mut node = Node::new(stat.instance, stat.directory, stat.ephemeral, acl);
        node.set_contents(&record.contents);
        (node.content_generation, node.lock_generation) =
            (stat.content_generation, stat.lock_generation);
        (node.acl_generation, node.written_by_holder) =
            (stat.acl_generation, stat.written_by_holder);
        node.elected = stat.elected;
        if stat.conflicts > 0 || record.lock_delay_until.is_some() || record.intent.is_some() {
            let activity = node.activity_mut();
            activity.conflicts = stat.conflicts;
            activity.lock_delay_until = record.lock_delay_until.map(PartitionTime);
            activity.intent = record.intent.map(Box::new);
            self.lock_delays.extend(activity.lock_delay_until.map(|until| (until, path.clone())));
        }
        (node.checksum == stat.checksum).then(|| self.insert_node(path, node))
    }
}

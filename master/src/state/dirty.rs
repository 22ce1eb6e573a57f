//! Notes which records have changed since the last checkpoint, so that it writes only those.

use std::num::NonZeroU64;

use foldhash::HashSet;
use rimlock_partition_map::Path;
use rimlock_proto::{CarrierId, HandleId, JoinNumber, PartitionId};

/// Names one record of a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum RecordKey {
    Meta,
    Body(Path),
    Carrier(CarrierId),
    Node(Path),
    Session(JoinNumber),
    /// The stored answer in one of a session's slots.
    Answer(JoinNumber, u32),
    Handle(JoinNumber, HandleId),
    /// The outcomes of the intents that came from this partition.
    IntentOutcomes(PartitionId),
    DeletedHold(Path),
}

impl RecordKey {
    /// The key on disk.
    ///
    /// Its first letter sorts after those of the records that this record depends on, so they are
    /// loaded first. A directory's children share a prefix, so they stay together.
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Meta => b"a".to_vec(),
            Self::Body(path) => [b"b", path.as_str().as_bytes()].concat(),
            Self::Carrier(id) => [&b"c"[..], &id.0.to_be_bytes()].concat(),
            Self::Node(path) => {
                let (directory, name) = path.split();
                [b"n", directory.as_bytes(), b"\0", name.as_bytes()].concat()
            }
            Self::Session(join) => [&b"s"[..], &join.0.to_be_bytes()].concat(),
            Self::Answer(join, slot) => {
                [&b"t"[..], &join.0.to_be_bytes(), &slot.to_be_bytes()].concat()
            }
            Self::Handle(join, id) => {
                [&b"u"[..], &join.0.to_be_bytes(), &id.0.to_be_bytes()].concat()
            }
            Self::IntentOutcomes(source) => [&b"v"[..], &source.0.to_be_bytes()].concat(),
            Self::DeletedHold(path) => [b"w", path.as_str().as_bytes()].concat(),
        }
    }

    pub fn parse(key: &[u8]) -> Option<Self> {
        let (&kind, rest) = key.split_first()?;
        Some(match kind {
            b'a' => Self::Meta,
            b'b' => Self::Body(Path::parse(str::from_utf8(rest).ok()?).ok()?),
            b'c' => Self::Carrier(CarrierId(u128::from_be_bytes(rest.try_into().ok()?))),
            b'n' => {
                let path = str::from_utf8(rest).ok()?.replacen('\0', "/", 1);
                Self::Node(Path::parse(&path).ok()?)
            }
            b's' => Self::Session(split_join(rest)?.0),
            b't' => {
                let (join, slot) = split_join(rest)?;
                Self::Answer(join, u32::from_be_bytes(slot.try_into().ok()?))
            }
            b'u' => {
                let (join, id) = split_join(rest)?;
                Self::Handle(join, HandleId(u64::from_be_bytes(id.try_into().ok()?)))
            }
            b'v' => Self::IntentOutcomes(PartitionId(u32::from_be_bytes(rest.try_into().ok()?))),
            b'w' => Self::DeletedHold(Path::parse(str::from_utf8(rest).ok()?).ok()?),
            _ => return None,
        })
    }
}

fn split_join(key: &[u8]) -> Option<(JoinNumber, &[u8])> {
    let (join, rest) = key.split_first_chunk()?;
    Some((JoinNumber(u64::from_be_bytes(*join)), rest))
}

/// The records that the next checkpoint must write or delete.
#[derive(Default)]
pub(super) struct DirtyRecords {
    keys: HashSet<RecordKey>,
    /// How many times the keys have been taken.
    times_taken: u64,
}

/// Kept beside a record that changes often, to name the last set of [`DirtyRecords`] that the
/// record was put in. While that set is still the present one, a change needs no look-up in it.
#[derive(Debug, Default)]
pub(super) struct DirtyMark(Option<NonZeroU64>);

/// Each replica takes checkpoints at its own times, so a mark is no part of the replicated state.
#[cfg(test)]
impl PartialEq for DirtyMark {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl DirtyRecords {
    pub fn insert(&mut self, key: RecordKey) {
        self.keys.insert(key);
    }

    /// Inserts the `key` of the record that has `mark`, unless the mark says that it is here.
    pub fn insert_once(&mut self, mark: &mut DirtyMark, key: impl FnOnce() -> RecordKey) {
        let present_set = Some(NonZeroU64::MIN.saturating_add(self.times_taken));
        if mark.0 != present_set {
            mark.0 = present_set;
            self.insert(key());
        }
    }

    pub fn take(&mut self) -> HashSet<RecordKey> {
        self.times_taken += 1;
        std::mem::take(&mut self.keys)
    }
}

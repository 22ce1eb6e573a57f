//! The database's keys, which `docs/storage.md` also lists.
//!
//! A key starts with one letter for its kind. Most go on with a partition's number. Numbers are
//! big-endian, so that keys sort in the order of their numbers.

use std::ops::Range;

use rimlock_proto::PartitionId;

pub(crate) type Key = Vec<u8>;

/// The length of the letter and the partition's number with which a partition's keys start.
const PREFIX_BYTES: usize = 1 + size_of::<u32>();

/// The cell's map. A server that has none is blank.
pub(crate) const MAP: &[u8] = b"m";
/// On a blank server, the id of the cell whose restored records the server has been given. The
/// value is empty while those records are incomplete.
pub(crate) const SEEDED: &[u8] = b"z";
/// The number of the ledger's last frame that the database has absorbed.
pub(crate) const ABSORBED: &[u8] = b"a";
/// The prefix of a receipt's key. Each commit to the database writes a receipt with the commit's
/// number, and deletes the receipt before it.
pub(crate) const RECEIPTS: &[u8] = b"c";

pub(crate) fn receipt(commit: u64) -> Key {
    [RECEIPTS, &commit.to_be_bytes()].concat()
}

/// Returns the number of the commit if `key` is a receipt.
pub(crate) fn commit_of_receipt(key: &[u8]) -> Option<u64> {
    key.strip_prefix(RECEIPTS)?.try_into().ok().map(u64::from_be_bytes)
}

pub(crate) fn vote(partition: PartitionId) -> Key {
    partition_key(b'v', partition, &[])
}

/// The id of the last entry that was trimmed.
pub(crate) fn trimmed(partition: PartitionId) -> Key {
    partition_key(b't', partition, &[])
}

/// The id of the last entry that a replica had when this server erased it.
pub(crate) fn floor(partition: PartitionId) -> Key {
    partition_key(b'f', partition, &[])
}

/// A key that is present while a replica is being erased.
pub(crate) fn erasing(partition: PartitionId) -> Key {
    partition_key(b'x', partition, &[])
}

pub(crate) fn checkpoint(partition: PartitionId) -> Key {
    partition_key(b'k', partition, &[])
}

pub(crate) fn entry(partition: PartitionId, index: u64) -> Key {
    partition_key(b'l', partition, &index.to_be_bytes())
}

pub(crate) fn entries(partition: PartitionId, indexes: Range<u64>) -> Range<Key> {
    entry(partition, indexes.start)..entry(partition, indexes.end)
}

/// One record of a machine's state, whose own key is `key`.
pub(crate) fn record(partition: PartitionId, generation: u64, key: &[u8]) -> Key {
    let mut whole = partition_key(b's', partition, &generation.to_be_bytes());
    whole.extend_from_slice(key);
    whole
}

/// All of a partition's records in these generations.
pub(crate) fn records(partition: PartitionId, generations: Range<u64>) -> Range<Key> {
    record(partition, generations.start, &[])..record(partition, generations.end, &[])
}

/// All of a partition's records in one generation.
pub(crate) fn generation(partition: PartitionId, generation: u64) -> Range<Key> {
    records(partition, generation..generation.saturating_add(1))
}

/// The records of every partition.
pub(crate) fn all_records() -> Range<Key> {
    b"s".to_vec()..b"t".to_vec()
}

/// Splits a key that [`record`] made into the generation and the machine's own key.
pub(crate) fn split_record(key: &[u8]) -> Option<(u64, &[u8])> {
    let (generation, rest) = key.get(PREFIX_BYTES..)?.split_first_chunk()?;
    Some((u64::from_be_bytes(*generation), rest))
}

fn partition_key(kind: u8, partition: PartitionId, rest: &[u8]) -> Key {
    [&[kind][..], &partition.0.to_be_bytes(), rest].concat()
}

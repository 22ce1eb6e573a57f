//! The database's keys. Numbers are big-endian, so that keys sort as they do.

use std::ops::Range;

use rimlock_proto::PartitionId;

pub(crate) type Key = Vec<u8>;

/// The cell's map.
pub(crate) const CELL: &[u8] = b"m";
/// On a blank server: the cell that the records are for, or nothing while they are incomplete.
pub(crate) const SEEDED: &[u8] = b"z";
/// The number of the ledger's last frame that the database has absorbed.
pub(crate) const ABSORBED: &[u8] = b"a";
/// Begins the key of a commit's receipt.
pub(crate) const RECEIPTS: &[u8] = b"c";

pub(crate) fn receipt(commit: u64) -> Key {
    [RECEIPTS, &commit.to_be_bytes()].concat()
}

/// The commit that `key` is the receipt of, if it is a receipt.
pub(crate) fn commit_of_receipt(key: &[u8]) -> Option<u64> {
    key.strip_prefix(RECEIPTS)?.try_into().ok().map(u64::from_be_bytes)
}

pub(crate) fn vote(partition: PartitionId) -> Key {
    of(b'v', partition, &[])
}

/// The id of the last entry that was trimmed.
pub(crate) fn trimmed(partition: PartitionId) -> Key {
    of(b't', partition, &[])
}

/// The id of the last entry of a replica that this server has given up.
pub(crate) fn floor(partition: PartitionId) -> Key {
    of(b'f', partition, &[])
}

/// Present while a replica is being erased.
pub(crate) fn erasing(partition: PartitionId) -> Key {
    of(b'x', partition, &[])
}

pub(crate) fn checkpoint(partition: PartitionId) -> Key {
    of(b'k', partition, &[])
}

pub(crate) fn entry(partition: PartitionId, index: u64) -> Key {
    of(b'l', partition, &index.to_be_bytes())
}

pub(crate) fn entries(partition: PartitionId, indexes: Range<u64>) -> Range<Key> {
    entry(partition, indexes.start)..entry(partition, indexes.end)
}

pub(crate) fn record(partition: PartitionId, generation: u64, key: &[u8]) -> Key {
    let mut whole = of(b's', partition, &generation.to_be_bytes());
    whole.extend_from_slice(key);
    whole
}

pub(crate) fn records(partition: PartitionId, generations: Range<u64>) -> Range<Key> {
    record(partition, generations.start, &[])..record(partition, generations.end, &[])
}

/// The records of every partition.
pub(crate) fn all_records() -> Range<Key> {
    b"s".to_vec()..b"t".to_vec()
}

/// The generation and the machine's own key, from what [`record`] made.
pub(crate) fn split_record(key: &[u8]) -> Option<(u64, &[u8])> {
    let (generation, rest) = key.get(5..)?.split_first_chunk()?;
    Some((u64::from_be_bytes(*generation), rest))
}

fn of(kind: u8, partition: PartitionId, rest: &[u8]) -> Key {
    [&[kind][..], &partition.0.to_be_bytes(), rest].concat()
}

//! Gives blank servers the records of a backup, before they are enlisted in a restored cell.

use std::time::Duration;

use futures_util::stream;
use rimlock_proto::{Failure, ServerId, v1};
use rimlock_transport::net::Dialer;

use super::discover::Servers;
use crate::call::{admin_client, call_within};

/// A part takes no more records once it is this large.
const PART_BYTES: usize = 1024 * 1024;
/// A generous estimate of what protobuf adds to the key and the value of a record.
const RECORD_OVERHEAD_BYTES: usize = 16;
/// How long a server may take over each part.
const PART_TIMEOUT: Duration = Duration::from_secs(10);

/// The records that a restored cell starts with.
pub trait Seeds: Sync {
    /// Returns the id of the backup, which is never 0. The cell's map records it, so that a restore
    /// can be repeated.
    fn id(&self) -> u64;

    /// Returns the records of each of `map`'s partitions, in order of partition number.
    fn records(&self, map: &v1::CellMap) -> Result<Vec<Vec<v1::Record>>, Failure>;
}

/// Sends each server the records of the partitions that it is to hold. `records` has those of every
/// partition. The servers are seeded in the order in which they are enlisted.
pub(super) async fn seed_servers(
    dialer: &Dialer,
    map: &v1::CellMap,
    servers: &Servers,
    records: &[Vec<v1::Record>],
) -> Result<(), Failure> {
    for (&id, server) in servers {
        let parts = parts_for(id, map, records);
        let limit = PART_TIMEOUT.saturating_mul(parts.len().try_into().unwrap_or(u32::MAX));
        let mut client = admin_client(dialer, &server.endpoint);
        match call_within(limit, &server.endpoint, client.seed(stream::iter(parts))).await {
            Ok(v1::SeedReply {}) => {}
            // Whatever became of the call, the servers are all still blank. So the outcome of the
            // restore as a whole is known.
            Err(failure) if failure.is_ambiguous() => {
                return Err(Failure::unavailable(format!("no cell was formed: {failure}")));
            }
            Err(failure) => return Err(failure),
        }
    }
    Ok(())
}

/// Returns the messages of the `Seed` call to `server`, including the empty one that marks the end.
fn parts_for(
    server: ServerId,
    map: &v1::CellMap,
    records: &[Vec<v1::Record>],
) -> Vec<v1::SeedPart> {
    let empty = v1::SeedPart { cell: map.id, server: server.0, ..Default::default() };
    let mut parts = Vec::new();
    for (partition, (placement, records)) in (0..).zip(map.partitions.iter().zip(records)) {
        if !placement.replicas.contains(&server.0) {
            continue;
        }
        for chunk in split_by_size(records) {
            parts.push(v1::SeedPart { partition, records: chunk.to_vec(), ..empty.clone() });
        }
    }
    parts.push(v1::SeedPart { last: true, ..empty });
    parts
}

/// Splits `records` into chunks, each of which ends with the record that brings it to
/// [`PART_BYTES`]. The last chunk may be smaller, and none is empty.
fn split_by_size(records: &[v1::Record]) -> Vec<&[v1::Record]> {
    let mut chunks = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    for (index, record) in records.iter().enumerate() {
        bytes += RECORD_OVERHEAD_BYTES + record.key.len() + record.value.len();
        if bytes >= PART_BYTES {
            chunks.push(&records[start..=index]);
            start = index + 1;
            bytes = 0;
        }
    }
    if start < records.len() {
        chunks.push(&records[start..]);
    }
    chunks
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Splits records that count for these sizes, and returns how many are in each chunk.
    fn chunk_lengths(sizes: &[usize]) -> Vec<usize> {
        let record = |size: &usize| v1::Record {
            value: vec![0; size - RECORD_OVERHEAD_BYTES].into(),
            ..Default::default()
        };
        let records = Vec::from_iter(sizes.iter().map(record));
        split_by_size(&records).iter().map(|chunk| chunk.len()).collect()
    }

    #[test]
    fn a_chunk_ends_with_the_record_that_fills_it() {
        let half = PART_BYTES / 2;
        assert!(chunk_lengths(&[]).is_empty());
        assert_eq!(chunk_lengths(&[half, half]), [2]);
        assert_eq!(chunk_lengths(&[half, half, half]), [2, 1]);
        assert_eq!(chunk_lengths(&[half, half - 1, half, 2 * PART_BYTES, half]), [3, 1, 1]);
    }
}

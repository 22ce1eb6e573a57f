//! Streams a partition's records, for a backup. The records are read from a fresh checkpoint, so
//! the state in memory is neither locked nor copied.

use std::{io, time::Duration};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use rimlock_proto::{Code, Failure, PartitionId, v1};
use tokio::{sync::mpsc, time::timeout};
use tonic::Status;

use crate::{cell::Cell, machine::Log, store::CheckpointReader};

/// The longest wait for the checkpoint, and for the caller to take each part.
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

/// Confirms that this server is the partition's master, writes a checkpoint, and returns a stream
/// of that checkpoint's records. The stream ends with a part that has no records and is marked as
/// last.
pub(super) async fn begin(
    cell: &Cell,
    partition: PartitionId,
) -> Result<BoxStream<'static, Result<v1::ExportPart, Status>>, Failure> {
    let not_master =
        || Failure::new(Code::NotMaster, format!("it is not the master of partition {partition}"));
    let unreadable = move |error: io::Error| {
        Failure::unavailable(format!("cannot read partition {partition}: {error}"))
    };
    let replica = cell.replica(partition).ok_or_else(not_master)?;
    let save = async {
        replica.leader_log()?.confirm().await.ok()?;
        replica.checkpoint().await.ok()
    };
    timeout(STEP_TIMEOUT, save).await.ok().flatten().ok_or_else(not_master)?;
    let reader = CheckpointReader::open(&cell.context.disk, partition).await.map_err(unreadable)?;
    // A replica is erased only after it has stopped. So if this one still runs, no erasure had
    // begun when the reader was opened.
    let mut reader = reader.filter(|_| !replica.stop.is_cancelled()).ok_or_else(not_master)?;
    let (parts, mut queue) = mpsc::channel(1);
    cell.context.lifecycle.spawn(async move {
        loop {
            let part = reader.next_chunk().await.map(|chunk| {
                let records =
                    chunk.into_iter().map(|(key, value)| v1::Record { key: key.into(), value });
                v1::ExportPart { last: records.len() == 0, records: records.collect() }
            });
            let has_more = part.as_ref().is_ok_and(|part| !part.last);
            let part = part.map_err(|error| unreadable(error).into());
            if parts.send_timeout(part, STEP_TIMEOUT).await.is_err() || !has_more {
                return;
            }
        }
    });
    Ok(stream::poll_fn(move |context| queue.poll_recv(context)).boxed())
}

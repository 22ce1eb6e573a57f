//! A partition's records, for a backup. They are read from a fresh checkpoint, so the state in
//! memory is neither locked nor copied.

use std::{io, time::Duration};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use rimlock_proto::{Code, Failure, PartitionId, v1};
use tokio::{sync::mpsc, time::timeout};
use tonic::Status;

use crate::{Log, cell::Cell, store::Reader};

/// The longest wait for the checkpoint, and for the caller to take each part.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) async fn begin(
    cell: &Cell,
    partition: PartitionId,
) -> Result<BoxStream<'static, Result<v1::ExportPart, Status>>, Failure> {
    let elsewhere =
        || Failure::new(Code::NotMaster, format!("it is not the master of partition {partition}"));
    let unreadable = move |error: io::Error| {
        Failure::unavailable(format!("cannot read partition {partition}: {error}"))
    };
    let group = cell.group(partition).ok_or_else(elsewhere)?;
    let save = async {
        group.reign()?.confirm().await.ok()?;
        group.checkpoint().await.ok()
    };
    timeout(PATIENCE, save).await.ok().flatten().ok_or_else(elsewhere)?;
    let reader = Reader::open(&cell.context.disk, partition).await.map_err(unreadable)?;
    // A replica is erased only after it has stopped.
    let mut reader = reader.filter(|_| !group.stop.is_cancelled()).ok_or_else(elsewhere)?;
    let (parts, mut queue) = mpsc::channel(1);
    cell.context.life.spawn(async move {
        loop {
            let part = reader.next_chunk().await.map(|chunk| {
                let records =
                    chunk.into_iter().map(|(key, value)| v1::Record { key: key.into(), value });
                v1::ExportPart { last: records.len() == 0, records: records.collect() }
            });
            let more = part.as_ref().is_ok_and(|part| !part.last);
            let part = part.map_err(|error| unreadable(error).into());
            if parts.send_timeout(part, PATIENCE).await.is_err() || !more {
                return;
            }
        }
    });
    Ok(stream::poll_fn(move |context| queue.poll_recv(context)).boxed())
}

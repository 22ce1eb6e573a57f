//! Sending and receiving a snapshot: one server's checkpoint, streamed to another a chunk at a
//! time.
//!
//! The stream is a start, any number of chunks of records, and an end that counts the records.

use std::{io, time::Duration};

use futures_util::stream;
use rimlock_proto::{Failure, PartitionId};
use tokio::{sync::mpsc, time::timeout};
use tonic::Streaming;

use super::link::PeerLink;
use crate::{
    pb::{self, raft_client::RaftClient, snapshot_part::Part},
    raft::Vote,
    store::{CheckpointReader, Generations, StagedSnapshot},
    wire::Wire,
};

/// The longest wait for one part to be taken by the receiver, or to come from the sender.
const PART_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest wait for the receiver to load all that it was sent.
const INSTALL_TIMEOUT: Duration = Duration::from_secs(120);

fn stalled() -> Failure {
    Failure::unavailable("the snapshot has stalled")
}

pub(crate) fn refused(error: io::Error) -> Failure {
    Failure::invalid(format!("the snapshot is refused: {error}"))
}

/// Sends the checkpoint in `reader`, and returns the receiver's vote.
///
/// The snapshot has a connection of its own, so that no heartbeat waits behind it. `on_read_error`
/// is called if this server cannot read its own checkpoint.
pub(super) async fn send(
    link: &PeerLink,
    partition: PartitionId,
    vote: Vote,
    mut reader: CheckpointReader,
    on_read_error: impl Fn(&io::Error),
) -> Result<Vote, Failure> {
    let address = link.address()?;
    tracing::info!(%partition, "sending a snapshot to {address}");
    let (parts, mut queue) = mpsc::channel(1);
    // This future only ever ends with a failure. Success comes as the reply to the call.
    let produce_parts = async {
        // Says whether the call is still open. If it is not, its reply has the reason.
        let send = async |part| {
            let sent = timeout(PART_TIMEOUT, parts.send(pb::SnapshotPart { part: Some(part) }));
            sent.await.map(|sent| sent.is_ok()).map_err(|_| stalled())
        };
        let start = pb::SnapshotStart {
            target: Some(link.target(partition)),
            vote: Some(vote.to_wire()),
            position: Some(reader.position.to_wire()),
            map: link.maps.newest().to_bytes(),
        };
        let mut is_open = send(Part::Start(start)).await?;
        let mut count = 0;
        while is_open {
            let chunk = reader.next_chunk().await.inspect_err(&on_read_error).map_err(refused)?;
            if chunk.is_empty() {
                send(Part::End(count)).await?;
                break;
            }
            count += chunk.len() as u64;
            let records =
                chunk.into_iter().map(|(key, value)| pb::Record { key: key.into(), value });
            is_open = send(Part::Records(pb::Records { records: records.collect() })).await?;
        }
        drop(reader);
        tokio::time::sleep(INSTALL_TIMEOUT).await;
        Err(stalled())
    };
    let mut client = RaftClient::new(link.dialer.channel(&address));
    let call = client.install_snapshot(stream::poll_fn(move |context| queue.poll_recv(context)));
    tokio::select! {
        reply = call => Vote::from_wire(reply?.into_inner()).map_err(refused),
        failed = produce_parts => failed,
    }
}

/// Reads the first part of an arriving snapshot, which says whom the snapshot is for.
pub(crate) async fn receive_start(
    parts: &mut Streaming<pb::SnapshotPart>,
) -> Result<pb::SnapshotStart, Failure> {
    match next_part(parts).await? {
        Part::Start(start) => Ok(start),
        _ => Err(Failure::invalid("the snapshot lacks its start")),
    }
}

/// Stores the rest of an arriving snapshot under a new generation. Fails unless every record comes.
pub(crate) async fn receive_records(
    partition: PartitionId,
    generations: &Generations,
    parts: &mut Streaming<pb::SnapshotPart>,
) -> Result<StagedSnapshot, Failure> {
    let staged = generations.stage().await;
    let mut count = 0;
    loop {
        match next_part(parts).await? {
            Part::Records(pb::Records { records }) => {
                count += records.len() as u64;
                let records = records.into_iter().map(|record| (record.key.to_vec(), record.value));
                staged.add(records.collect()).await.map_err(refused)?;
            }
            Part::End(sent) if sent == count => break,
            _ => return Err(Failure::invalid("the snapshot's parts do not add up")),
        }
    }
    tracing::info!(%partition, "installing a snapshot of {count} records");
    Ok(staged)
}

async fn next_part(parts: &mut Streaming<pb::SnapshotPart>) -> Result<Part, Failure> {
    let part = timeout(PART_TIMEOUT, parts.message()).await.map_err(|_| stalled())??;
    part.and_then(|part| part.part).ok_or_else(|| Failure::invalid("the snapshot is cut short"))
}

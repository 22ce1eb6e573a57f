//! A snapshot's way from one server's checkpoint to another's, a chunk at a time.

use std::{io, time::Duration};

use futures_util::stream;
use rimlock_proto::{Failure, PartitionId};
use tokio::{sync::mpsc, time::timeout};
use tonic::Streaming;

use super::link::Link;
use crate::{
    group::Group,
    pb::{self, raft_client::RaftClient, snapshot_part::Part},
    raft::{Position, Snapshot, Vote},
    store::{Reader, SnapshotData},
    wire::{Wire, masters_vote},
};

/// The longest wait for one part to be taken or to come.
const PART_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest wait for the receiver to load all that it was sent.
const INSTALL_TIMEOUT: Duration = Duration::from_secs(120);

fn stalled<T>(_: T) -> Failure {
    Failure::unavailable("the snapshot has stalled")
}

fn invalid(error: io::Error) -> Failure {
    Failure::invalid(format!("the snapshot is refused: {error}"))
}

/// Sends on a connection of its own, so that no heartbeat waits. Gives the receiver's vote.
pub(super) async fn send(
    link: &Link,
    partition: PartitionId,
    vote: Vote,
    mut reader: Reader,
    unreadable: impl Fn(&io::Error),
) -> Result<Vote, Failure> {
    let address = link.address()?;
    tracing::info!(%partition, "sending a snapshot to {address}");
    let (parts, mut queue) = mpsc::channel(1);
    let feed = async {
        let send = async |part| {
            let sent = timeout(PART_TIMEOUT, parts.send(pb::SnapshotPart { part: Some(part) }));
            // If the call has ended, it has the reason.
            sent.await.map(|sent| sent.is_ok()).map_err(stalled)
        };
        let start = pb::SnapshotStart {
            target: Some(link.target(partition)),
            vote: Some(vote.to_wire()),
            position: Some(reader.position.to_wire()),
            map: link.atlas.map().to_bytes(),
        };
        let (mut open, mut count) = (send(Part::Start(start)).await?, 0);
        while open {
            let chunk = reader.next_chunk().await.inspect_err(&unreadable).map_err(invalid)?;
            if chunk.is_empty() {
                send(Part::End(count)).await?;
                break;
            }
            count += chunk.len() as u64;
            let records =
                chunk.into_iter().map(|(key, value)| pb::Record { key: key.into(), value });
            open = send(Part::Records(pb::Records { records: records.collect() })).await?;
        }
        drop(reader);
        tokio::time::sleep(INSTALL_TIMEOUT).await;
        Err(stalled(()))
    };
    let mut client = RaftClient::new(link.dialer.channel(&address));
    let call = client.install_snapshot(stream::poll_fn(move |context| queue.poll_recv(context)));
    tokio::select! {
        reply = call => Vote::from_wire(reply?.into_inner()).map_err(invalid),
        failed = feed => failed,
    }
}

pub(super) async fn next_part(parts: &mut Streaming<pb::SnapshotPart>) -> Result<Part, Failure> {
    let part = timeout(PART_TIMEOUT, parts.message()).await.map_err(stalled)??;
    part.and_then(|part| part.part).ok_or_else(|| Failure::invalid("the snapshot is cut short"))
}

/// Installs the snapshot only if all of it comes. Gives this replica's vote.
pub(super) async fn receive(
    group: &Group,
    start: pb::SnapshotStart,
    mut parts: Streaming<pb::SnapshotPart>,
) -> Result<Vote, Failure> {
    let vote = masters_vote(start.vote).and_then(|vote| group.foreign(vote)).map_err(invalid)?;
    let position = Position::required(start.position).map_err(invalid)?;
    if position.last_log_id.is_none_or(|id| id.leader_id.term > vote.leader_id.term) {
        return Err(Failure::invalid("the snapshot is not from its sender's past"));
    }
    if let Some(own) = group.vote().filter(|own| *own > vote) {
        return Ok(own);
    }
    group.atlas.hear(&start.map).await?;
    let staged = group.generations.stage().await;
    let mut count = 0;
    loop {
        match next_part(&mut parts).await? {
            Part::Records(pb::Records { records }) => {
                count += records.len() as u64;
                let records = records.into_iter().map(|record| (record.key.to_vec(), record.value));
                staged.add(records.collect()).await.map_err(invalid)?;
            }
            Part::End(sent) if sent == count => break,
            _ => return Err(Failure::invalid("the snapshot's parts do not add up")),
        }
    }
    tracing::info!(partition = %group.partition, "installing a snapshot of {count} records");
    let snapshot = Snapshot { meta: position, snapshot: SnapshotData::Staged(staged) };
    let installed = group.raft.install_full_snapshot(vote, snapshot).await;
    installed.map(|response| response.vote).map_err(|fatal| Failure::unavailable(fatal.to_string()))
}

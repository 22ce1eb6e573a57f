//! The `Raft` service, which takes the other servers' calls and snapshots.
//!
//! Each message is first checked to be for this cell and this server. The map that came with it is
//! then saved, and only then does the partition's replica get the message.

use std::{error::Error, sync::Arc};

use futures_util::{StreamExt, stream::BoxStream};
use openraft::raft::{AppendEntriesRequest, AppendError, TransferLeaderRequest};
use rimlock_proto::{CellId, Code, Failure, PartitionId, ServerId};
use tonic::{Response, Status, Streaming};

use crate::{
    cell::Cell,
    group::{Replica, StreamToken},
    pb::{self, call::Request, raft_server::Raft, reply::Answer},
    peer::{IncomingMaps, MapSaved, snapshot},
    raft::{Position, Vote, masters_vote},
    server_state::{ServerState, server_stopped},
    store::{Snapshot, SnapshotData},
    wire::Wire,
};

/// At most this many calls of one stream are worked on at once.
const CONCURRENT_CALLS: usize = 4096;
const NO_REPLICA: &str = "this server holds no replica of that partition";

#[derive(Clone)]
pub(crate) struct RaftService {
    pub state: Arc<ServerState>,
}

impl RaftService {
    /// Returns this server's cell, or fails if a message with this `target` is for another server.
    /// `map` is the sender's encoded map, or empty if the message came without one.
    fn cell(&self, target: Option<pb::Target>, map: &[u8]) -> Result<&Arc<Cell>, Failure> {
        let target = target.ok_or_else(|| Failure::invalid("the message names no replica"))?;
        let server = ServerId(target.server);
        if let Err(failure) = self.state.check_target(CellId(target.cell), server) {
            self.state.suggest_replacing(server, map);
            return Err(failure);
        }
        let blank = || Failure::new(Code::NotJoined, "this server is waiting for `rimlock init`");
        self.state.cell().ok_or_else(blank)
    }

    /// Checks the next call of a stream, and begins to save its map. Calls must come here in the
    /// order of their stream, since each relies on the maps that came before it.
    fn admit(
        &self,
        call: Result<pb::Call, Status>,
        maps: &mut IncomingMaps,
    ) -> Result<AdmittedCall, Status> {
        let call = call?;
        let cell = self.cell(call.target, &call.map)?.clone();
        let map_saved = maps.take(call.map.clone(), &cell.context.maps, &cell.context.lifecycle)?;
        Ok(AdmittedCall { cell, call, map_saved })
    }
}

struct AdmittedCall {
    cell: Arc<Cell>,
    call: pb::Call,
    /// The saving of the caller's map.
    map_saved: MapSaved,
}

/// Answers one call. A replica's refusal goes into the reply, while an error ends the whole stream.
async fn reply(
    admitted: Result<AdmittedCall, Status>,
    stream: StreamToken,
) -> Result<pb::Reply, Status> {
    let AdmittedCall { cell, call, map_saved } = admitted?;
    if !call.any_map {
        map_saved.await?;
    }
    let answer = match (target_replica(&cell, call.target), call.request) {
        (_, Some(Request::Ping(_))) => Ok(Answer::Ping(cell.ping_reply())),
        (Some(replica), Some(request)) => answer(&replica, request, stream).await,
        (None, _) => Err(NO_REPLICA.into()),
        (_, None) => Err("this server does not know that kind of call".into()),
    };
    let answer = answer.unwrap_or_else(|error| Answer::Refusal(error.to_string()));
    let own_map = cell.map();
    let is_caller_behind = own_map.version() > call.map_version;
    let map = if is_caller_behind { own_map.to_bytes() } else { Default::default() };
    Ok(pb::Reply { number: call.number, answer: Some(answer), map })
}

fn target_replica(cell: &Cell, target: Option<pb::Target>) -> Option<Arc<Replica>> {
    cell.replica(PartitionId(target?.partition))
}

async fn answer(
    replica: &Replica,
    request: Request,
    stream: StreamToken,
) -> Result<Answer, Box<dyn Error + Send + Sync>> {
    Ok(match request {
        Request::Append(request) => {
            let request = AppendEntriesRequest::from_wire(request)?;
            replica.note_append(&request, &stream)?;
            replica.accept_master(request.vote).await?;
            let response = replica.raft.append_entries(request).await?;
            Answer::Append(pb::AppendReply {
                higher_vote: match &response {
                    Err(AppendError::HigherVote(vote)) => Some(vote.to_wire()),
                    _ => None,
                },
                conflict: matches!(response, Err(AppendError::Conflict { .. })),
                caught_up: replica.is_caught_up(),
                leaving: replica.lifecycle.is_leaving(),
            })
        }
        Request::Vote(request) => {
            let request = replica.admit_vote(Wire::from_wire(request)?)?;
            Answer::Vote(replica.raft.vote(request).await?.to_wire())
        }
        Request::PreVote(request) => {
            let request = replica.admit_pre_vote(Wire::from_wire(request)?)?;
            Answer::Vote(replica.raft.pre_vote(request).await?.to_wire())
        }
        Request::Transfer(request) => {
            let request = TransferLeaderRequest::from_wire(request)?;
            replica.raft.handle_transfer_leader(request).await??;
            Answer::Transfer(pb::TransferReply {})
        }
        Request::Ping(_) => return Err("a ping is not for a replica".into()),
    })
}

/// Receives the rest of a snapshot, and installs it only if all of it comes. Returns the replica's
/// vote, from which a deposed sender learns of its successor.
async fn receive_snapshot(
    replica: &Replica,
    start: pb::SnapshotStart,
    mut parts: Streaming<pb::SnapshotPart>,
) -> Result<Vote, Failure> {
    let vote = masters_vote(start.vote).map_err(snapshot::refused)?;
    replica.check_sender(vote).map_err(snapshot::refused)?;
    let position = Position::required(start.position).map_err(snapshot::refused)?;
    if position.last_log_id.is_none_or(|id| id.leader_id.term > vote.leader_id.term) {
        return Err(Failure::invalid("the snapshot is not from its sender's past"));
    }
    if let Some(own) = replica.vote().filter(|own| *own > vote) {
        return Ok(own);
    }
    replica.maps.learn_from_peer(&start.map).await?;
    let staged =
        snapshot::receive_records(replica.partition, &replica.generations, &mut parts).await?;
    let snapshot = Snapshot { meta: position, snapshot: SnapshotData::Staged(staged) };
    let installed = replica.raft.install_full_snapshot(vote, snapshot).await;
    installed.map(|response| response.vote).map_err(|fatal| Failure::unavailable(fatal.to_string()))
}

#[tonic::async_trait]
impl Raft for RaftService {
    type ExchangeStream = BoxStream<'static, Result<pb::Reply, Status>>;

    async fn exchange(
        &self,
        calls: tonic::Request<Streaming<pb::Call>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let service = self.clone();
        let stream = StreamToken::default();
        let mut maps = IncomingMaps::new();
        let admitted = calls.into_inner().map(move |call| service.admit(call, &mut maps));
        let replies = admitted.map(move |admitted| reply(admitted, stream.clone()));
        let stop = self.state.lifecycle.stop.clone().cancelled_owned();
        Ok(Response::new(replies.buffer_unordered(CONCURRENT_CALLS).take_until(stop).boxed()))
    }

    async fn install_snapshot(
        &self,
        parts: tonic::Request<Streaming<pb::SnapshotPart>>,
    ) -> Result<Response<pb::Vote>, Status> {
        let mut parts = parts.into_inner();
        let install = async {
            let start = snapshot::receive_start(&mut parts).await?;
            let absent = || Failure::unavailable(NO_REPLICA);
            let replica = target_replica(self.cell(start.target, &start.map)?, start.target);
            let replica = replica.ok_or_else(absent)?;
            // Receiving writes to the replica's keys, so an erasure must wait for it to stop.
            let receive =
                replica.stop.run_until_cancelled(receive_snapshot(&replica, start, parts));
            replica.writers.track_future(receive).await.ok_or_else(absent)?
        };
        let installed = self.state.lifecycle.stop.run_until_cancelled(install).await;
        let vote = installed.ok_or_else(server_stopped)??;
        Ok(Response::new(vote.to_wire()))
    }
}

//! Takes the other servers' calls, once they are known to be meant for this one.

use std::{error::Error, sync::Arc};

use futures_util::{StreamExt, stream::BoxStream};
use openraft::raft::{AppendError, TransferLeaderRequest};
use rimlock_proto::{Code, Failure, PartitionId, ServerId};
use tonic::{Response, Status, Streaming};

use super::{
    maps::{IncomingMaps, Saved},
    snapshot,
};
use crate::{
    cell::Cell,
    group::{Group, Line},
    pb::{self, call::Request, raft_server::Raft, reply::Answer, snapshot_part::Part},
    server::Core,
    wire::Wire,
};

/// Calls of one stream that may be in hand at once.
const CALLS_IN_HAND: usize = 4096;

#[derive(Clone)]
pub(crate) struct RaftService(pub Arc<Core>);

impl RaftService {
    /// Fails if the message is for another server. `map` is its sender's, if it came with one.
    fn cell(&self, target: Option<pb::Target>, map: &[u8]) -> Result<&Arc<Cell>, Failure> {
        let target = target.ok_or_else(|| Failure::invalid("the message names no replica"))?;
        let checked = self.0.check_target(target.cell, target.server);
        checked.inspect_err(|_| self.0.suggest_replacing(ServerId(target.server), map))?;
        let blank = || Failure::new(Code::NotJoined, "this server is waiting for `rimlock init`");
        self.0.cell().ok_or_else(blank)
    }

    /// Takes the calls of one stream in their order, since each relies on the maps before it.
    fn admit(
        &self,
        call: Result<pb::Call, Status>,
        maps: &mut IncomingMaps,
    ) -> Result<Admitted, Status> {
        let call = call?;
        let cell = self.cell(call.target, &call.map)?.clone();
        let map_saved = maps.take(call.map.clone(), &cell.context.atlas, &cell.context.life)?;
        Ok(Admitted { cell, call, map_saved })
    }
}

struct Admitted {
    cell: Arc<Cell>,
    call: pb::Call,
    map_saved: Saved,
}

async fn reply(admitted: Result<Admitted, Status>, line: Line) -> Result<pb::Reply, Status> {
    let Admitted { cell, call, map_saved } = admitted?;
    if !call.any_map {
        map_saved.await?;
    }
    let answer = match (group(&cell, call.target), call.request) {
        (_, Some(Request::Ping(_))) => Ok(Answer::Ping(cell.pong())),
        (Some(group), Some(request)) => answer(&group, request, line).await,
        (None, _) => Err("this server holds no replica of that partition".into()),
        (_, None) => Err("this server does not know that kind of call".into()),
    };
    let answer = answer.unwrap_or_else(|error| Answer::Refusal(error.to_string()));
    let newer = Some(cell.map()).filter(|map| map.version() > call.map_version);
    let map = newer.map(|map| map.to_bytes()).unwrap_or_default();
    Ok(pb::Reply { number: call.number, answer: Some(answer), map })
}

fn group(cell: &Cell, target: Option<pb::Target>) -> Option<Arc<Group>> {
    cell.group(PartitionId(target?.partition))
}

async fn answer(
    group: &Group,
    request: Request,
    line: Line,
) -> Result<Answer, Box<dyn Error + Send + Sync>> {
    Ok(match request {
        Request::Append(request) => {
            let request = group.hear(Wire::from_wire(request)?, &line)?;
            group.accept_master(request.vote).await?;
            let response = group.raft.append_entries(request).await?;
            Answer::Append(pb::AppendReply {
                higher_vote: match &response {
                    Err(AppendError::HigherVote(vote)) => Some(vote.to_wire()),
                    _ => None,
                },
                conflict: matches!(response, Err(AppendError::Conflict { .. })),
                caught_up: group.is_caught_up(),
                leaving: group.life.is_leaving(),
            })
        }
        Request::Vote(request) => {
            Answer::Vote(group.raft.vote(group.admit(Wire::from_wire(request)?)?).await?.to_wire())
        }
        Request::PreVote(request) => {
            let request = group.admit_pre_vote(Wire::from_wire(request)?)?;
            Answer::Vote(group.raft.pre_vote(request).await?.to_wire())
        }
        Request::Transfer(request) => {
            group.raft.handle_transfer_leader(TransferLeaderRequest::from_wire(request)?).await??;
            Answer::Transfer(pb::TransferReply {})
        }
        Request::Ping(_) => return Err("a ping is not for a replica".into()),
    })
}

#[tonic::async_trait]
impl Raft for RaftService {
    type ExchangeStream = BoxStream<'static, Result<pb::Reply, Status>>;

    async fn exchange(
        &self,
        calls: tonic::Request<Streaming<pb::Call>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let (service, line) = (self.clone(), Line::default());
        let mut maps = IncomingMaps::new();
        let admitted = calls.into_inner().map(move |call| service.admit(call, &mut maps));
        let replies = admitted.map(move |admitted| reply(admitted, line.clone()));
        let stop = self.0.life.stop.clone().cancelled_owned();
        Ok(Response::new(replies.buffer_unordered(CALLS_IN_HAND).take_until(stop).boxed()))
    }

    async fn install_snapshot(
        &self,
        parts: tonic::Request<Streaming<pb::SnapshotPart>>,
    ) -> Result<Response<pb::Vote>, Status> {
        let mut parts = parts.into_inner();
        let install = async {
            let Part::Start(start) = snapshot::next_part(&mut parts).await? else {
                return Err(Failure::invalid("the snapshot lacks its start"));
            };
            let absent = || Failure::unavailable("this server holds no replica of that partition");
            let group = group(self.cell(start.target, &start.map)?, start.target);
            let group = group.ok_or_else(absent)?;
            let receive = group.stop.run_until_cancelled(snapshot::receive(&group, start, parts));
            group.writers.track_future(receive).await.ok_or_else(absent)?
        };
        let installed = self.0.life.stop.run_until_cancelled(install).await;
        let vote = installed.ok_or_else(|| Failure::unavailable("this server has stopped"))??;
        Ok(Response::new(vote.to_wire()))
    }
}

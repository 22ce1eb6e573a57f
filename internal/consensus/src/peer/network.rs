//! What openraft sends through.

use std::{io, sync::Arc, time::Duration};

use futures_util::{
    Stream, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use openraft::{
    EmptyNode, RaftNetworkFactory, RaftNetworkV2,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest,
        TransferLeaderResponse, VoteRequest, VoteResponse,
    },
};
use rimlock_proto::{PartitionId, ServerId};
use tokio::time::{Instant, sleep};

use super::{
    Links,
    link::{Link, Maps},
    snapshot,
};
use crate::{
    group::{Contacts, preference},
    life::Life,
    pb::{call::Request, reply::Answer},
    raft::{Snapshot, Types, Vote},
    store::SnapshotData,
    wire::Wire,
};

type Error = RPCError<Types>;

/// One replica's way to the others.
#[derive(Clone)]
pub(crate) struct Network {
    pub partition: PartitionId,
    pub server: ServerId,
    pub links: Arc<Links>,
    pub contacts: Arc<Contacts>,
    pub life: Arc<Life>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Peer {
        let server = ServerId(target);
        Peer { server, link: self.links.to(server), from: self.clone(), maps: Maps::MustAgree }
    }

    async fn new_heartbeat_client(&mut self, target: u64, node: &EmptyNode) -> Peer {
        Peer { maps: Maps::MayDiffer, ..self.new_client(target, node).await }
    }
}

/// One replica's way to one other.
pub(crate) struct Peer {
    server: ServerId,
    link: Arc<Link>,
    from: Network,
    maps: Maps,
}

fn unreachable(why: impl ToString) -> Error {
    Unreachable::from_string(why).into()
}

impl Peer {
    async fn call(&self, request: Request) -> Result<Answer, Error> {
        self.link.call(self.from.partition, request, self.maps).await.map_err(|why| {
            self.from.contacts.lose(self.server);
            unreachable(why)
        })
    }

    /// The heir never rests, so that it is the one with the longest log when it is wanted.
    fn rest_after(&self, index: u64, took: Duration) -> Option<Duration> {
        let Network { partition, server, contacts, .. } = &self.from;
        let rest = contacts.rest_after(index, took)?;
        let mut order = preference(&self.link.atlas.map(), *partition).into_iter();
        let heir = order.find(|&other| other != *server && contacts.is_live(other));
        (heir != Some(self.server)).then_some(rest)
    }

    async fn canvass(&self, request: Request) -> Result<VoteResponse<Types>, Error> {
        match self.call(request).await? {
            Answer::Vote(reply) => Wire::from_wire(reply).map_err(unreachable),
            _ => Err(unreachable("the answer is to another question")),
        }
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, Error> {
        if self.from.contacts.is_muted() {
            return Err(unreachable("this master has no quorum, and keeps quiet"));
        }
        let Answer::Append(reply) = self.call(Request::Append(request.to_wire())).await? else {
            return Err(unreachable("the answer is to another question"));
        };
        self.from.contacts.record(self.server, reply.caught_up, reply.leaving);
        match Vote::optional(reply.higher_vote).map_err(unreachable)? {
            Some(vote) => Ok(Err(AppendError::HigherVote(vote))),
            None if !reply.conflict => {
                let last = request.entries.last().map(|entry| entry.log_id);
                if last.is_some() && last >= request.leader_commit {
                    self.from.contacts.record_reached_commit(self.server);
                }
                Ok(Ok(last.or(request.prev_log_id)))
            }
            None => match request.prev_log_id {
                Some(log_id) => Ok(Err(AppendError::Conflict { log_id, hint: None })),
                None => Err(unreachable("the start of the log cannot conflict")),
            },
        }
    }

    /// Sends one request at a time, so the entries that gather during a follower's sync share its
    /// next one. A receiver also takes the calls that it has in hand in any order.
    ///
    /// After entries, openraft sends an empty request to say that they committed, and the next
    /// entries would wait behind it. It is left out: they, or a heartbeat, say the same.
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<AppendResult<Types>, Error>>, Error>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let results = stream::unfold(Some((self, requests, false, None)), move |state| {
            let option = option.clone();
            async move {
                let (peer, mut requests, sent_entries, rest) = state?;
                if let Some(rest) = rest {
                    sleep(rest).await;
                }
                let mut request = requests.next().await?;
                while sent_entries && request.entries.is_empty() {
                    request = requests.next().await?;
                }
                let began = Instant::now();
                let last = request.entries.last().map(|entry| entry.log_id);
                let result = peer.append_entries(request, option).await;
                let rest = last.and_then(|last| peer.rest_after(last.index, began.elapsed()));
                let next =
                    matches!(result, Ok(Ok(_))).then_some((peer, requests, last.is_some(), rest));
                Some((result, next))
            }
        });
        Box::pin(async move { Ok(results.boxed()) })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, Error> {
        self.canvass(Request::Vote(request.to_wire())).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, Error> {
        self.canvass(Request::PreVote(request.to_wire())).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, Error> {
        self.call(Request::Transfer(request.to_wire())).await.map(|_| Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let Network { partition, contacts, life, .. } = &self.from;
        let failed = |why: &str| StreamingError::from(Unreachable::from_string(why));
        // Sending holds back trimming, which a dead server must not do.
        let (true, SnapshotData::Stored(reader)) =
            (contacts.is_live(self.server), snapshot.snapshot)
        else {
            return Err(failed("the server does not answer heartbeats"));
        };
        let _hold = contacts.hold_log();
        let unreadable =
            |error: &io::Error| life.fail(format!("cannot read partition {partition}: {error}"));
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = snapshot::send(&self.link, *partition, vote, reader, unreadable) => {
                sent.map(SnapshotResponse::new).map_err(|failure| {
                    tracing::warn!(%partition, "a snapshot for {} failed: {failure}", self.server);
                    failed(&failure.message)
                })
            }
        }
    }
}

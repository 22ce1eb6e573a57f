//! openraft's network for one replica: it turns openraft's requests into calls on the links to the
//! other servers.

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
    contacts::Contacts,
    link::{MapRule, PeerLink, PeerLinks},
    snapshot,
};
use crate::{
    lifecycle::Lifecycle,
    pb::{call::Request, reply::Answer},
    placement::master_preference,
    raft::{Types, Vote},
    store::{Snapshot, SnapshotData},
    wire::Wire,
};

type Error = RPCError<Types>;

/// What one replica needs in order to reach the others. openraft makes a [`Peer`] from it for each
/// task that sends.
#[derive(Clone)]
pub(crate) struct Network {
    pub partition: PartitionId,
    /// This replica's own server.
    pub server: ServerId,
    pub links: Arc<PeerLinks>,
    pub contacts: Arc<Contacts>,
    pub lifecycle: Arc<Lifecycle>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Peer {
        let server = ServerId(target);
        Peer {
            server,
            link: self.links.to(server),
            from: self.clone(),
            map_rule: MapRule::MustAgree,
        }
    }

    async fn new_heartbeat_client(&mut self, target: u64, node: &EmptyNode) -> Peer {
        Peer { map_rule: MapRule::MayDiffer, ..self.new_client(target, node).await }
    }
}

/// One replica's client for one other replica of the same partition.
pub(crate) struct Peer {
    /// The other replica's server.
    server: ServerId,
    link: Arc<PeerLink>,
    from: Network,
    map_rule: MapRule,
}

/// The state of one replication stream between two of its requests.
struct AppendStream<'a, S> {
    peer: &'a mut Peer,
    requests: S,
    /// Whether the last request had entries.
    sent_entries: bool,
    /// How long to wait before the next request, because the follower is spare.
    rest: Option<Duration>,
}

fn unreachable(why: impl ToString) -> Error {
    Unreachable::from_string(why).into()
}

impl Peer {
    async fn call(&self, request: Request) -> Result<Answer, Error> {
        self.link.call(self.from.partition, request, self.map_rule).await.map_err(|why| {
            self.from.contacts.record_failure(self.server);
            unreachable(why)
        })
    }

    /// Returns how long this follower may rest, if its sync up to `index` shows it to be spare.
    fn rest_after(&self, index: u64, took: Duration) -> Option<Duration> {
        let Network { partition, server, contacts, .. } = &self.from;
        let is_likely_successor = || {
            let mut order = master_preference(&self.link.maps.newest(), *partition).into_iter();
            order.find(|&other| other != *server && contacts.is_live(other)) == Some(self.server)
        };
        contacts.spare_followers.rest_after(index, took, is_likely_successor)
    }

    async fn ask_for_vote(&self, request: Request) -> Result<VoteResponse<Types>, Error> {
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
        self.from.contacts.record_reply(self.server, &reply);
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

    /// Sends one request at a time, so that the entries which gather during a follower's sync share
    /// that follower's next sync. Two requests in flight could also overtake each other, since a
    /// receiver handles its calls in any order.
    ///
    /// After entries, openraft sends an empty request to say that they have committed, and the next
    /// entries would wait behind that request. So the empty request is left out: the next entries,
    /// or a heartbeat, say the same.
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<AppendResult<Types>, Error>>, Error>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let start = AppendStream { peer: self, requests, sent_entries: false, rest: None };
        let results = stream::unfold(Some(start), move |state| {
            let option = option.clone();
            async move {
                let AppendStream { peer, mut requests, sent_entries, rest } = state?;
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
                let next = AppendStream { peer, requests, sent_entries: last.is_some(), rest };
                // The stream ends at the first request that the follower does not accept.
                let is_accepted = matches!(result, Ok(Ok(_)));
                Some((result, is_accepted.then_some(next)))
            }
        });
        Box::pin(async move { Ok(results.boxed()) })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, Error> {
        self.ask_for_vote(Request::Vote(request.to_wire())).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, Error> {
        self.ask_for_vote(Request::PreVote(request.to_wire())).await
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
        let Network { partition, contacts, lifecycle, .. } = &self.from;
        let failed = |why: &str| StreamingError::from(Unreachable::from_string(why));
        // Sending a snapshot holds back the trimming of the log, which a dead server must not be
        // able to do.
        let reader = match snapshot.snapshot {
            SnapshotData::Stored(reader) if contacts.is_live(self.server) => reader,
            _ => return Err(failed("the server does not answer heartbeats")),
        };
        let _pin = contacts.pin_log();
        let on_read_error = |error: &io::Error| {
            lifecycle.fail(format!("cannot read partition {partition}: {error}"))
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = snapshot::send(&self.link, *partition, vote, reader, on_read_error) => {
                sent.map(SnapshotResponse::new).map_err(|failure| {
                    tracing::warn!(%partition, "a snapshot for {} failed: {failure}", self.server);
                    failed(&failure.message)
                })
            }
        }
    }
}

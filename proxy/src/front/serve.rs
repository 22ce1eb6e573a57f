//! The proxy's policy for each call: answer it here, forward it to a master, or refuse it.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use rimlock_carrier::{CarrierState, Detail, Query};
use rimlock_grantor::{NamedJoin, Responder};
use rimlock_partition_map::Path;
use rimlock_proto::{
    CellId, Failure, FromReply, Outcome, PartitionId, Reply, Request, Sequencer, SessionId,
    time::Time,
    time::to_ms,
    v1::{
        CheckSequencerReply, Done, EndSessionRequest, GetCellReply, InspectReply, InspectRequest,
        KeepAliveRequest, ReadReply,
    },
};
use rimlock_server::{Backend, Caller, check_cell, partition_of};
use tokio::sync::oneshot;

use super::{caching::cacher_from_wire, state::Front};
use crate::clients::{Inspection, proxy_is_stopping};

impl Backend for Front {
    fn secret_of(&self, _: PartitionId, session: SessionId) -> Option<Bytes> {
        self.shards.look(self.shards.of_session(session), |it, _| it.grantor.secret_of(session))
    }

    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        mut request: Request,
    ) -> BoxFuture<'static, Outcome> {
        let is_timed = self.metrics.called(&request);
        let began = is_timed.then(|| self.carrier.clock().now());
        // The proxy checks ACLs for reads. A change is checked by its master, for the principal
        // that `vouch` writes into the request.
        match check_cell(&self.map, cell).and_then(|()| caller.vouch(&mut request)) {
            Ok(caller) => {
                let front = self.clone();
                let start = move |request| front.clone().start(request, began);
                self.access.call_filtered(&caller, request, start)
            }
            Err(failure) => std::future::ready(Err(failure)).boxed(),
        }
    }
}

impl Front {
    /// Starts a call. `began` is when the call arrived, if its duration is to be recorded.
    fn start(
        self: Arc<Self>,
        request: Request,
        began: Option<Time>,
    ) -> BoxFuture<'static, Outcome> {
        // A KeepAlive is held for seconds, so it gets a future that is no more than its channel.
        if let Request::KeepAlive(request) = request {
            let (responder, answer) = oneshot::channel();
            self.keep_alive(request, responder);
            return answer
                .map(|answer| answer.unwrap_or_else(|_| Err(proxy_is_stopping())))
                .boxed();
        }
        Box::pin(async move {
            if self.is_draining.load(SeqCst) {
                return Err(proxy_is_stopping());
            }
            let outcome = self.serve(request).await;
            self.metrics.answered(&outcome, began.map(|began| self.carrier.clock().now() - began));
            outcome
        })
    }

    fn keep_alive(&self, request: KeepAliveRequest, responder: Responder) {
        let shard = self.shards.of_keep_alive(&request);
        if request.subscribe.is_empty() {
            let subscribe = |_: &_| unreachable!("the call has no new subscription");
            self.update(shard, |clients, now| {
                clients.keep_alive(now, request, responder, subscribe)
            });
        } else {
            let CarrierState { links, handler, .. } = &mut *self.carrier.lock();
            handler.subscribe(links, shard, request, responder);
        }
    }

    fn inspect(&self, request: &InspectRequest) -> Outcome {
        let mut inspection = Inspection::new(request)?;
        for shard in self.shards.all() {
            self.shards.look(shard, |clients, now| inspection.add(now, clients));
        }
        let traffic = Some(self.metrics.traffic());
        Ok(Reply::Inspect(InspectReply { traffic, ..inspection.into_reply() }))
    }

    /// Serves any call but a KeepAlive. The calls that always wait for a master are boxed, so that
    /// the future of a cache hit stays small.
    async fn serve(&self, request: Request) -> Outcome {
        let partition = partition_of(&self.map, &request)?;
        match request {
            Request::GetContentsAndStat(read) => {
                let query = Query::node(Path::parse(&read.path)?, Detail::Contents);
                self.read(partition, query, cacher_from_wire(read.tenure)).await
            }
            Request::GetStat(read) => {
                let query = Query::node(Path::parse(&read.path)?, Detail::Stat);
                self.read(partition, query, cacher_from_wire(read.tenure)).await
            }
            Request::ReadDir(read) => {
                let detail = Detail::from_flag(read.with_contents);
                let path = Path::parse(&read.path)?;
                let query = match read.since {
                    Some(since) => Query::changes(path, since, detail),
                    None => Query::page(path, read.after, detail),
                };
                self.read(partition, query, cacher_from_wire(read.tenure)).await
            }
            Request::CheckSequencer(check) => {
                self.check_sequencer(partition, &check.sequencer).await
            }
            Request::SetContents(write) => Box::pin(self.write(partition, write)).await,
            Request::EndSession(end) if end.lapsed.is_none() => {
                Box::pin(self.close_session(partition, end)).await
            }
            Request::GetCell(_) => Ok(Reply::Cell(GetCellReply {
                map: Some(self.carrier.router().map().wire().clone()),
                proxy: true,
                masters: Vec::new(),
                delay_ms: to_ms(self.shards.delay()),
            })),
            Request::Inspect(call) if call.proxy_address == self.address => self.inspect(&call),
            Request::Evict(call) if call.proxy_address == self.address => {
                let session = SessionId::from_bytes(&call.session)?;
                self.update(self.shards.of_session(session), |clients, _| clients.evict(session))?;
                Ok(Reply::Done(Done {}))
            }
            Request::KeepAlive(_)
            | Request::EndSession(_)
            | Request::Attach(_)
            | Request::ChangeBody(_)
            | Request::AwaitMaster(_) => Err(Failure::invalid("a proxy does not serve that call")),
            request => Box::pin(self.forward(partition, request)).await,
        }
    }

    /// Checks a sequencer against its lock's metadata, which the cache may hold.
    async fn check_sequencer(&self, partition: PartitionId, sequencer: &str) -> Outcome {
        let sequencer =
            sequencer.parse::<Sequencer>().map_err(|error| Failure::invalid(error.to_string()))?;
        let query = Query::node(Path::parse(sequencer.path())?, Detail::Stat);
        let lock = ReadReply::from_reply(self.read(partition, query, None).await?)?;
        let valid = lock.stat.is_some_and(|stat| stat.is_held_by(&sequencer));
        Ok(Reply::Check(CheckSequencerReply { valid }))
    }

    /// Ends a session that its client has closed. The master is not told of a session that has
    /// never joined its partition.
    async fn close_session(&self, partition: PartitionId, end: EndSessionRequest) -> Outcome {
        let session = SessionId::of(&end.secret)?;
        tracing::debug!(%session, %partition, "a client has closed its session");
        let shard = self.shards.of_session(session);
        let (has_binding, is_past_attaching) = self.update(shard, |clients, now| {
            clients.forget(session);
            clients.follow_up(now);
            let bindings = clients.bindings(partition);
            (bindings.carries(session), bindings.is_past_attaching(session))
        });
        if has_binding || NamedJoin::from_wire(end.join) != NamedJoin::New {
            self.forward(partition, Request::EndSession(end)).await?;
        }
        // An `Attach` that is under way may land after the end, and make a new record at the
        // master. Such a binding is kept, so that it lapses and its end is reported.
        if is_past_attaching {
            self.shards.look(shard, |clients, _| clients.bindings(partition).forget(session));
        }
        Ok(Reply::Done(Done {}))
    }
}

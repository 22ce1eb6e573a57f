//! Sending the calls that the bindings queue, and handing the answers back.

use std::sync::Arc;

use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_proto::{
    FromReply, PartitionId, Request, SessionId,
    v1::{AttachReply, AttachRequest, Binding, EndSessionRequest},
};
use rimlock_transport::Backoff;

use super::{forward::MASTER_SLACK, state::Front};
use crate::bindings::{Attach, BindingCall, ReportEnd, ReportOutcome};

/// The most calls under way to one partition. When another proxy dies, round trips are slow, so
/// this is enough to attach all of that proxy's clients in a few of them.
const MAX_CALLS_IN_FLIGHT: usize = 16 * 1024;

impl Front {
    /// Sends the calls for `partition` as they are queued, until the future is dropped.
    pub(super) async fn send_binding_calls(self: Arc<Self>, partition: PartitionId) {
        let queued = self.shards.calls_queued(partition);
        // The shards take turns, so that none has to wait until another has no calls left.
        let mut turns = self.shards.all().cycle();
        let mut next_call = || {
            let take = |shard| self.shards.look(shard, |it, _| it.bindings(partition).next_call());
            turns.by_ref().take(self.shards.all().count()).find_map(take)
        };
        let mut in_flight = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                call = queued.wait_for(&mut next_call), if in_flight.len() < MAX_CALLS_IN_FLIGHT => {
                    in_flight.push(self.send_binding_call(partition, call));
                }
                Some(()) = in_flight.next() => {}
            }
        }
    }

    async fn send_binding_call(&self, partition: PartitionId, call: BindingCall) {
        match call {
            BindingCall::Attach(attach) => self.attach(partition, attach).await,
            BindingCall::ReportEnd(report) => self.report_end(partition, report).await,
        }
    }

    /// Sends an `Attach` until it has a final answer or is no longer wanted.
    async fn attach(&self, partition: PartitionId, attach: Attach) {
        let Attach { session, moves, join, identity } = attach;
        let request = AttachRequest {
            partition: partition.0,
            join: join.to_wire(),
            binding: Some(self.wire_binding(session, moves)),
            identity: Some(identity),
        };
        let router = self.carrier.router();
        let mut backoff = Backoff::default();
        let shard = self.shards.of_session(session);
        let is_wanted =
            || self.shards.look(shard, |it, _| it.bindings(partition).is_attaching(session, moves));
        while is_wanted() {
            let route = router.current(partition);
            let attempt = router.attempt(partition, Request::Attach(request.clone()), MASTER_SLACK);
            match attempt.await.and_then(AttachReply::from_reply) {
                Err(failure) if failure.is_transient() => {
                    backoff.heed(&failure);
                    router.pause(partition, route.as_ref(), &mut backoff).await;
                }
                answer => self.update(shard, |clients, now| {
                    clients.on_attach_answered(now, partition, session, moves, answer);
                }),
            }
        }
    }

    /// Sends a report once. After a failure, only another renewal can justify another report.
    async fn report_end(&self, partition: PartitionId, report: ReportEnd) {
        let ReportEnd { session, moves, join, epoch } = report;
        let request = Request::EndSession(EndSessionRequest {
            partition: partition.0,
            join: join.to_wire(),
            lapsed: Some(self.wire_binding(session, moves)),
            epoch: epoch.map_or(0, |epoch| epoch.0),
            fail_unless_expiry: true,
            ..EndSessionRequest::default()
        });
        let answer = self.carrier.router().attempt(partition, request, MASTER_SLACK).await;
        let outcome = ReportOutcome::of(&answer);
        self.update(self.shards.of_session(session), |clients, _| {
            clients.on_report_answered(partition, session, moves, outcome);
        });
    }

    fn wire_binding(&self, session: SessionId, moves: u64) -> Binding {
        let carrier_secret = self.carrier.secret().to_bytes();
        Binding { session: session.to_bytes(), moves, carrier_secret }
    }
}

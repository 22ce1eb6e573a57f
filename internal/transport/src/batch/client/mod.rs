//! The real [`Network`], which sends calls on `Batch` streams.
//!
//! There is one HTTP/2 connection to each endpoint, which all the sessions of an `Env` share. A
//! caller only puts its call in a queue. The connection's task takes whatever has queued and sends
//! it as one message, so calls are batched under load, and never wait for a batch to fill.
//!
//! `lane` chooses a call's `queue` among the connection's `queues`, `window` paces the large
//! calls, and `throttle` spares a server that is short of CPU. `streams` decides which `stream`
//! carries each lane.

mod connection;
mod lane;
mod queue;
mod queues;
mod set_aside;
mod stream;
mod streams;
mod throttle;
mod window;

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use bytes::Bytes;
use connection::Connection;
use foldhash::HashMap;
use futures_util::{FutureExt, future::BoxFuture};
use lane::Lane;
use parking_lot::Mutex;
use rimlock_proto::{CellId, Endpoint, Request, v1::GetCellRequest};
use set_aside::SetAside;
use tokio::sync::oneshot;

use crate::{Answer, Backlog, ConnectionError, Network, PendingAnswer, net::Dialer, udp};

/// A connection is not replaced until it is this old. Many sessions may share it and time out
/// together, and each of them would otherwise replace the connection that the last one has just
/// made.
const MIN_CONNECTION_AGE: Duration = Duration::from_secs(1);

pub(crate) struct GrpcNetwork {
    dialer: Dialer,
    backlog: Backlog,
    /// The connection that new calls to each endpoint use.
    connections: Mutex<HashMap<Endpoint, Arc<Connection>>>,
    /// Connections that have just been replaced. A carrier that leaves a proxy tells it so, but
    /// behind a load balancer the new connection may lead to another proxy. So that KeepAlive is
    /// sent on the old connection too.
    retired: SetAside,
    /// Connections that have just been dialled for a probe, which the probes of other sessions share.
    probing: SetAside,
    /// Connections on which a probe has just been answered. Behind a load balancer, only these are
    /// known to lead to a proxy that works.
    answering: SetAside,
    may_throttle: bool,
}

impl GrpcNetwork {
    pub fn new(dialer: Dialer, backlog: Backlog, may_throttle: bool) -> Self {
        Self {
            dialer,
            backlog,
            connections: Mutex::default(),
            retired: SetAside::default(),
            probing: SetAside::default(),
            answering: SetAside::default(),
            may_throttle,
        }
    }

    /// Returns the pooled connection to `to`. If there is none, or it has broken, this gets another.
    fn connection(&self, to: &Endpoint) -> Arc<Connection> {
        let mut connections = self.connections.lock();
        if let Some(connection) = connections.get(to).filter(|known| !known.queues.is_broken()) {
            return connection.clone();
        }
        let connection = self.answering.get(to).unwrap_or_else(|| self.dial(to));
        connections.insert(to.clone(), connection.clone());
        connection
    }

    fn dial(&self, to: &Endpoint) -> Arc<Connection> {
        Connection::dial(&self.dialer, &self.backlog, to)
    }

    fn call_on(&self, connection: Arc<Connection>, cell: CellId, request: Request) -> InFlight {
        let (sender, answer) = oneshot::channel();
        let (lane, id) = connection.push(cell, request, sender, self.may_throttle);
        InFlight { connection, lane, id, answer }
    }
}

impl Network for GrpcNetwork {
    fn call(&self, to: &Endpoint, cell: CellId, request: Request) -> Box<dyn PendingAnswer> {
        let is_leaving = matches!(&request, Request::KeepAlive(call) if call.leave_in_ms.is_some());
        if is_leaving && let Some(old) = self.retired.get(to) {
            let (unheeded, _) = oneshot::channel();
            old.push(cell, request.clone(), unheeded, false);
        }
        Box::new(self.call_on(self.connection(to), cell, request))
    }

    fn probe(&self, to: &Endpoint, cell: CellId) -> BoxFuture<'static, Answer> {
        let connection = self.probing.get(to).unwrap_or_else(|| self.dial(to));
        self.probing.put(to, &connection);
        let mut call = self.call_on(connection, cell, Request::GetCell(GetCellRequest::default()));
        let (answering, to) = (self.answering.clone(), to.clone());
        Box::pin(async move {
            let answer = (&mut call).await;
            if matches!(answer, Ok(Ok(_))) {
                answering.put(&to, &call.connection);
            }
            answer
        })
    }

    fn exchange_datagram(
        &self,
        to: &Endpoint,
        datagram: Bytes,
    ) -> BoxFuture<'static, Option<Bytes>> {
        let to = to.clone();
        Box::pin(async move { udp::exchange(&to, &datagram).await.ok() })
    }

    fn redial(&self, to: &Endpoint) {
        let mut connections = self.connections.lock();
        if connections.get(to).is_none_or(|known| known.dialled.elapsed() < MIN_CONNECTION_AGE) {
            return;
        }
        let old = connections.remove(to).expect("the connection was just found, under this lock");
        // No carrier has a tenure to leave on a connection that has never carried a KeepAlive.
        if old.has_had_keep_alive() {
            self.retired.put(to, &old);
        }
    }
}

/// The future of one call. It keeps its connection open, and dropping it abandons the call.
struct InFlight {
    connection: Arc<Connection>,
    lane: Lane,
    id: u64,
    answer: oneshot::Receiver<Answer>,
}

impl Future for InFlight {
    type Output = Answer;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let dropped =
            |_| Err(ConnectionError { sent: true, cause: "the connection closed".into() });
        self.answer.poll_unpin(cx).map(|answer| answer.unwrap_or_else(dropped))
    }
}

impl PendingAnswer for InFlight {
    fn last_heard(&self) -> Option<Duration> {
        Some(self.connection.queues.if_used(self.lane, |queue| queue.last_answered)??.elapsed())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        if !self.answer.is_terminated() {
            let now = Instant::now();
            self.connection.queues.for_caller(self.lane, |queue| queue.abandon(now, self.id));
        }
    }
}

//! The real network: `Batch` streams over pooled HTTP/2 connections.

mod connection;
mod queue;
mod stream;

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use connection::{Connection, Lane};
use foldhash::HashMap;
use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use rimlock_proto::{CellId, Endpoint, Outcome, Request};
use tokio::sync::oneshot;

use crate::{
    Broken, Network,
    net::{self, Dialer},
};

/// Many sessions may share a connection, and they all lose patience with it together.
const MIN_CONNECTION_AGE: Duration = Duration::from_secs(1);

type Pool = Mutex<HashMap<Endpoint, Arc<Connection>>>;

pub(crate) struct GrpcNetwork {
    dialer: Dialer,
    connections: Pool,
    /// Behind a load balancer, only the old connection leads to the proxy that is being left.
    retired: Arc<Pool>,
}

impl GrpcNetwork {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, connections: Pool::default(), retired: Arc::default() }
    }

    fn connection(&self, to: &Endpoint) -> Arc<Connection> {
        let mut connections = self.connections.lock();
        if let Some(connection) = connections.get(to).filter(|known| !known.is_broken()) {
            return connection.clone();
        }
        let connection = Connection::dial(&self.dialer, to);
        connections.insert(to.clone(), connection.clone());
        connection
    }
}

impl Network for GrpcNetwork {
    fn call(
        &self,
        to: &Endpoint,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Result<Outcome, Broken>> {
        if matches!(&request, Request::KeepAlive(call) if call.leave_in_ms.is_some())
            && let Some(old) = self.retired.lock().get(to)
        {
            old.with(Lane::Urgent, |queue| queue.push(cell, request.clone(), oneshot::channel().0));
        }
        let lane = match request {
            Request::KeepAlive(_) | Request::AwaitMaster(_) => Lane::Urgent,
            _ => Lane::Data,
        };
        let (connection, (answer, answered)) = (self.connection(to), oneshot::channel());
        let id = connection.with(lane, |queue| queue.push(cell, request, answer));
        InFlight { connection, lane, id, answered }.boxed()
    }

    fn last_heard(&self, to: &Endpoint) -> Option<Duration> {
        let connection = self.connections.lock().get(to)?.clone();
        Some(connection.with(Lane::Urgent, |queue| queue.last_answered)?.elapsed())
    }

    fn ask(&self, to: &Endpoint, datagram: Bytes) -> BoxFuture<'static, Option<Bytes>> {
        let to = to.clone();
        Box::pin(async move { net::exchange(&to, &datagram).await.ok() })
    }

    fn redial(&self, to: &Endpoint) {
        let mut connections = self.connections.lock();
        if connections.get(to).is_some_and(|c| c.dialled.elapsed() >= MIN_CONNECTION_AGE)
            && let Some(old) = connections.remove(to)
            && old.with(Lane::Urgent, |queue| queue.was_used())
        {
            let (retired, to) = (self.retired.clone(), to.clone());
            retired.lock().insert(to.clone(), old);
            tokio::spawn(async move {
                tokio::time::sleep(MIN_CONNECTION_AGE).await;
                retired.lock().remove(&to);
            });
        }
    }
}

struct InFlight {
    connection: Arc<Connection>,
    lane: Lane,
    id: u64,
    answered: oneshot::Receiver<Result<Outcome, Broken>>,
}

impl Future for InFlight {
    type Output = Result<Outcome, Broken>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let dropped = |_| Err(Broken { sent: true, cause: "the connection closed".into() });
        self.answered.poll_unpin(cx).map(|answer| answer.unwrap_or_else(dropped))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        if !self.answered.is_terminated() {
            self.connection.with(self.lane, |queue| queue.abandon(self.id));
        }
    }
}

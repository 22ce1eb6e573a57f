//! The real network: `Batch` streams over pooled HTTP/2 connections.

use std::{
    collections::VecDeque,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{FutureExt, Stream, future::BoxFuture};
use parking_lot::Mutex;
use rimlock_proto::{
    CellId, Endpoint, Failure, Outcome, Reply, Request,
    limits::{MAX_MESSAGE_BYTES, PAGE_BYTES},
    net::{self, Dialer},
    v1::{Call, Calls, rimlock_client::RimlockClient},
};
use tokio::{sync::oneshot, task::AbortHandle};
use tonic::{Status, transport::Channel};

use super::network::{Broken, Network};

const MAX_CALLS: usize = 512 * 1024;
const MAX_QUEUED_BYTES: usize = 64 * 1024 * 1024;
/// Many sessions may share a connection, and they all lose patience with it together.
const MIN_CONNECTION_AGE: Duration = Duration::from_secs(1);

pub(super) struct GrpcNetwork {
    dialer: Dialer,
    connections: Mutex<HashMap<Endpoint, Connection>>,
    /// Behind a load balancer, only the old connection leads to the proxy that is being left.
    retired: Arc<Mutex<HashMap<Endpoint, Arc<Lane>>>>,
}

/// KeepAlives have a lane of their own, so that they never queue behind data.
struct Connection {
    channel: Channel,
    dialled: Instant,
    lanes: [Option<Arc<Lane>>; 2],
}

impl GrpcNetwork {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, connections: Mutex::default(), retired: Arc::default() }
    }
}

impl Connection {
    fn new(dialer: &Dialer, to: &Endpoint) -> Self {
        Self { channel: dialer.channel(to), dialled: Instant::now(), lanes: [None, None] }
    }

    fn is_broken(&self) -> bool {
        self.lanes.iter().flatten().any(|lane| lane.queue.lock().ended.is_some())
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
            old.queue.lock().push(cell, request.clone(), oneshot::channel().0);
        }
        let lane = {
            let mut connections = self.connections.lock();
            let connection =
                connections.entry(to.clone()).or_insert_with(|| Connection::new(&self.dialer, to));
            if connection.is_broken() {
                *connection = Connection::new(&self.dialer, to);
            }
            let urgent = matches!(request, Request::KeepAlive(_) | Request::AwaitMaster(_));
            let lane = &mut connection.lanes[usize::from(urgent)];
            lane.get_or_insert_with(|| Lane::open(connection.channel.clone())).clone()
        };
        let (answer, answered) = oneshot::channel();
        let id = lane.queue.lock().push(cell, request, answer);
        InFlight { lane, id, answered }.boxed()
    }

    fn ask(&self, to: &Endpoint, datagram: Bytes) -> BoxFuture<'static, Option<Bytes>> {
        let to = to.clone();
        Box::pin(async move { net::exchange(&to, &datagram).await.ok() })
    }

    fn redial(&self, to: &Endpoint) {
        let mut connections = self.connections.lock();
        if connections.get(to).is_some_and(|c| c.dialled.elapsed() >= MIN_CONNECTION_AGE)
            && let Some(Connection { lanes: [_, Some(lane)], .. }) = connections.remove(to)
        {
            let (retired, to) = (self.retired.clone(), to.clone());
            retired.lock().insert(to.clone(), lane);
            tokio::spawn(async move {
                tokio::time::sleep(MIN_CONNECTION_AGE).await;
                retired.lock().remove(&to);
            });
        }
    }
}

/// One stream. It closes when neither the pool nor a call holds it.
struct Lane {
    queue: Arc<Mutex<Queue>>,
    reader: AbortHandle,
}

impl Lane {
    fn open(channel: Channel) -> Arc<Self> {
        let queue = Arc::new(Mutex::new(Queue::default()));
        let mut ending = Ending { queue: queue.clone(), cause: "the connection closed".into() };
        let reader = tokio::spawn(async move {
            if let Err(status) = read_answers(channel, &ending.queue).await {
                ending.cause = Failure::from(status).message;
            }
            drop(ending);
        });
        Arc::new(Self { queue, reader: reader.abort_handle() })
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

/// Fails the lane's calls however its task ends.
struct Ending {
    queue: Arc<Mutex<Queue>>,
    cause: String,
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.queue.lock().end(mem::take(&mut self.cause));
    }
}

async fn read_answers(channel: Channel, queue: &Arc<Mutex<Queue>>) -> Result<(), Status> {
    let mut client = RimlockClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let mut answers = client.batch(Outbound(queue.clone())).await?.into_inner();
    while let Some(batch) = answers.message().await? {
        let mut queue = queue.lock();
        for answer in batch.answers {
            if let Some(caller) = queue.waiting.remove(&answer.id) {
                let unknown = || Err(Failure::interrupted("the answer is of an unknown kind"));
                let _ = caller.send(Ok(answer.reply.map_or_else(unknown, Reply::into_outcome)));
            }
        }
    }
    Ok(())
}

type Caller = oneshot::Sender<Result<Outcome, Broken>>;

#[derive(Default)]
struct Queue {
    last_id: u64,
    /// Calls with a higher id have not left this process.
    last_sent: u64,
    unsent: VecDeque<(Call, usize)>,
    unsent_bytes: usize,
    abandoned: Vec<u64>,
    waiting: HashMap<u64, Caller>,
    sender: Option<Waker>,
    ended: Option<String>,
}

impl Queue {
    fn push(&mut self, cell: CellId, request: Request, caller: Caller) -> u64 {
        self.last_id += 1;
        if let Some(cause) = self.ended.clone() {
            let _ = caller.send(Err(Broken { sent: false, cause }));
        } else if self.waiting.len() + self.abandoned.len() >= MAX_CALLS
            || self.unsent_bytes >= MAX_QUEUED_BYTES
        {
            let full = Failure::unavailable("too many calls are waiting on one connection");
            let _ = caller.send(Ok(Err(full)));
        } else {
            let bytes = request.encoded_len() + 32;
            self.unsent_bytes += bytes;
            let call = Call { id: self.last_id, cell: cell.0, request: Some(request) };
            self.unsent.push_back((call, bytes));
            self.waiting.insert(self.last_id, caller);
            self.wake_sender();
        }
        self.last_id
    }

    fn abandon(&mut self, id: u64) {
        if self.waiting.remove(&id).is_some() && id <= self.last_sent {
            self.abandoned.push(id);
            self.wake_sender();
        }
    }

    fn next_batch(&mut self) -> Option<Calls> {
        let abandoned = self.abandoned.split_off(self.abandoned.len().saturating_sub(16 * 1024));
        let (mut batch, mut size) = (Calls { calls: Vec::new(), abandoned }, 0);
        while size < PAGE_BYTES
            && let Some((call, bytes)) = self.unsent.pop_front()
        {
            self.unsent_bytes -= bytes;
            self.last_sent = call.id;
            if self.waiting.contains_key(&call.id) {
                size += bytes;
                batch.calls.push(call);
            }
        }
        (!batch.calls.is_empty() || !batch.abandoned.is_empty()).then_some(batch)
    }

    fn end(&mut self, cause: String) {
        for (id, caller) in self.waiting.drain() {
            let _ = caller.send(Err(Broken { sent: id <= self.last_sent, cause: cause.clone() }));
        }
        self.unsent.clear();
        self.ended = Some(cause);
        self.wake_sender();
    }

    fn wake_sender(&mut self) {
        if let Some(sender) = self.sender.take() {
            sender.wake();
        }
    }
}

struct Outbound(Arc<Mutex<Queue>>);

impl Stream for Outbound {
    type Item = Calls;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Calls>> {
        let mut queue = self.0.lock();
        if queue.ended.is_some() {
            return Poll::Ready(None);
        }
        let batch = queue.next_batch();
        if batch.is_none() {
            queue.sender = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(batch)
    }
}

struct InFlight {
    lane: Arc<Lane>,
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
            self.lane.queue.lock().abandon(self.id);
        }
    }
}

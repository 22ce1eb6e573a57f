//! One HTTP/2 connection and its `Batch` streams, all driven by one task.
//!
//! Callers and the task meet only at the queues. A connection is never repaired: once it has failed,
//! or a stream that is in use has, it counts as broken and the pool dials another.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Instant,
};

use futures_util::FutureExt;
use rimlock_proto::{CellId, Endpoint, Request, root_cause};
use tokio::task::AbortHandle;

use super::{
    lane::Lane,
    queue::{NewCall, ResultSender},
    queues::Queues,
    stream::{Ended, Opener},
    streams::Streams,
};
use crate::{Backlog, drive, net::Dialer};

/// The callers' handle on a connection. The connection closes when this is dropped, which is once
/// neither the pool nor a call in flight holds it.
pub(super) struct Connection {
    /// When dialling began.
    pub dialled: Instant,
    pub queues: Arc<Queues>,
    has_had_keep_alive: AtomicBool,
    task: AbortHandle,
}

impl Connection {
    /// Starts to connect, and returns at once. Calls wait in the queues until the connection is
    /// made.
    pub fn dial(dialer: &Dialer, backlog: &Backlog, to: &Endpoint) -> Arc<Self> {
        let queues = Arc::<Queues>::default();
        let dialer = dialer.clone();
        let backlog = backlog.clone();
        let to = to.clone();
        // The guard is made outside the task, so it also works if the task is never polled.
        let mut guard =
            FailCallsOnDrop { queues: queues.clone(), cause: "the connection closed".into() };
        let task = tokio::spawn(async move {
            if let Err(Ended(cause)) = run(&guard.queues, &dialer, &backlog, &to).await {
                guard.cause = cause;
            }
            drop(guard);
        });
        Arc::new(Self {
            dialled: Instant::now(),
            queues,
            has_had_keep_alive: AtomicBool::new(false),
            task: task.abort_handle(),
        })
    }

    /// Queues a call, and returns its lane and its id.
    pub fn push(
        &self,
        cell: CellId,
        request: Request,
        sender: ResultSender,
        may_throttle: bool,
    ) -> (Lane, u64) {
        if matches!(request, Request::KeepAlive(_)) {
            self.has_had_keep_alive.store(true, SeqCst);
        }
        let bytes = request.encoded_len();
        let lane = Lane::of(&request, bytes);
        let is_new_work = may_throttle && lane.is_new_work(&request);
        let call = NewCall { cell, request, bytes, is_new_work, sender };
        let now = Instant::now();
        (lane, self.queues.for_caller(lane, |queue| queue.push(now, call)))
    }

    pub fn has_had_keep_alive(&self) -> bool {
        self.has_had_keep_alive.load(SeqCst)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Fails the connection's calls when its task ends, even if that is by an abort or a panic.
struct FailCallsOnDrop {
    queues: Arc<Queues>,
    cause: String,
}

impl Drop for FailCallsOnDrop {
    fn drop(&mut self) {
        self.queues.fail(&Lane::ALL, &self.cause);
    }
}

/// Connects, and then sends calls and delivers answers until the connection closes.
async fn run(
    queues: &Queues,
    dialer: &Dialer,
    backlog: &Backlog,
    to: &Endpoint,
) -> Result<(), Ended> {
    // The handshake's state is large. Boxing it frees that memory once the handshake is done.
    let dialled = Box::pin(dialer.http2(to)).await;
    let (requests, mut http2) = dialled.map_err(|error| Ended(root_cause(&error)))?;
    let mut streams = Streams::new(queues, Opener::new(requests, dialer, to));
    drive(backlog, |cx| {
        queues.task.register(cx.waker());
        streams.send(cx);
        // This writes what was just sent, and reads what has arrived. Answers that came just before
        // the connection closed are still delivered.
        let closed = http2.poll_unpin(cx);
        streams.receive(cx);
        closed.map_err(|error| streams.explain(error))
    })
    .await
}

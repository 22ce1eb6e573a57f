//! One HTTP/2 connection and its two `Batch` streams, all driven by one task.
//!
//! Callers and the task meet only at the streams' queues. A connection is never repaired: once it
//! or either stream has failed, it counts as broken and the pool dials another.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Context,
    time::Instant,
};

use bytes::Bytes;
use futures_util::{FutureExt, task::AtomicWaker};
use h2::client::SendRequest;
use parking_lot::Mutex;
use rimlock_proto::{Endpoint, Request, root_cause};
use tokio::task::AbortHandle;

use super::{
    queue::Queue,
    stream::{Ended, Stream},
};
use crate::{Backlog, drive, net::Dialer};

/// Which of a connection's two streams a call goes on. KeepAlives have a stream of their own, so
/// that they never queue behind data.
#[derive(Clone, Copy)]
pub(super) enum StreamKind {
    /// For `KeepAlive`, and for `AwaitMaster`, on which a carrier's lease also depends.
    KeepAlive,
    Data,
}

impl StreamKind {
    const COUNT: usize = 2;

    pub fn of(request: &Request) -> Self {
        match request {
            Request::KeepAlive(_) | Request::AwaitMaster(_) => Self::KeepAlive,
            _ => Self::Data,
        }
    }
}

/// A connection's streams, by [`StreamKind`]. Each is `None` before its first call, and once it has
/// failed.
type Streams = [Option<Stream>; StreamKind::COUNT];

/// The callers' handle on a connection. The connection closes when this is dropped, which is once
/// neither the pool nor a call in flight holds it.
pub(super) struct Connection {
    /// When dialling began.
    pub dialled: Instant,
    shared: Arc<Shared>,
    task: AbortHandle,
}

/// What the callers share with the connection's task.
#[derive(Default)]
struct Shared {
    /// The calls of each stream, by [`StreamKind`].
    queues: [Mutex<Queue>; StreamKind::COUNT],
    /// Wakes the task when a queue has something to send.
    task: AtomicWaker,
    /// Whether the connection or either of its streams has failed.
    broken: AtomicBool,
}

impl Connection {
    /// Starts to connect, and returns at once. Calls wait in the queues until the connection is
    /// made.
    pub fn dial(dialer: &Dialer, backlog: &Backlog, to: &Endpoint) -> Arc<Self> {
        let shared = Arc::<Shared>::default();
        let dialer = dialer.clone();
        let backlog = backlog.clone();
        let to = to.clone();
        // The guard is made outside the task, so it also works if the task is never polled.
        let mut guard =
            FailCallsOnDrop { shared: shared.clone(), cause: "the connection closed".into() };
        let task = tokio::spawn(async move {
            if let Err(Ended(cause)) = guard.shared.run(&dialer, &backlog, &to).await {
                guard.cause = cause;
            }
            drop(guard);
        });
        Arc::new(Self { dialled: Instant::now(), shared, task: task.abort_handle() })
    }

    pub fn is_broken(&self) -> bool {
        self.shared.broken.load(SeqCst)
    }

    /// Runs `action` on the queue of one stream, and wakes the task if there is then something to
    /// send.
    pub fn with_queue<T>(&self, kind: StreamKind, action: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.shared.queues[kind as usize].lock();
        let result = action(&mut queue);
        let has_more_to_send = queue.has_more_to_send();
        drop(queue);
        if has_more_to_send {
            self.shared.task.wake();
        }
        result
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Fails the connection's calls when its task ends, even if that is by an abort or a panic.
struct FailCallsOnDrop {
    shared: Arc<Shared>,
    cause: String,
}

impl Drop for FailCallsOnDrop {
    fn drop(&mut self) {
        for queue in &self.shared.queues {
            self.shared.fail(queue, &self.cause);
        }
    }
}

impl Shared {
    /// Connects, and then sends calls and delivers answers until the connection closes.
    async fn run(&self, dialer: &Dialer, backlog: &Backlog, to: &Endpoint) -> Result<(), Ended> {
        // The handshake's state is large. Boxing it frees that memory once the handshake is done.
        let dialled = Box::pin(dialer.http2(to)).await;
        let (mut opener, mut http2) = dialled.map_err(|error| Ended(root_cause(&error)))?;
        let mut streams = Streams::default();
        drive(backlog, |cx| {
            self.task.register(cx.waker());
            self.for_each_stream(&mut streams, |queue, stream| {
                send_queued(queue, stream, &mut opener, cx)
            });
            // This writes what was just sent, and reads what has arrived. Answers that came just
            // before the connection closed are still delivered.
            let closed = http2.poll_unpin(cx);
            self.for_each_stream(&mut streams, |queue, stream| match stream {
                Some(stream) => stream.receive(|answers| queue.lock().deliver(answers)),
                None => Ok(()),
            });
            closed.map_err(Ended::from)
        })
        .await
    }

    /// Runs `step` on each stream with its queue. If the step fails, so do that stream's calls, but
    /// the other stream's calls can still be answered.
    fn for_each_stream(
        &self,
        streams: &mut Streams,
        mut step: impl FnMut(&Mutex<Queue>, &mut Option<Stream>) -> Result<(), Ended>,
    ) {
        for (queue, stream) in self.queues.iter().zip(streams) {
            if let Err(Ended(cause)) = step(queue, stream) {
                *stream = None;
                self.fail(queue, &cause);
            }
        }
    }

    /// Fails the calls of `queue`. The connection is marked broken first, so that a caller who
    /// tries again at once gets a new connection.
    fn fail(&self, queue: &Mutex<Queue>, cause: &str) {
        self.broken.store(true, SeqCst);
        queue.lock().fail_all(cause);
    }
}

/// Sends what is in `queue`, for as long as the server has room. The stream is opened on first use.
fn send_queued(
    queue: &Mutex<Queue>,
    stream: &mut Option<Stream>,
    opener: &mut SendRequest<Bytes>,
    cx: &mut Context<'_>,
) -> Result<(), Ended> {
    while queue.lock().has_more_to_send() {
        if stream.is_none() {
            *stream = Stream::open(opener, cx)?;
        }
        let Some(stream) = stream.as_mut() else { break };
        if !stream.has_room(cx) {
            break;
        }
        // The queue is unlocked again before the message is encoded.
        let message = queue.lock().next_message();
        if let Some(message) = message {
            stream.send(&message)?;
        }
    }
    Ok(())
}

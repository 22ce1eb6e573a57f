//! One HTTP/2 connection and its two lanes, all driven by one task.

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
use rimlock_proto::{Endpoint, root_cause};
use tokio::task::AbortHandle;

use super::{
    queue::Queue,
    stream::{Ended, Stream},
};
use crate::{drive, net::Dialer};

/// KeepAlives have a stream of their own, so that they never queue behind data.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    Urgent,
    Data,
}

/// It closes when neither the pool nor a call holds it.
pub(super) struct Connection {
    pub dialled: Instant,
    shared: Arc<Shared>,
    task: AbortHandle,
}

#[derive(Default)]
struct Shared {
    queues: [Mutex<Queue>; 2],
    task: AtomicWaker,
    broken: AtomicBool,
}

impl Connection {
    pub fn dial(dialer: &Dialer, to: &Endpoint) -> Arc<Self> {
        let (shared, dialer, to) = (Arc::<Shared>::default(), dialer.clone(), to.clone());
        let mut ending = Ending { shared: shared.clone(), cause: "the connection closed".into() };
        let task = tokio::spawn(async move {
            if let Err(Ended(cause)) = ending.shared.run(&dialer, &to).await {
                ending.cause = cause;
            }
            drop(ending);
        });
        Arc::new(Self { dialled: Instant::now(), shared, task: task.abort_handle() })
    }

    pub fn is_broken(&self) -> bool {
        self.shared.broken.load(SeqCst)
    }

    /// Runs `step` on a lane's queue, and has whatever it adds sent.
    pub fn with<T>(&self, lane: Lane, step: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.shared.queues[lane as usize].lock();
        let (result, more) = (step(&mut queue), queue.has_more_to_send());
        drop(queue);
        if more {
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

/// Fails the calls however the task ends.
struct Ending {
    shared: Arc<Shared>,
    cause: String,
}

impl Drop for Ending {
    fn drop(&mut self) {
        self.shared.queues.iter().for_each(|queue| self.shared.end(queue, &self.cause));
    }
}

impl Shared {
    async fn run(&self, dialer: &Dialer, to: &Endpoint) -> Result<(), Ended> {
        // Boxed, so that a handshake's large state is not kept for the connection's life.
        let dialled = Box::pin(dialer.http2(to)).await;
        let (mut opener, mut http2) = dialled.map_err(|error| Ended(root_cause(&error)))?;
        let mut streams = [None, None];
        drive(|cx| {
            self.task.register(cx.waker());
            self.each_lane(&mut streams, |queue, stream| send(queue, stream, &mut opener, cx));
            let closed = http2.poll_unpin(cx);
            self.each_lane(&mut streams, |queue, stream| match stream {
                Some(stream) => stream.receive(|answers| queue.lock().deliver(answers)),
                None => Ok(()),
            });
            closed.map_err(Ended::from)
        })
        .await
    }

    /// A lane that fails leaves the other's calls to be answered.
    fn each_lane(
        &self,
        streams: &mut [Option<Stream>; 2],
        mut step: impl FnMut(&Mutex<Queue>, &mut Option<Stream>) -> Result<(), Ended>,
    ) {
        for (queue, stream) in self.queues.iter().zip(streams) {
            if let Err(Ended(cause)) = step(queue, stream) {
                *stream = None;
                self.end(queue, &cause);
            }
        }
    }

    fn end(&self, queue: &Mutex<Queue>, cause: &str) {
        self.broken.store(true, SeqCst);
        queue.lock().end(cause);
    }
}

/// Opens the lane's stream on its first use.
fn send(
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
        let batch = queue.lock().next_batch();
        batch.map_or(Ok(()), |batch| stream.send(&batch))?;
    }
    Ok(())
}

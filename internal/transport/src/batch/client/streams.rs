//! The `Batch` streams of one connection: which lanes each carries, and what follows when one ends.
//!
//! A load balancer that speaks HTTP/2 may send each stream to another proxy. The streams have then
//! *parted*. Only the proxy that gets a session's KeepAlives can let it cache, so small calls move
//! to the KeepAlive stream. Large calls stay where they are: they are writes, which any proxy can
//! forward, and on the KeepAlive stream they would delay renewals.

use std::{pin::Pin, task::Context, time::Instant};

use futures_util::FutureExt;
use rimlock_proto::v1::Answers;
use tokio::time::{Sleep, sleep_until};

use super::{
    lane::Lane,
    queue::Queue,
    queues::Queues,
    stream::{Ended, Opener, Stream},
};
use crate::batch::headers::CONNECTION_HEADER;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    KeepAlive,
    Small,
    Large,
}

impl Kind {
    const ALL: [Self; 3] = [Self::KeepAlive, Self::Small, Self::Large];
}

pub(super) struct Streams<'a> {
    queues: &'a Queues,
    opener: Opener<'a>,
    /// The streams by [`Kind`]. Each is `None` before its first call, and once it has ended.
    open: [Option<Box<Stream>>; Kind::ALL.len()],
    /// Once the streams have parted, this is the id of the last small call that went astray.
    parted_after: Option<u64>,
    /// Wakes the task when large calls have waited long enough for their window.
    window_timer: Option<Pin<Box<Sleep>>>,
}

impl<'a> Streams<'a> {
    pub fn new(queues: &'a Queues, opener: Opener<'a>) -> Self {
        Self { queues, opener, open: Default::default(), parted_after: None, window_timer: None }
    }

    /// The lanes whose calls are sent on a stream, most urgent first.
    fn lanes(&self, kind: Kind) -> &'static [Lane] {
        match (kind, self.parted_after) {
            (Kind::KeepAlive, None) => &[Lane::Lease, Lane::Hold],
            (Kind::KeepAlive, Some(_)) => &[Lane::Lease, Lane::Hold, Lane::Small],
            (Kind::Small, None) => &[Lane::Small],
            (Kind::Small, Some(_)) => &[],
            (Kind::Large, _) => &[Lane::Large],
        }
    }

    /// Sends what is queued, as far as the server has room.
    pub fn send(&mut self, cx: &mut Context<'_>) {
        for kind in Kind::ALL {
            let lanes = self.lanes(kind);
            if let Err(Ended(cause)) = lanes.iter().try_for_each(|&it| self.send_lane(kind, it, cx))
            {
                self.open[kind as usize] = None;
                self.queues.fail(lanes, &cause);
            }
        }
    }

    fn send_lane(&mut self, kind: Kind, lane: Lane, cx: &mut Context<'_>) -> Result<(), Ended> {
        while self.queues.if_used(lane, |queue| queue.has_more_to_send()) == Some(true) {
            let slot = &mut self.open[kind as usize];
            if slot.is_none() {
                *slot = self.opener.open(cx)?.map(Box::new);
            }
            let Some(stream) = slot else { break };
            if !stream.has_room(cx) {
                break;
            }
            // The queue is unlocked again before the message is encoded.
            let next = |queue: &mut Queue| queue.next_message(Instant::now());
            let Some(message) = self.queues.if_used(lane, next).flatten() else {
                self.await_window(lane, cx);
                break;
            };
            stream.send(&message)?;
        }
        Ok(())
    }

    /// Has the task woken when the window of `lane` opens by itself.
    fn await_window(&mut self, lane: Lane, cx: &mut Context<'_>) {
        let Some(until) = self.queues.if_used(lane, |it| it.held_until()).flatten() else { return };
        let timer = self.window_timer.get_or_insert_with(|| Box::pin(sleep_until(until.into())));
        timer.as_mut().reset(until.into());
        if timer.poll_unpin(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }

    /// Delivers the answers that the connection has read. It must be called after each poll of the
    /// connection.
    pub fn receive(&mut self, cx: &mut Context<'_>) {
        let queues = self.queues;
        for kind in Kind::ALL {
            let lanes = if kind == Kind::Small { &[Lane::Small] } else { self.lanes(kind) };
            let Some(stream) = &mut self.open[kind as usize] else { continue };
            let received = stream.receive(|Answers { mut answers }| {
                let now = Instant::now();
                for &lane in lanes {
                    queues.if_used(lane, |queue| queue.deliver(now, &mut answers));
                }
                // The answers may have made room in the window.
                if kind == Kind::Large {
                    cx.waker().wake_by_ref();
                }
            });
            if let Err(Ended(cause)) = received {
                self.on_end(kind, &cause);
                cx.waker().wake_by_ref();
            }
        }
        if self.parted_after.is_none() && self.have_parted() {
            self.move_small_calls();
            cx.waker().wake_by_ref();
        }
    }

    /// Explains why the connection has failed.
    pub fn explain(&self, error: h2::Error) -> Ended {
        match self.open.iter().flatten().find(|stream| stream.awaits_first_response()) {
            Some(first) => first.explain(error),
            None => error.into(),
        }
    }

    /// Deals with the end of a stream. The other streams' calls can still be answered.
    fn on_end(&mut self, kind: Kind, cause: &str) {
        self.open[kind as usize] = None;
        match (kind, self.lanes(kind), self.parted_after) {
            (Kind::Small, _, Some(last)) => {
                self.queues.if_used(Lane::Small, |queue| queue.fail_up_to(last, cause));
            }
            // Load balancers end idle streams. The lane's next call opens another, and the sessions
            // keep their proxy and their caches.
            (Kind::Small | Kind::Large, &[lane], _)
                if self.queues.if_used(lane, Queue::try_change_stream) == Some(true) => {}
            (_, lanes, _) => self.queues.fail(lanes, cause),
        }
    }

    fn have_parted(&self) -> bool {
        let process = |kind: Kind| self.open[kind as usize].as_ref()?.process();
        process(Kind::KeepAlive).zip(process(Kind::Small)).is_some_and(|(a, b)| a != b)
    }

    /// Sends later small calls on the KeepAlive stream. Their own stream ends once it has answered
    /// the earlier ones.
    fn move_small_calls(&mut self) {
        tracing::warn!(
            "a load balancer at {} sends the streams of one connection to different proxies, so \
             reads and writes now share the stream of the KeepAlives, and can delay them: have it \
             choose the proxy by a hash of the request header {CONNECTION_HEADER}",
            self.opener.endpoint()
        );
        self.parted_after = self.queues.if_used(Lane::Small, |queue| queue.last_sent());
        if let Some(stream) = &mut self.open[Kind::Small as usize] {
            stream.finish();
        }
    }
}

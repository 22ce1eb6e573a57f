//! The two streams of a connection, which tell a caller when it last heard from the callee.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_proto::{Request, time::Time};

/// When a stream last brought an answer, on the caller's clock.
type LastAnswer = Option<Time>;

/// Whether `request` goes on the stream for KeepAlives, on which a carrier's lease depends.
pub(crate) fn keeps_lease(request: &Request) -> bool {
    matches!(request, Request::KeepAlive(_) | Request::AwaitMaster(_) | Request::GetCell(_))
}

/// The streams of one connection. All the clients in a process share them.
#[derive(Default)]
pub(crate) struct Streams {
    keep_alive: Arc<Mutex<LastAnswer>>,
    data: Arc<Mutex<LastAnswer>>,
}

impl Streams {
    /// The stream of a new call.
    pub fn for_call(&self, request: &Request) -> CallStream {
        let stream = if keeps_lease(request) { &self.keep_alive } else { &self.data };
        CallStream { last_answer: stream.clone(), stalled: Mutex::default() }
    }
}

/// A stream as one call sees it.
///
/// The simulation lets messages overtake one that is lost or held, to reach more orders. TCP does
/// not, so for that message's call the stream brings nothing meanwhile.
#[derive(Default)]
pub(crate) struct CallStream {
    last_answer: Arc<Mutex<LastAnswer>>,
    /// What `last_answer` was when the call's own message was lost or held.
    stalled: Mutex<Option<LastAnswer>>,
}

impl CallStream {
    /// Records that the caller has read the call's answer.
    pub fn answered(&self, now: Time) {
        *self.last_answer.lock() = Some(now);
    }

    /// Makes the stream silent for this call, until it is [resumed](Self::resume).
    pub fn stall(&self) {
        self.stalled.lock().get_or_insert(*self.last_answer.lock());
    }

    pub fn resume(&self) {
        *self.stalled.lock() = None;
    }

    /// How long ago the stream last brought an answer, if it ever has.
    pub fn last_heard(&self, now: Time) -> Option<Duration> {
        Some(now - self.stalled.lock().unwrap_or(*self.last_answer.lock())?)
    }
}

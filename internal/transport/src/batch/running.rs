//! The calls of one `Batch` stream, from when the server starts them until it sends their answers.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use foldhash::HashMap;
use futures_util::{
    FutureExt, StreamExt,
    future::{self, AbortHandle, Abortable, BoxFuture},
    stream::FuturesUnordered,
};
use rimlock_proto::{
    CellId, Code, Failure, Outcome, Reply, Request,
    limits::{MAX_MESSAGE_BYTES, PAGE_BYTES},
    v1::{Answer, Call},
};

use super::{call_reader::Received, frames::ENVELOPE_BYTES};
use crate::memory::{Account, Charge, Pool, SMALL_MESSAGE_BYTES};

/// The most calls in flight on one stream. A process has no more sessions than this.
const MAX_CALLS: usize = 1024 * 1024;
/// A busy stream yields after this many calls have ended, or after replies of this many bytes.
const MAX_ENDED_PER_POLL: usize = 4096;
const MAX_ENDED_BYTES_PER_POLL: usize = 2 * PAGE_BYTES;
/// The largest reply that still fits in a message after a page of other answers.
const MAX_REPLY_BYTES: usize = MAX_MESSAGE_BYTES - PAGE_BYTES - 1024;
/// A renewal of at most this size is a part of what its session costs, and not of the buffers.
const PLAIN_RENEWAL_BYTES: usize = 512;

/// Starts one call of a stream. The future is dropped if the client abandons the call.
pub type Handler = Box<dyn Fn(CellId, Request) -> BoxFuture<'static, Outcome> + Send>;

pub(super) struct RunningCalls {
    handler: Handler,
    /// An abandoned call stays here until it is next polled.
    running: FuturesUnordered<RunningCall>,
    /// For each running call, by its id, the handle that abandons it.
    aborts: HashMap<u64, AbortHandle>,
    /// The answers that wait for room in the stream. They are encoded only once it has some.
    ended: VecDeque<Ended>,
    /// The memory of `ended`.
    ended_bytes: usize,
    charge: Charge,
}

/// A future that ends with a call's id and outcome, or with `None` if the call was abandoned.
struct RunningCall {
    id: u64,
    outcome: Abortable<BoxFuture<'static, Outcome>>,
}

impl Future for RunningCall {
    type Output = Option<(u64, Outcome)>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.outcome.poll_unpin(cx).map(|outcome| Some((self.id, outcome.ok()?)))
    }
}

struct Ended {
    answer: Answer,
    /// The answer's size in a message.
    length: usize,
    memory: usize,
}

impl RunningCalls {
    pub fn new(handler: Handler, account: &Arc<Account>) -> Self {
        Self {
            handler,
            running: FuturesUnordered::new(),
            aborts: HashMap::default(),
            ended: VecDeque::new(),
            ended_bytes: 0,
            charge: account.charge(Pool::Buffers, 0),
        }
    }

    /// Whether every call's answer has been taken.
    pub fn is_empty(&self) -> bool {
        self.running.is_empty() && self.ended.is_empty()
    }

    /// How many answers wait to be taken.
    pub fn unsent(&self) -> usize {
        self.ended.len()
    }

    /// The ids of the calls whose answers have not been taken.
    pub fn unanswered(&self) -> impl Iterator<Item = u64> {
        self.aborts.keys().copied().chain(self.ended.iter().map(|ended| ended.answer.id))
    }

    /// Acts on one thing that the client has sent. A failure ends the stream.
    pub fn accept(&mut self, received: Received) -> Result<(), Failure> {
        match received {
            Received::Abandoned(ids) => self.abandon(&ids),
            _ if self.running.len() >= MAX_CALLS => {
                return Err(Failure::new(Code::Limit, "too many calls on one stream"));
            }
            Received::Call(Call { id, cell, request: Some(request) }) => {
                let outcome = (self.handler)(CellId(cell), request);
                self.add(id, outcome);
            }
            Received::Call(Call { id, request: None, .. }) => {
                self.refuse(id, Failure::invalid("this server does not know that call"));
            }
            Received::Refused { id, failure } => self.refuse(id, failure),
        }
        Ok(())
    }

    fn add(&mut self, id: u64, outcome: BoxFuture<'static, Outcome>) {
        let (outcome, abort) = future::abortable(outcome);
        self.aborts.insert(id, abort);
        self.running.push(RunningCall { id, outcome });
    }

    pub fn refuse(&mut self, id: u64, failure: Failure) {
        self.add(id, future::ready(Err(failure)).boxed());
    }

    /// Drops the calls with these ids. An id may be that of a call which has just been answered.
    fn abandon(&mut self, ids: &[u64]) {
        for id in ids {
            if let Some(abort) = self.aborts.remove(id) {
                abort.abort();
            }
        }
    }

    /// Advances the calls. This must happen even while the client has no room for answers, or
    /// their replies would pile up where nothing counts them.
    pub fn poll_calls(&mut self, account: &Account, cx: &mut Context<'_>) {
        let mut count = 0;
        let mut bytes = 0;
        while let Poll::Ready(Some(ended)) = self.running.poll_next_unpin(cx) {
            if let Some((id, outcome)) = ended {
                bytes += self.end(id, outcome, account);
            }
            count += 1;
            if count >= MAX_ENDED_PER_POLL || bytes >= MAX_ENDED_BYTES_PER_POLL {
                // More calls may have ended, and nothing else would wake the task for them.
                cx.waker().wake_by_ref();
                break;
            }
        }
        self.charge.set(self.ended_bytes);
    }

    /// Queues the answer of a call, and returns its size.
    fn end(&mut self, id: u64, outcome: Outcome, account: &Account) -> usize {
        self.aborts.remove(&id);
        let mut reply = outcome.unwrap_or_else(|failure| Reply::Failure(failure.shortened()));
        let mut length = reply.encoded_len();
        // The client would end the whole stream at a message that is too large.
        if length > MAX_REPLY_BYTES {
            reply = Reply::Failure(Failure::new(Code::Limit, "the reply would be too large"));
            length = reply.encoded_len();
        }
        let is_renewal = matches!(reply, Reply::KeepAlive(_));
        if is_renewal {
            account.note_renewal();
        }
        let is_free = is_renewal && length <= PLAIN_RENEWAL_BYTES;
        let memory = if is_free { 0 } else { size_of::<Ended>() + reply_memory(&reply) };
        self.ended_bytes += memory;
        if memory > SMALL_MESSAGE_BYTES {
            // The next call asks whether there is room for its reply, and must see this one.
            self.charge.set(self.ended_bytes);
        }
        length += ENVELOPE_BYTES;
        self.ended.push_back(Ended { answer: Answer { id, reply: Some(reply) }, length, memory });
        length
    }

    /// Takes the oldest answers, up to a page of them.
    pub fn take_answers(&mut self) -> Vec<Answer> {
        let mut answers = Vec::with_capacity(self.ended.len().min(MAX_ENDED_PER_POLL));
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && let Some(Ended { answer, length, memory }) = self.ended.pop_front()
        {
            bytes += length;
            self.ended_bytes -= memory;
            answers.push(answer);
        }
        if self.ended.is_empty() {
            // A quiet stream keeps no buffer.
            self.ended = VecDeque::new();
        }
        self.charge.set(self.ended_bytes);
        answers
    }
}

/// About how much memory `reply` keeps until it is encoded. A page's children take several times
/// as much as their encoding.
pub fn reply_memory(reply: &Reply) -> usize {
    let children = match reply {
        Reply::ReadDir(page) => size_of_val(page.children.as_slice()),
        _ => 0,
    };
    reply.encoded_len() + children
}

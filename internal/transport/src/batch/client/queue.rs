//! The calls of one `Batch` stream, from when they are made until they are answered. Nothing here
//! does I/O.
//!
//! Calls are numbered in the order in which they are made, and are sent in that order. So one
//! number tells which calls may have reached the server, which decides whether a failed change is
//! known to have done nothing.

use std::{collections::VecDeque, time::Instant};

use foldhash::HashMap;
use rimlock_proto::{
    CellId, Failure, Outcome, Request,
    limits::PAGE_BYTES,
    v1::{Answers, Call, Calls},
};
use tokio::sync::oneshot;

use crate::{ConnectionError, batch::frames::ENVELOPE_BYTES};

/// The most calls that wait for an answer, together with those that the server has yet to be told
/// are abandoned.
const MAX_CALLS: usize = 512 * 1024;
/// Further calls are refused once the unsent ones have this many bytes.
const MAX_UNSENT_BYTES: usize = 64 * 1024 * 1024;
const MAX_ABANDONED_PER_MESSAGE: usize = 16 * 1024;
/// A new message has room for at most this many calls to begin with, and grows if it needs more.
const MAX_PREALLOCATED_CALLS: usize = 1024;

/// Where the result of one call goes. Sending to it fails only if the caller has gone, so such
/// failures are ignored.
pub(super) type ResultSender = oneshot::Sender<Result<Outcome, ConnectionError>>;

#[derive(Default)]
pub(super) struct Queue {
    /// The id of the latest call. Ids start at 1.
    last_id: u64,
    /// Calls with a higher id than this have not left this process.
    last_sent: u64,
    /// The calls that have yet to be sent, oldest first. One that is abandoned stays here, and is
    /// skipped when its turn comes.
    unsent: VecDeque<UnsentCall>,
    /// The sum of the sizes in `unsent`.
    unsent_bytes: usize,
    /// The ids of calls that were abandoned after being sent, of which the server has yet to be
    /// told.
    abandoned: Vec<u64>,
    /// Every call whose caller still waits, whether or not it has been sent.
    waiting: HashMap<u64, ResultSender>,
    /// Why the stream has failed, if it has.
    failure: Option<String>,
    /// When the stream last brought a message of answers.
    pub last_answered: Option<Instant>,
}

struct UnsentCall {
    call: Call,
    /// About how many bytes the call takes in a message.
    bytes: usize,
}

impl Queue {
    /// Queues a call, and returns its id. A call that cannot be sent gets its result at once.
    pub fn push(&mut self, cell: CellId, request: Request, sender: ResultSender) -> u64 {
        self.last_id += 1;
        let id = self.last_id;
        if let Err(refusal) = request.check_size() {
            let _ = sender.send(Ok(Err(refusal)));
        } else if let Some(cause) = self.failure.clone() {
            let _ = sender.send(Err(ConnectionError { sent: false, cause }));
        } else if self.is_full() {
            let full = Failure::unavailable("too many calls are waiting on one connection");
            let _ = sender.send(Ok(Err(full)));
        } else {
            let bytes = request.encoded_len() + ENVELOPE_BYTES;
            let call = Call { id, cell: cell.0, request: Some(request) };
            self.unsent.push_back(UnsentCall { call, bytes });
            self.unsent_bytes += bytes;
            self.waiting.insert(id, sender);
        }
        id
    }

    fn is_full(&self) -> bool {
        self.waiting.len() + self.abandoned.len() >= MAX_CALLS
            || self.unsent_bytes >= MAX_UNSENT_BYTES
    }

    /// Gives up a call. If it has been sent the server is told, and otherwise it never will be
    /// sent.
    pub fn abandon(&mut self, id: u64) {
        let was_waiting = self.waiting.remove(&id).is_some();
        if was_waiting && id <= self.last_sent {
            self.abandoned.push(id);
        }
    }

    /// Whether any call has ever been made on this stream.
    pub fn was_used(&self) -> bool {
        self.last_id > 0
    }

    pub fn has_more_to_send(&self) -> bool {
        !self.unsent.is_empty() || !self.abandoned.is_empty()
    }

    /// Takes up to a page of calls, and some abandoned ids, which from then on count as sent.
    /// Returns `None` if there is nothing to tell the server.
    pub fn next_message(&mut self) -> Option<Calls> {
        let left_for_later = self.abandoned.len().saturating_sub(MAX_ABANDONED_PER_MESSAGE);
        let abandoned = self.abandoned.split_off(left_for_later);
        let mut calls = Vec::with_capacity(self.unsent.len().min(MAX_PREALLOCATED_CALLS));
        let mut message_bytes = 0;
        while message_bytes < PAGE_BYTES
            && let Some(UnsentCall { call, bytes }) = self.unsent.pop_front()
        {
            self.unsent_bytes -= bytes;
            self.last_sent = call.id;
            if self.waiting.contains_key(&call.id) {
                message_bytes += bytes;
                calls.push(call);
            }
        }
        if calls.is_empty() && abandoned.is_empty() {
            return None;
        }
        Some(Calls { calls, abandoned })
    }

    /// Hands each answer to its caller, unless the call has been abandoned.
    pub fn deliver(&mut self, Answers { answers }: Answers) {
        self.last_answered = Some(Instant::now());
        for answer in answers {
            let Some(sender) = self.waiting.remove(&answer.id) else { continue };
            let outcome = match answer.reply {
                Some(reply) => reply.into_outcome(),
                None => Err(Failure::interrupted("the answer is of an unknown kind")),
            };
            let _ = sender.send(Ok(outcome));
        }
    }

    /// Fails every call that is waiting, and makes all later ones fail with the first such `cause`.
    pub fn fail_all(&mut self, cause: &str) {
        for (id, sender) in self.waiting.drain() {
            let _ = sender
                .send(Err(ConnectionError { sent: id <= self.last_sent, cause: cause.into() }));
        }
        self.unsent.clear();
        self.unsent_bytes = 0;
        self.abandoned.clear();
        self.failure.get_or_insert_with(|| cause.into());
    }
}

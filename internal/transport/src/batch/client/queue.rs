//! The calls of one lane, from when they are made until they are answered. Nothing here does I/O.
//!
//! Calls are numbered in the order in which they are made, and are sent in that order. So one
//! number tells which calls may have reached the server, which decides whether a failed change is
//! known to have done nothing.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use rimlock_proto::{
    CellId, Failure, Outcome, Request,
    limits::{LONGEST_RETRY_AFTER, PAGE_BYTES},
    v1::{Answer, Call, Calls},
};
use tokio::sync::oneshot;

use super::{
    lane::Lane,
    throttle::{self, Throttle},
    window::Window,
};
use crate::{ConnectionError, batch::frames::ENVELOPE_BYTES};

/// The most calls that wait for an answer, together with those that the server has yet to be told
/// are abandoned.
const MAX_CALLS: usize = 512 * 1024;
/// Further calls are refused once the unsent ones have this many bytes.
const MAX_UNSENT_BYTES: usize = 64 * 1024 * 1024;
/// The least time for which a refused caller is asked to stay away.
const SHORTEST_RETRY_AFTER: Duration = Duration::from_millis(250);
const MAX_ABANDONED_PER_MESSAGE: usize = 16 * 1024;
/// A new message has room for at most this many calls to begin with, and grows if it needs more.
const MAX_PREALLOCATED_CALLS: usize = 1024;

/// Where the result of one call goes. Sending to it fails only if the caller has gone, so such
/// failures are ignored.
pub(super) type ResultSender = oneshot::Sender<Result<Outcome, ConnectionError>>;

/// A call that has yet to be queued.
pub(super) struct NewCall {
    pub cell: CellId,
    pub request: Request,
    /// The length of the request's encoding.
    pub bytes: usize,
    /// Whether the throttle limits the call.
    pub is_new_work: bool,
    pub sender: ResultSender,
}

pub(super) struct Queue {
    lane: Lane,
    /// The id of the latest call. No call has the id 0.
    last_id: u64,
    /// Calls with a higher id than this have not left this process.
    last_sent: u64,
    /// The calls that have yet to be sent, oldest first. One that is abandoned leaves a gap, which
    /// is an entry with no request. The first entry is never a gap.
    unsent: VecDeque<UnsentCall>,
    /// How many entries of `unsent` are gaps.
    gaps: usize,
    /// The sum of the sizes of the calls in `unsent`.
    unsent_bytes: usize,
    /// The ids of calls that were abandoned after being sent, of which the server has yet to be
    /// told.
    abandoned: Vec<u64>,
    /// Every call whose caller still waits, whether or not it has been sent.
    waiting: HashMap<u64, Waiter>,
    /// Only the lane of large calls has a window.
    window: Option<Box<Window>>,
    throttle: Throttle,
    /// Why the lane's stream has failed, if it has.
    failure: Option<Box<str>>,
    /// When the lane's stream last brought a message of answers.
    pub last_answered: Option<Instant>,
}

struct Waiter {
    sender: ResultSender,
    /// Whether the call is of a kind that the throttle limits.
    is_new_work: bool,
}

struct UnsentCall {
    call: Call,
    /// About how many bytes the call takes in a message.
    bytes: usize,
    queued: Instant,
}

impl UnsentCall {
    fn is_gap(&self) -> bool {
        self.call.request.is_none()
    }
}

impl Queue {
    pub fn new(lane: Lane) -> Self {
        Self {
            lane,
            last_id: lane as u64,
            last_sent: 0,
            // A quiet session has one call at a time, and an entry is large.
            unsent: VecDeque::with_capacity(1),
            gaps: 0,
            unsent_bytes: 0,
            abandoned: Vec::new(),
            waiting: HashMap::default(),
            window: (lane == Lane::Large).then(Box::default),
            throttle: Throttle::default(),
            failure: None,
            last_answered: None,
        }
    }

    /// Queues a call, and returns its id. A call that cannot be sent gets its result at once.
    pub fn push(&mut self, now: Instant, call: NewCall) -> u64 {
        let NewCall { cell, request, bytes, is_new_work, sender } = call;
        self.last_id += Lane::ID_STEP;
        let id = self.last_id;
        if let Err(refusal) = request.check_size() {
            let _ = sender.send(Ok(Err(refusal)));
        } else if let Some(cause) = self.failure.as_deref() {
            let _ = sender.send(Err(ConnectionError { sent: false, cause: cause.into() }));
        } else if self.is_full() {
            let why = "too many calls are waiting on one connection";
            let _ = sender.send(Ok(Err(Failure::overloaded(why, self.retry_after(now)))));
        } else if is_new_work && !self.throttle.try_enter(now) {
            let why = "the proxy or server is overloaded, and has asked for fewer calls";
            let _ = sender.send(Ok(Err(Failure::overloaded(why, throttle::RETRY_AFTER))));
        } else {
            let bytes = bytes + ENVELOPE_BYTES;
            let call = Call { id, cell: cell.0, request: Some(request) };
            self.unsent.push_back(UnsentCall { call, bytes, queued: now });
            self.unsent_bytes += bytes;
            self.waiting.insert(id, Waiter { sender, is_new_work });
        }
        id
    }

    fn is_full(&self) -> bool {
        // Two lanes share the KeepAlive stream, and together they must stay below a server's limit.
        let max_calls = if self.lane == Lane::Hold { MAX_CALLS / 2 } else { MAX_CALLS };
        self.waiting.len() + self.abandoned.len() >= max_calls
            || self.unsent_bytes >= MAX_UNSENT_BYTES
    }

    /// The wait of the oldest unsent call, which is about how long the queue takes to empty.
    fn retry_after(&self, now: Instant) -> Duration {
        let wait = self.unsent.front().map_or(Duration::ZERO, |oldest| now - oldest.queued);
        wait.clamp(SHORTEST_RETRY_AFTER, LONGEST_RETRY_AFTER)
    }

    /// Gives up a call. If it has been sent the server is told. Otherwise it never will be sent,
    /// and its room is free at once.
    pub fn abandon(&mut self, now: Instant, id: u64) {
        if self.stop_waiting(now, id).is_none() {
            return;
        }
        if id <= self.last_sent {
            self.abandoned.push(id);
            return;
        }
        let index = self.unsent.binary_search_by_key(&id, |unsent| unsent.call.id);
        let unsent = &mut self.unsent[index.expect("a call that waits is sent or unsent")];
        unsent.call.request = None;
        self.unsent_bytes -= unsent.bytes;
        self.gaps += 1;
        self.drop_gaps();
    }

    /// Drops the gaps at the front, and all of them once they outnumber the calls.
    fn drop_gaps(&mut self) {
        while self.unsent.front().is_some_and(UnsentCall::is_gap) {
            self.unsent.pop_front();
            self.gaps -= 1;
        }
        if self.gaps > self.unsent.len() / 2 {
            self.unsent.retain(|unsent| !unsent.is_gap());
            self.gaps = 0;
        }
    }

    fn stop_waiting(&mut self, now: Instant, id: u64) -> Option<Waiter> {
        if let Some(window) = self.window.as_mut().filter(|_| id <= self.last_sent) {
            window.leave(now, id);
        }
        let waiter = self.waiting.remove(&id)?;
        if waiter.is_new_work {
            self.throttle.leave();
        }
        Some(waiter)
    }

    pub fn has_more_to_send(&self) -> bool {
        !self.unsent.is_empty() || !self.abandoned.is_empty()
    }

    /// The id of the latest call that has left this process.
    pub fn last_sent(&self) -> u64 {
        self.last_sent
    }

    /// If calls are waiting for the window, this is when to ask for a message again at the latest.
    pub fn held_until(&self) -> Option<Instant> {
        self.window.as_ref().filter(|_| !self.unsent.is_empty())?.full_until()
    }

    /// Takes up to a page of calls, and some abandoned ids, which from then on count as sent.
    /// Returns `None` if there is nothing to tell the server at present.
    pub fn next_message(&mut self, now: Instant) -> Option<Calls> {
        let left_for_later = self.abandoned.len().saturating_sub(MAX_ABANDONED_PER_MESSAGE);
        let abandoned = self.abandoned.split_off(left_for_later);
        let mut calls = Vec::with_capacity(self.unsent.len().min(MAX_PREALLOCATED_CALLS));
        let mut message_bytes = 0;
        while message_bytes < PAGE_BYTES
            && let Some(next) = self.unsent.front()
            // A transaction can nearly fill a message, so a call that large starts its own.
            && (next.bytes <= PAGE_BYTES || calls.is_empty())
            && self.window.as_mut().is_none_or(|it| it.try_enter(now, next.call.id, next.bytes))
            && let Some(UnsentCall { call, bytes, .. }) = self.unsent.pop_front()
        {
            self.unsent_bytes -= bytes;
            self.last_sent = call.id;
            message_bytes += bytes;
            calls.push(call);
            self.drop_gaps();
        }
        if calls.is_empty() && abandoned.is_empty() {
            return None;
        }
        Some(Calls { calls, abandoned })
    }

    /// Takes this lane's replies out of `answers`, and hands each to its caller, unless the call
    /// has been abandoned. An answer to a call that has not been sent is ignored.
    pub fn deliver(&mut self, now: Instant, answers: &mut [Answer]) {
        self.last_answered = Some(now);
        for answer in answers {
            if !self.lane.has_id(answer.id) || answer.id > self.last_sent {
                continue;
            }
            let outcome = match answer.reply.take() {
                Some(reply) => reply.into_outcome(),
                None => Err(Failure::interrupted("the answer is of an unknown kind")),
            };
            let waiter = self.stop_waiting(now, answer.id);
            // An abandoned call counts too, since a server that is far behind answers no others.
            if waiter.as_ref().is_none_or(|waiter| waiter.is_new_work) {
                self.throttle.note_answer(now, &outcome);
            }
            if let Some(waiter) = waiter {
                let _ = waiter.sender.send(Ok(outcome));
            }
        }
    }

    /// Prepares to go on with a new stream. Returns false if that cannot be, because a caller waits
    /// for an answer on the old one.
    pub fn try_change_stream(&mut self) -> bool {
        self.abandoned.clear();
        self.waiting.len() == self.unsent.len() - self.gaps
    }

    /// Fails the calls up to the id `last`, all of which have been sent.
    pub fn fail_up_to(&mut self, last: u64, cause: &str) {
        for (_, Waiter { sender, is_new_work }) in self.waiting.extract_if(|&id, _| id <= last) {
            if is_new_work {
                self.throttle.leave();
            }
            let _ = sender.send(Err(ConnectionError { sent: true, cause: cause.into() }));
        }
    }

    /// Fails every call that is waiting, and makes all later ones fail with the first such `cause`.
    pub fn fail_all(&mut self, cause: &str) {
        for (id, Waiter { sender, .. }) in self.waiting.drain() {
            let _ = sender
                .send(Err(ConnectionError { sent: id <= self.last_sent, cause: cause.into() }));
        }
        self.unsent.clear();
        self.gaps = 0;
        self.unsent_bytes = 0;
        self.abandoned.clear();
        self.failure.get_or_insert_with(|| cause.into());
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::v1::SetContentsRequest;

    use super::*;

    const MIB: usize = 1024 * 1024;

    /// Queues a call that counts as `bytes`. Returns its id, or its refusal.
    fn push(queue: &mut Queue, now: Instant, bytes: usize) -> Result<u64, Failure> {
        let (sender, mut result) = oneshot::channel();
        let request = Request::SetContents(SetContentsRequest::default());
        let id =
            queue.push(now, NewCall { cell: CellId(0), request, bytes, is_new_work: true, sender });
        result.try_recv().map_or(Ok(id), |result| Err(result.unwrap().unwrap_err()))
    }

    fn sent_ids(queue: &mut Queue, now: Instant) -> Vec<u64> {
        let messages = std::iter::from_fn(|| queue.next_message(now));
        messages.flat_map(|message| message.calls).map(|call| call.id).collect()
    }

    #[test]
    fn a_full_queue_asks_callers_to_stay_away_for_as_long_as_its_calls_wait() {
        let start = Instant::now();
        let mut queue = Queue::new(Lane::Large);
        let ids = Vec::from_iter((0..64).map(|_| push(&mut queue, start, MIB).unwrap()));
        let second = Duration::from_secs(1);
        for (waited, asked) in
            [(0, SHORTEST_RETRY_AFTER), (3, 3 * second), (99, LONGEST_RETRY_AFTER)]
        {
            let refusal = push(&mut queue, start + waited * second, MIB).unwrap_err();
            assert_eq!(refusal.retry_after(), Some(asked));
        }
        queue.abandon(start, ids[30]);
        push(&mut queue, start, MIB).unwrap();
    }

    #[test]
    fn abandoned_calls_take_no_room_and_are_never_sent() {
        let now = Instant::now();
        let mut queue = Queue::new(Lane::Small);
        let mut kept = Vec::new();
        for n in 0..10_000 {
            let id = push(&mut queue, now, 16 * 1024).unwrap();
            if n % 1000 == 0 {
                kept.push(id);
            } else {
                queue.abandon(now, id);
            }
            assert!(queue.unsent.len() <= 2 * kept.len());
        }
        assert_eq!(sent_ids(&mut queue, now), kept);
        assert_eq!((queue.unsent_bytes, queue.gaps), (0, 0));
    }

    #[test]
    fn calls_are_refused_here_once_the_server_has_asked_for_fewer_even_too_late_for_the_caller() {
        let now = Instant::now();
        let mut queue = Queue::new(Lane::Small);
        let id = push(&mut queue, now, 1).unwrap();
        sent_ids(&mut queue, now);
        queue.abandon(now, id);
        let refusal = Failure { slow_down: true, ..Failure::unavailable("overloaded") };
        queue.deliver(
            now,
            &mut [Answer { id, reply: Some(rimlock_proto::Reply::Failure(refusal)) }],
        );
        assert_eq!((0..100).filter(|_| push(&mut queue, now, 1).is_ok()).count(), 8);
    }

    #[test]
    fn large_calls_are_sent_as_earlier_ones_are_answered() {
        let now = Instant::now();
        let mut queue = Queue::new(Lane::Large);
        let ids = [(); 4].map(|()| push(&mut queue, now, MIB).unwrap());
        assert!(queue.try_change_stream());
        assert_eq!(sent_ids(&mut queue, now), ids[..2]);
        assert!(!queue.try_change_stream());
        queue.deliver(now, &mut [ids[1], ids[3]].map(|id| Answer { id, reply: None }));
        assert_eq!(sent_ids(&mut queue, now), [ids[2]]);
        let later = queue.held_until().unwrap();
        assert_eq!(sent_ids(&mut queue, later), [ids[3]]);
    }
}

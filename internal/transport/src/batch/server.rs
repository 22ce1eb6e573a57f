//! The server's end of a `Batch` stream, directly on HTTP/2.
//!
//! A stream's calls are futures that the stream itself polls, so a call costs no task. Each poll of
//! the stream reads the calls that have arrived, starts them in order, and sends one message with
//! the answers that are ready.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{
    FutureExt, StreamExt,
    future::{self, AbortHandle, Abortable, BoxFuture},
    stream::FuturesUnordered,
};
use h2::{RecvStream, SendStream, server::SendResponse};
use http::{HeaderValue, Response, header::CONTENT_TYPE};
use rimlock_proto::{
    CellId, Code, Failure, Outcome, Reply, Request,
    limits::{MAX_MESSAGE_BYTES, PAGE_BYTES},
    v1::{Answer, Answers, Call},
};
use tokio::time::{Instant, Sleep, sleep_until};
use tonic::Status;

use super::{
    call_reader::{CallReader, Received},
    frames::{ENVELOPE_BYTES, frame, poll_room, send_status},
    headers::{PROCESS_HEADER, this_process},
};
use crate::deadline;

/// The most calls in flight on one stream. Our own client has at most half as many.
const MAX_CALLS: usize = 1024 * 1024;
/// A busy stream yields after reading this much, so that KeepAlives and Raft can have the thread.
const MAX_READ_PER_POLL: usize = 64 * 1024;
/// The largest reply that still fits in a message after a page of other answers.
const MAX_REPLY_BYTES: usize = MAX_MESSAGE_BYTES - PAGE_BYTES - 1024;
/// How many calls are told in one message that their stream is ending.
const INTERRUPTED_PER_MESSAGE: usize = 8192;

/// Starts one call of a stream. The future is dropped if the client abandons the call.
pub type Handler = Box<dyn Fn(CellId, Request) -> BoxFuture<'static, Outcome> + Send>;

/// A future that serves one `Batch` stream until it ends. Dropping it drops every call.
///
/// It reads calls only while the client has room for answers, so a client that stops reading cannot
/// make the server buffer without limit.
pub struct Batch {
    /// The client's half of the stream. It is `None` once the client has sent its last call.
    inbound: Option<RecvStream>,
    reader: CallReader,
    /// The timer for the stream's `grpc-timeout`, if it has one.
    deadline: Option<Pin<Box<Sleep>>>,
    outbound: SendStream<Bytes>,
    calls: RunningCalls,
}

/// The calls of one stream that have been started and not yet answered.
struct RunningCalls {
    handler: Handler,
    /// An abandoned call stays here until it is next polled.
    running: FuturesUnordered<RunningCall>,
    /// For each call that still needs an answer, by its id, the handle that abandons it.
    aborts: HashMap<u64, AbortHandle>,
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

impl RunningCalls {
    fn new(handler: Handler) -> Self {
        Self { handler, running: FuturesUnordered::new(), aborts: HashMap::default() }
    }

    /// Acts on one thing that the client has sent. A failure ends the stream.
    fn accept(&mut self, received: Received) -> Result<(), Failure> {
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

    fn refuse(&mut self, id: u64, failure: Failure) {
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

    /// Takes the answers that are ready, up to a page of them.
    fn take_answers(&mut self, cx: &mut Context<'_>) -> Vec<Answer> {
        let mut answers = Vec::new();
        let mut bytes = 0;
        while let Poll::Ready(Some(ended)) = self.running.poll_next_unpin(cx) {
            let Some((id, outcome)) = ended else { continue };
            self.aborts.remove(&id);
            let mut reply = outcome.unwrap_or_else(|failure| Reply::Failure(failure.shortened()));
            let length = reply.encoded_len();
            // The client would end the whole stream at a message that is too large.
            if length > MAX_REPLY_BYTES {
                reply = Reply::Failure(Failure::new(Code::Limit, "the reply would be too large"));
            }
            bytes += length + ENVELOPE_BYTES;
            answers.push(Answer { id, reply: Some(reply) });
            if bytes >= PAGE_BYTES {
                // More answers may be ready, and nothing else would wake the task for them.
                cx.waker().wake_by_ref();
                break;
            }
        }
        answers
    }
}

impl Batch {
    /// Sends the response's headers. Polling the result then serves the stream.
    pub fn open(
        handler: Handler,
        deadline: Option<Instant>,
        inbound: RecvStream,
        mut respond: SendResponse<Bytes>,
    ) -> Result<Self, h2::Error> {
        let mut response = Response::new(());
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        response.headers_mut().insert(PROCESS_HEADER, this_process());
        Ok(Self {
            inbound: Some(inbound),
            reader: CallReader::default(),
            deadline: deadline.map(|deadline| Box::pin(sleep_until(deadline))),
            outbound: respond.send_response(response, false)?,
            calls: RunningCalls::new(handler),
        })
    }

    /// Reads calls and sends answers. It is ready with `Ok` once the client has sent its last call
    /// and every answer has been sent, and with `Err` if the stream must end before that.
    fn poll_serve(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        if let Some(timer) = &mut self.deadline
            && timer.poll_unpin(cx).is_ready()
        {
            return Poll::Ready(Err(deadline::exceeded()));
        }
        ready!(poll_room(&mut self.outbound, cx)).ok_or_else(stream_reset)?;
        self.read_calls(cx)?;
        let answers = self.calls.take_answers(cx);
        if !answers.is_empty() {
            let message = frame(&Answers { answers });
            self.outbound.send_data(message, false).map_err(|_| stream_reset())?;
        }
        if self.inbound.is_some() {
            return Poll::Pending;
        }
        if self.calls.running.is_empty() {
            return Poll::Ready(Ok(()));
        }
        // With nothing left to read, only the server's half of the stream can show a reset.
        self.outbound.poll_reset(cx).map(|_| Err(stream_reset()))
    }

    /// Starts the calls that have arrived, until there are no more or it is time to yield.
    fn read_calls(&mut self, cx: &mut Context<'_>) -> Result<(), Status> {
        let mut bytes_read = 0;
        while let Some(inbound) = &mut self.inbound
            && let Poll::Ready(data) = inbound.poll_data(cx).map_err(|_| stream_reset())?
        {
            let Some(data) = data else {
                if !self.reader.is_between_messages() {
                    return Err(Failure::invalid("the last message is cut short").into());
                }
                self.inbound = None;
                break;
            };
            inbound.flow_control().release_capacity(data.len()).map_err(|_| stream_reset())?;
            let mut rest = &data[..];
            while let Some(received) = self.reader.next(&mut rest)? {
                self.calls.accept(received)?;
            }
            bytes_read += data.len();
            if bytes_read >= MAX_READ_PER_POLL {
                cx.waker().wake_by_ref();
                break;
            }
        }
        Ok(())
    }

    /// Answers the calls that are still running as the stream ends. The stream's final status may
    /// say that nothing happened, and this makes that true of every call that has had no answer.
    fn interrupt_running(&mut self) -> Result<(), h2::Error> {
        let reply = Reply::Failure(Failure::interrupted("the stream has ended"));
        let ids = Vec::from_iter(self.calls.aborts.keys().copied());
        for ids in ids.chunks(INTERRUPTED_PER_MESSAGE) {
            let answers = ids.iter().map(|&id| Answer { id, reply: Some(reply.clone()) }).collect();
            self.outbound.send_data(frame(&Answers { answers }), false)?;
        }
        Ok(())
    }
}

impl Future for Batch {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let status = ready!(self.poll_serve(cx)).err().unwrap_or_else(|| Status::ok(""));
        if self.interrupt_running().is_ok() {
            send_status(&mut self.outbound, &status);
        }
        Poll::Ready(())
    }
}

fn stream_reset() -> Status {
    Status::cancelled("the stream was reset")
}

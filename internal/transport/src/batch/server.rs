//! The server's end of a `Batch` stream, directly on HTTP/2.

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

use super::frames::send_status;
use crate::{
    batch::{
        call_reader::{CallReader, Received},
        frames::{frame, poll_room},
    },
    deadline,
};

/// A client never has more than half as many in flight.
const MAX_CALLS: usize = 1024 * 1024;
/// A busy stream reads so much, and then lets KeepAlives and Raft have the thread.
const TURN_BYTES: usize = 64 * 1024;
/// A reply of this size still fits in a message after a page of others.
const MAX_REPLY_BYTES: usize = MAX_MESSAGE_BYTES - PAGE_BYTES - 1024;
/// How many calls are told in one message that their stream is ending.
const INTERRUPTED_PER_MESSAGE: usize = 8192;

/// Starts one call of a stream. Dropping the future hangs up that call.
pub type Handler = Box<dyn Fn(CellId, Request) -> BoxFuture<'static, Outcome> + Send>;

/// Calls are read only while answers are being taken, so a client that stops reading stops too.
/// Dropping it hangs up every call.
pub struct Batch {
    /// None once the client has sent its last.
    inbound: Option<RecvStream>,
    reader: CallReader,
    deadline: Option<Pin<Box<Sleep>>>,
    outbound: SendStream<Bytes>,
    calls: Started,
}

struct Started {
    handler: Handler,
    running: FuturesUnordered<Running>,
    aborts: HashMap<u64, AbortHandle>,
}

struct Running {
    id: u64,
    outcome: Abortable<BoxFuture<'static, Outcome>>,
}

impl Future for Running {
    type Output = Option<(u64, Outcome)>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.outcome.poll_unpin(cx).map(|outcome| Some((self.id, outcome.ok()?)))
    }
}

impl Started {
    fn take(&mut self, received: Received) -> Result<(), Failure> {
        let refuse = |failure| future::ready(Err(failure)).boxed();
        let (id, outcome) = match received {
            Received::Abandoned(ids) => {
                ids.iter().filter_map(|id| self.aborts.remove(id)).for_each(|abort| abort.abort());
                return Ok(());
            }
            _ if self.running.len() >= MAX_CALLS => {
                return Err(Failure::new(Code::Limit, "too many calls on one stream"));
            }
            Received::Call(Call { id, cell, request: Some(request) }) => {
                (id, (self.handler)(CellId(cell), request))
            }
            Received::Call(Call { id, .. }) => {
                (id, refuse(Failure::invalid("this server does not know that call")))
            }
            Received::Refused { id, failure } => (id, refuse(failure)),
        };
        let (outcome, abort) = future::abortable(outcome);
        self.aborts.insert(id, abort);
        self.running.push(Running { id, outcome });
        Ok(())
    }

    /// The answers that are ready, up to a page.
    fn answers(&mut self, cx: &mut Context<'_>) -> Vec<Answer> {
        let (mut answers, mut bytes) = (Vec::new(), 0);
        while let Poll::Ready(Some(ended)) = self.running.poll_next_unpin(cx) {
            let Some((id, outcome)) = ended else { continue };
            self.aborts.remove(&id);
            let mut reply = outcome.unwrap_or_else(|failure| Reply::Failure(failure.shortened()));
            let length = reply.encoded_len();
            // The client would end the whole stream at a message that is too large.
            if length > MAX_REPLY_BYTES {
                reply = Reply::Failure(Failure::new(Code::Limit, "the reply would be too large"));
            }
            bytes += length + 32;
            answers.push(Answer { id, reply: Some(reply) });
            if bytes >= PAGE_BYTES {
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
        let (running, aborts) = Default::default();
        Ok(Self {
            inbound: Some(inbound),
            reader: CallReader::default(),
            deadline: deadline.map(|deadline| Box::pin(sleep_until(deadline))),
            outbound: respond.send_response(response, false)?,
            calls: Started { handler, running, aborts },
        })
    }

    /// Ends once the client has sent its last call and has every answer.
    fn exchange(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        if self.deadline.as_mut().is_some_and(|deadline| deadline.poll_unpin(cx).is_ready()) {
            return Poll::Ready(Err(deadline::exceeded()));
        }
        ready!(poll_room(&mut self.outbound, cx)).ok_or_else(|| hung_up(()))?;
        let mut read = 0;
        while let Some(inbound) = &mut self.inbound
            && let Poll::Ready(data) = inbound.poll_data(cx).map_err(hung_up)?
        {
            let Some(data) = data else {
                if !self.reader.is_between_messages() {
                    let failure = Failure::invalid("the last message is cut short");
                    return Poll::Ready(Err(failure.into()));
                }
                self.inbound = None;
                break;
            };
            inbound.flow_control().release_capacity(data.len()).map_err(hung_up)?;
            let mut rest = &data[..];
            while let Some(received) = self.reader.next(&mut rest)? {
                self.calls.take(received)?;
            }
            read += data.len();
            if read >= TURN_BYTES {
                cx.waker().wake_by_ref();
                break;
            }
        }
        let answers = self.calls.answers(cx);
        if !answers.is_empty() {
            self.outbound.send_data(frame(&Answers { answers }), false).map_err(hung_up)?;
        }
        match self.inbound {
            Some(_) => Poll::Pending,
            None if self.calls.running.is_empty() => Poll::Ready(Ok(())),
            None => self.outbound.poll_reset(cx).map(|reset| Err(hung_up(reset))),
        }
    }

    /// Answers the calls that are still running as the stream ends. Its final code, which may say
    /// that nothing happened, is then true of every call that has had no answer.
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
        let status = ready!(self.exchange(cx)).err().unwrap_or_else(|| Status::ok(""));
        if self.interrupt_running().is_ok() {
            send_status(&mut self.outbound, &status);
        }
        Poll::Ready(())
    }
}

fn hung_up<T>(_: T) -> Status {
    Status::cancelled("the stream was reset")
}

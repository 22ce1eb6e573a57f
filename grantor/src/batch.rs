//! The server's end of a `Batch` stream, directly on HTTP/2.

use std::{
    pin::Pin,
    sync::Arc,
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
use http::{HeaderMap, HeaderValue, Response, header::CONTENT_TYPE};
use rimlock_proto::{
    CellId, Failure, Outcome, Reply,
    frames::{Unframer, frame, poll_room},
    limits::PAGE_BYTES,
    v1::{Answer, Answers, Call, Calls},
};
use tonic::Status;

use crate::{Backend, Caller};

/// A client never has more than half as many in flight.
const MAX_CALLS: usize = 1024 * 1024;
/// A busy stream reads so much, and then lets KeepAlives and Raft have the thread.
const TURN_BYTES: usize = 64 * 1024;

/// Calls are read only while answers are being taken, so a client that stops reading stops too.
/// Dropping it hangs up every call.
pub(crate) struct Batch {
    /// None once the client has sent its last.
    inbound: Option<RecvStream>,
    unframer: Unframer,
    outbound: SendStream<Bytes>,
    calls: Started,
}

struct Started {
    backend: Arc<dyn Backend>,
    caller: Caller,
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
    fn take(&mut self, Calls { calls, abandoned }: Calls) -> Result<(), Status> {
        if self.running.len() + calls.len() > MAX_CALLS {
            return Err(Status::resource_exhausted("too many calls on one stream"));
        }
        abandoned.iter().filter_map(|id| self.aborts.remove(id)).for_each(|abort| abort.abort());
        calls.into_iter().for_each(|call| self.start(call));
        Ok(())
    }

    fn start(&mut self, Call { id, cell, request }: Call) {
        let outcome = match request {
            Some(request) => self.backend.clone().call_as(&self.caller, CellId(cell), request),
            None => {
                future::ready(Err(Failure::invalid("this server does not know that call"))).boxed()
            }
        };
        let (outcome, abort) = future::abortable(outcome);
        self.aborts.insert(id, abort);
        self.running.push(Running { id, outcome });
    }

    /// The answers that are ready, up to a page.
    fn answers(&mut self, cx: &mut Context<'_>) -> Vec<Answer> {
        let (mut answers, mut bytes) = (Vec::new(), 0);
        while let Poll::Ready(Some(ended)) = self.running.poll_next_unpin(cx) {
            let Some((id, outcome)) = ended else { continue };
            self.aborts.remove(&id);
            let reply = outcome.unwrap_or_else(Reply::Failure);
            bytes += reply.encoded_len() + 16;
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
    pub fn open(
        backend: Arc<dyn Backend>,
        caller: Caller,
        inbound: RecvStream,
        mut respond: SendResponse<Bytes>,
    ) -> Result<Self, h2::Error> {
        let mut response = Response::new(());
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        let (running, aborts) = Default::default();
        Ok(Self {
            inbound: Some(inbound),
            unframer: Unframer::default(),
            outbound: respond.send_response(response, false)?,
            calls: Started { backend, caller, running, aborts },
        })
    }

    /// Ends once the client has sent its last call and has every answer.
    fn exchange(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        ready!(poll_room(&mut self.outbound, cx)).ok_or_else(|| hung_up(()))?;
        let mut read = 0;
        while let Some(inbound) = &mut self.inbound
            && let Poll::Ready(data) = inbound.poll_data(cx).map_err(hung_up)?
        {
            let Some(data) = data else {
                if !self.unframer.is_between_messages() {
                    return Poll::Ready(Err(Status::internal("the last message is cut short")));
                }
                self.inbound = None;
                break;
            };
            inbound.flow_control().release_capacity(data.len()).map_err(hung_up)?;
            let mut rest = &data[..];
            while let Some(calls) = self.unframer.next(&mut rest)? {
                self.calls.take(calls)?;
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
}

impl Future for Batch {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let status = ready!(self.exchange(cx)).err().unwrap_or_else(|| Status::ok(""));
        let mut trailers = HeaderMap::new();
        if status.add_header(&mut trailers).is_ok() {
            self.outbound.send_trailers(trailers).ok();
        }
        Poll::Ready(())
    }
}

fn hung_up<T>(_: T) -> Status {
    Status::cancelled("the stream was reset")
}

//! The server's end of a `Batch` stream.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use foldhash::HashMap;
use futures_util::{
    FutureExt, Stream, StreamExt,
    future::{self, AbortHandle, Abortable, BoxFuture},
    stream::FuturesUnordered,
};
use rimlock_proto::{
    CellId, Failure, Outcome, Reply,
    limits::PAGE_BYTES,
    v1::{Answer, Answers, Call, Calls},
};
use tonic::{Status, Streaming};

use crate::{Backend, Caller};

/// A client never has more than half as many in flight.
const MAX_CALLS: usize = 1024 * 1024;

/// Calls are read only while answers are being taken, so a client that stops reading stops too.
/// Dropping it hangs up every call.
pub(crate) struct Batch {
    backend: Arc<dyn Backend>,
    caller: Caller,
    /// None once the client has sent its last.
    calls: Option<Streaming<Calls>>,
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

impl Batch {
    pub fn new(backend: Arc<dyn Backend>, caller: Caller, calls: Streaming<Calls>) -> Self {
        Self {
            backend,
            caller,
            calls: Some(calls),
            running: FuturesUnordered::new(),
            aborts: HashMap::default(),
        }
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
}

impl Stream for Batch {
    type Item = Result<Answers, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while let Some(Poll::Ready(message)) =
            self.calls.as_mut().map(|calls| calls.poll_next_unpin(cx))
        {
            let Some(Calls { calls, abandoned }) = message.transpose()? else {
                self.calls = None;
                break;
            };
            if self.running.len() + calls.len() > MAX_CALLS {
                return Poll::Ready(Some(Err(Status::resource_exhausted(
                    "too many calls on one stream",
                ))));
            }
            abandoned
                .iter()
                .filter_map(|id| self.aborts.remove(id))
                .for_each(|abort| abort.abort());
            calls.into_iter().for_each(|call| self.start(call));
        }
        let (mut answers, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES
            && let Poll::Ready(Some(ended)) = self.running.poll_next_unpin(cx)
        {
            let Some((id, outcome)) = ended else { continue };
            self.aborts.remove(&id);
            let reply = outcome.unwrap_or_else(Reply::Failure);
            bytes += reply.encoded_len() + 16;
            answers.push(Answer { id, reply: Some(reply) });
        }
        if !answers.is_empty() {
            Poll::Ready(Some(Ok(Answers { answers })))
        } else if self.calls.is_none() && self.running.is_empty() {
            Poll::Ready(None)
        } else {
            Poll::Pending
        }
    }
}

//! The server's end of a `Batch` stream, directly on HTTP/2.
//!
//! A stream's calls are futures that the stream itself polls, so a call costs no task. Each poll of
//! the stream reads the calls that have arrived, starts them in order, and sends one message with
//! the answers that are ready.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{RecvStream, SendStream, server::SendResponse};
use http::{HeaderValue, Response, header::CONTENT_TYPE};
use rimlock_proto::{
    Failure, Reply,
    v1::{Answer, Answers},
};
use tokio::time::{Instant, Sleep, sleep_until};
use tonic::Status;

use super::{
    call_reader::CallReader,
    frames::{frame, poll_room, send_status},
    headers::{PROCESS_HEADER, this_process},
    running::{Handler, RunningCalls},
};
use crate::{
    deadline,
    memory::{Account, Charge, Pool, Quota, SMALL_MESSAGE_BYTES, no_room},
};

/// A busy stream yields after reading this many calls or bytes, so that KeepAlives and Raft can
/// have the thread.
const MAX_CALLS_PER_POLL: usize = 2048;
const MAX_READ_PER_POLL: usize = 512 * 1024;
/// No calls are read while this many answers wait to be sent.
const MAX_UNSENT_ANSWERS: usize = 64 * 1024;
/// What keeping one piece of data costs, beside its bytes.
const PIECE_OVERHEAD_BYTES: usize = 128;
/// How many calls are told in one message that their stream is ending.
const INTERRUPTED_PER_MESSAGE: usize = 8192;

/// A future that serves one `Batch` stream until it ends. Dropping it drops every call.
///
/// It reads calls only while the client has room for answers, so a client that stops reading cannot
/// make the server buffer without limit. All that it buffers counts in the connection's account.
pub struct Batch {
    /// The client's half of the stream. It is `None` once the client has sent its last call.
    inbound: Option<RecvStream>,
    /// The data that has arrived and has yet to be read. The client may send more only as this is
    /// read. It is taken from HTTP/2 at once so that it can be counted.
    unread: VecDeque<Bytes>,
    unread_bytes: usize,
    reader: CallReader,
    /// The memory of `unread` and `reader`.
    received: Charge,
    account: Arc<Account>,
    /// The timer for the stream's `grpc-timeout`, if it has one.
    deadline: Option<Pin<Box<Sleep>>>,
    outbound: SendStream<Bytes>,
    calls: RunningCalls,
}

impl Batch {
    /// Sends the response's headers. Polling the result then serves the stream.
    pub fn open(
        handler: Handler,
        account: Arc<Account>,
        deadline: Option<Instant>,
        inbound: RecvStream,
        mut respond: SendResponse<Bytes>,
    ) -> Result<Self, h2::Error> {
        let mut response = Response::new(());
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        response.headers_mut().insert(PROCESS_HEADER, this_process());
        Ok(Self {
            inbound: Some(inbound),
            unread: VecDeque::new(),
            unread_bytes: 0,
            reader: CallReader::default(),
            received: account.charge(Pool::Buffers, 0),
            deadline: deadline.map(|deadline| Box::pin(sleep_until(deadline))),
            outbound: respond.send_response(response, false)?,
            calls: RunningCalls::new(handler, &account),
            account,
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
        let has_room = self.has_room(cx)?;
        if has_room && self.calls.unsent() < MAX_UNSENT_ANSWERS {
            self.read_calls(cx)?;
        }
        self.keep_unread(cx)?;
        let has_input =
            !self.unread.is_empty() || self.inbound.as_ref().is_some_and(RecvStream::is_end_stream);
        if has_room && has_input {
            cx.waker().wake_by_ref();
        }
        self.calls.poll_calls(&self.account, cx);
        if has_room && self.calls.unsent() > 0 {
            let answers = self.calls.take_answers();
            self.send(answers).map_err(|_| stream_reset())?;
            // Asking for room has the task woken once there is some.
            if self.calls.unsent() > 0 && self.has_room(cx)? {
                cx.waker().wake_by_ref();
            }
        }
        if self.inbound.is_some() {
            return Poll::Pending;
        }
        if self.calls.is_empty() {
            return Poll::Ready(Ok(()));
        }
        // With nothing left to read, only the server's half of the stream can show a reset.
        self.outbound.poll_reset(cx).map(|_| Err(stream_reset()))
    }

    fn has_room(&mut self, cx: &mut Context<'_>) -> Result<bool, Status> {
        match poll_room(&mut self.outbound, cx) {
            Poll::Ready(None) => Err(stream_reset()),
            room => Ok(room.is_ready()),
        }
    }

    fn send(&mut self, answers: Vec<Answer>) -> Result<(), h2::Error> {
        let message = self.account.buffer(frame(&Answers { answers }), PIECE_OVERHEAD_BYTES);
        self.outbound.send_data(message, false)
    }

    /// Starts the calls that have arrived, until there are no more or it is time to yield.
    fn read_calls(&mut self, cx: &mut Context<'_>) -> Result<(), Status> {
        let mut calls_read = 0;
        let mut bytes_read = 0;
        while let Some(inbound) = &mut self.inbound {
            let data = if let Some(data) = self.unread.pop_front() {
                self.unread_bytes -= data.len();
                data
            } else {
                self.unread = VecDeque::new();
                match inbound.poll_data(cx).map_err(|_| stream_reset())? {
                    Poll::Ready(Some(data)) => data,
                    Poll::Ready(None) if self.reader.is_between_messages() => {
                        self.inbound = None;
                        break;
                    }
                    Poll::Ready(None) => {
                        return Err(Failure::invalid("the last message is cut short").into());
                    }
                    Poll::Pending => break,
                }
            };
            inbound.flow_control().release_capacity(data.len()).map_err(|_| stream_reset())?;
            let mut rest = &data[..];
            while let Some(received) = self.reader.next(&mut rest)? {
                self.calls.accept(received)?;
                calls_read += 1;
            }
            bytes_read += data.len();
            if calls_read >= MAX_CALLS_PER_POLL || bytes_read >= MAX_READ_PER_POLL {
                cx.waker().wake_by_ref();
                break;
            }
        }
        // Waiting for room would hold up the calls behind this one, and would free nothing.
        if self.reader.gathered() > SMALL_MESSAGE_BYTES
            && !self.account.has_room(Quota::BUFFER, bytes_read)
            && let Some(id) = self.reader.skip_call()
        {
            self.calls.refuse(id, no_room("large requests"));
        }
        Ok(())
    }

    /// Takes the data that has arrived and cannot be read yet, and counts it.
    fn keep_unread(&mut self, cx: &mut Context<'_>) -> Result<(), Status> {
        while let Some(inbound) = &mut self.inbound
            && let Poll::Ready(Some(data)) = inbound.poll_data(cx).map_err(|_| stream_reset())?
        {
            self.unread_bytes += data.len();
            // A short piece would keep the whole of the buffer that it was read into.
            self.unread.push_back(Bytes::copy_from_slice(&data));
        }
        let overhead = self.unread.len() * PIECE_OVERHEAD_BYTES;
        self.received.set(self.unread_bytes + overhead + self.reader.gathered());
        Ok(())
    }

    /// Answers the calls that are still running as the stream ends. The stream's final status may
    /// say that nothing happened, and this makes that true of every call that has had no answer.
    fn interrupt_running(&mut self) -> Result<(), h2::Error> {
        let reply = Reply::Failure(Failure::interrupted("the stream has ended"));
        let ids = Vec::from_iter(self.calls.unanswered());
        for ids in ids.chunks(INTERRUPTED_PER_MESSAGE) {
            let answers = ids.iter().map(|&id| Answer { id, reply: Some(reply.clone()) }).collect();
            self.send(answers)?;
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

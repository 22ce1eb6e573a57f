//! The client's end of one `Batch` stream, directly on HTTP/2.

use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{
    RecvStream, SendStream,
    client::{ResponseFuture, SendRequest},
};
use http::{HeaderMap, HeaderValue, Request, StatusCode, Uri, header, uri::Scheme};
use rimlock_proto::{
    Failure, root_cause,
    v1::{Answers, Calls},
};
use tonic::Status;

use crate::batch::frames::{BATCH_PATH, MessageReader, frame, poll_room};

/// Why a stream or its connection has ended, in words for a user.
pub(super) struct Ended(pub String);

impl From<h2::Error> for Ended {
    fn from(error: h2::Error) -> Self {
        Self(root_cause(&error))
    }
}

impl From<Status> for Ended {
    fn from(status: Status) -> Self {
        Self(Failure::from(status).message)
    }
}

pub(super) struct Stream {
    calls: SendStream<Bytes>,
    answers: Inbound,
    reader: MessageReader,
}

/// The server's half of the stream. Calls are sent without waiting for the response's headers.
enum Inbound {
    AwaitingHeaders(ResponseFuture),
    Open(RecvStream),
}

impl Stream {
    /// Opens a stream. Returns `None` while the server allows no more streams, and the task is then
    /// woken once it does.
    pub fn open(
        opener: &mut SendRequest<Bytes>,
        cx: &mut Context<'_>,
    ) -> Result<Option<Self>, Ended> {
        if opener.poll_ready(cx)?.is_pending() {
            return Ok(None);
        }
        let (response, calls) = opener.send_request(request_headers(), false)?;
        Ok(Some(Self {
            calls,
            answers: Inbound::AwaitingHeaders(response),
            reader: MessageReader::default(),
        }))
    }

    /// Whether the server has room for more calls. Until it has, they stay in their queue, where an
    /// abandoned one can still be withdrawn.
    pub fn has_room(&mut self, cx: &mut Context<'_>) -> bool {
        // A closed stream simply has no room. `receive` finds out why it has closed, and reports
        // that.
        poll_room(&mut self.calls, cx) == Poll::Ready(Some(()))
    }

    pub fn send(&mut self, calls: &Calls) -> Result<(), Ended> {
        Ok(self.calls.send_data(frame(calls), false)?)
    }

    /// Passes to `deliver` all the answers that the connection has read. This method asks for no
    /// wake-up, so it must be called after each poll of the connection.
    pub fn receive(&mut self, mut deliver: impl FnMut(Answers)) -> Result<(), Ended> {
        let cx = &mut Context::from_waker(Waker::noop());
        if let Inbound::AwaitingHeaders(response) = &mut self.answers
            && let Poll::Ready(response) = response.poll_unpin(cx)?
        {
            let (head, body) = response.into_parts();
            check_status(head.headers)?;
            if head.status != StatusCode::OK {
                return Err(Ended(format!("the peer answered with HTTP status {}", head.status)));
            }
            self.answers = Inbound::Open(body);
        }
        let Inbound::Open(body) = &mut self.answers else { return Ok(()) };
        while let Poll::Ready(data) = body.poll_data(cx)? {
            let Some(data) = data else {
                if let Poll::Ready(Ok(Some(trailers))) = body.poll_trailers(cx) {
                    check_status(trailers)?;
                }
                return Err(Ended("the connection closed".into()));
            };
            body.flow_control().release_capacity(data.len())?;
            let mut rest = &data[..];
            while let Some(answers) = self.reader.next(&mut rest)? {
                deliver(answers);
            }
        }
        Ok(())
    }
}

/// The headers of a gRPC call of the method `Batch`.
fn request_headers() -> Request<()> {
    let uri = Uri::builder().scheme(Scheme::HTTP).authority("rimlock").path_and_query(BATCH_PATH);
    Request::post(uri.build().expect("the URI is a valid constant"))
        .header(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
        .header(header::TE, HeaderValue::from_static("trailers"))
        .body(())
        .expect("the headers are valid constants")
}

/// Fails if the response's headers or trailers hold a gRPC status other than OK.
fn check_status(mut headers: HeaderMap) -> Result<(), Status> {
    // The details are not needed, and tonic panics if they are not base64.
    headers.remove(Status::GRPC_STATUS_DETAILS);
    match Status::from_header_map(&headers) {
        Some(status) if status.code() != tonic::Code::Ok => Err(status),
        _ => Ok(()),
    }
}

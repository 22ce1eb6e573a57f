//! One `Batch` stream, directly on HTTP/2.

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

use crate::batch::frames::{BATCH, Unframer, frame, poll_room};

/// Why a stream has ended.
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
    unframer: Unframer,
}

enum Inbound {
    Awaited(ResponseFuture),
    Open(RecvStream),
}

impl Stream {
    /// None while the server allows no more streams.
    pub fn open(
        opener: &mut SendRequest<Bytes>,
        cx: &mut Context<'_>,
    ) -> Result<Option<Self>, Ended> {
        if opener.poll_ready(cx)?.is_pending() {
            return Ok(None);
        }
        let uri = Uri::builder().scheme(Scheme::HTTP).authority("rimlock").path_and_query(BATCH);
        let request = uri.build().and_then(|uri| {
            Request::post(uri)
                .header(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
                .header(header::TE, HeaderValue::from_static("trailers"))
                .body(())
        });
        let request = request.map_err(|error| Ended(error.to_string()))?;
        let (response, calls) = opener.send_request(request, false)?;
        Ok(Some(Self { calls, answers: Inbound::Awaited(response), unframer: Unframer::default() }))
    }

    /// Whether the server has room for more. Until it has, calls stay where they can be withdrawn.
    pub fn has_room(&mut self, cx: &mut Context<'_>) -> bool {
        // Why a stream has closed is for `receive` to say.
        poll_room(&mut self.calls, cx) == Poll::Ready(Some(()))
    }

    pub fn send(&mut self, calls: &Calls) -> Result<(), Ended> {
        Ok(self.calls.send_data(frame(calls), false)?)
    }

    /// Hands over all that the connection has read. It asks for no wake-up, so it must be called
    /// after each poll of the connection.
    pub fn receive(&mut self, mut deliver: impl FnMut(Answers)) -> Result<(), Ended> {
        let cx = &mut Context::from_waker(Waker::noop());
        if let Inbound::Awaited(response) = &mut self.answers
            && let Poll::Ready(response) = response.poll_unpin(cx)?
        {
            let (head, body) = response.into_parts();
            check(head.headers)?;
            if head.status != StatusCode::OK {
                return Err(Ended(format!("the peer answered with HTTP status {}", head.status)));
            }
            self.answers = Inbound::Open(body);
        }
        let Inbound::Open(body) = &mut self.answers else { return Ok(()) };
        while let Poll::Ready(data) = body.poll_data(cx)? {
            let Some(data) = data else {
                if let Poll::Ready(Ok(Some(trailers))) = body.poll_trailers(cx) {
                    check(trailers)?;
                }
                return Err(Ended("the connection closed".into()));
            };
            body.flow_control().release_capacity(data.len())?;
            let mut rest = &data[..];
            while let Some(answers) = self.unframer.next(&mut rest)? {
                deliver(answers);
            }
        }
        Ok(())
    }
}

fn check(mut headers: HeaderMap) -> Result<(), Status> {
    // tonic panics if this is not base64.
    headers.remove(Status::GRPC_STATUS_DETAILS);
    Status::from_header_map(&headers).filter(|s| s.code() != tonic::Code::Ok).map_or(Ok(()), Err)
}

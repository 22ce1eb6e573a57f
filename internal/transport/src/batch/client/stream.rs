//! The client's end of one `Batch` stream, directly on HTTP/2.

use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{
    Reason, RecvStream, SendStream,
    client::{ResponseFuture, SendRequest},
};
use http::{HeaderMap, HeaderValue, Request, StatusCode, header};
use rimlock_proto::{
    Endpoint, Failure, root_cause,
    v1::{Answers, Calls},
};
use tonic::Status;

use crate::{
    batch::{
        frames::{BATCH_PATH, MessageReader, frame, poll_room},
        headers::{CONNECTION_HEADER, PROCESS_HEADER, id_value, parse_id},
    },
    net::Dialer,
};

/// Why a stream or its connection has ended, in words for a user.
pub(super) struct Ended(pub String);

impl From<h2::Error> for Ended {
    fn from(error: h2::Error) -> Self {
        let cause = root_cause(&error);
        // The first bytes of HTTP/1 or of TLS, read as a frame's header, give a huge length.
        if error.is_library() && error.reason() == Some(Reason::FRAME_SIZE_ERROR) {
            return Self(format!(
                "the peer does not speak plain HTTP/2: it may need TLS, or be a load balancer \
                 that is set up for HTTP/1 ({cause})"
            ));
        }
        Self(cause)
    }
}

impl From<Status> for Ended {
    fn from(status: Status) -> Self {
        Self(Failure::from(status).message)
    }
}

/// Opens the streams of one connection.
pub(super) struct Opener<'a> {
    requests: SendRequest<Bytes>,
    dialer: &'a Dialer,
    to: &'a Endpoint,
    /// The connection's value of [`CONNECTION_HEADER`].
    id: u64,
}

impl<'a> Opener<'a> {
    pub fn new(requests: SendRequest<Bytes>, dialer: &'a Dialer, to: &'a Endpoint) -> Self {
        Self { requests, dialer, to, id: rand::random() }
    }

    pub fn endpoint(&self) -> &Endpoint {
        self.to
    }

    /// Opens a stream. Returns `None` while the server allows no more streams, and the task is then
    /// woken once it does.
    pub fn open(&mut self, cx: &mut Context<'_>) -> Result<Option<Stream>, Ended> {
        if self.requests.poll_ready(cx)?.is_pending() {
            return Ok(None);
        }
        let request = Request::post(self.dialer.uri(self.to, BATCH_PATH))
            .header(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
            .header(header::TE, HeaderValue::from_static("trailers"))
            .header(CONNECTION_HEADER, id_value(self.id))
            .body(())
            .expect("the URI and the headers are valid");
        let (response, calls) = self.requests.send_request(request, false)?;
        Ok(Some(Stream {
            calls,
            answers: Inbound::AwaitingHeaders(response),
            reader: MessageReader::default(),
        }))
    }
}

/// The process that serves a stream. Older releases do not name themselves, so two of them cannot
/// be told apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Process(Option<u64>);

pub(super) struct Stream {
    calls: SendStream<Bytes>,
    answers: Inbound,
    reader: MessageReader,
}

/// The server's half of the stream. Calls are sent without waiting for the response's headers,
/// which a load balancer may hold back until the first answer.
enum Inbound {
    AwaitingHeaders(ResponseFuture),
    Open(RecvStream, Process),
}

impl Stream {
    /// The process at the other end, once the response's headers have come.
    pub fn process(&self) -> Option<Process> {
        match self.answers {
            Inbound::AwaitingHeaders(_) => None,
            Inbound::Open(_, process) => Some(process),
        }
    }

    /// Whether this is the connection's first stream, and the peer has yet to respond to it.
    pub fn awaits_first_response(&self) -> bool {
        self.calls.stream_id().as_u32() == 1 && self.process().is_none()
    }

    /// Explains an error of this stream, or of its connection.
    pub fn explain(&self, error: h2::Error) -> Ended {
        if !error.is_io() || !self.awaits_first_response() {
            return error.into();
        }
        Ended(format!(
            "the peer hung up without an answer: if it is a load balancer, it may need TLS, or it \
             reaches no proxy ({})",
            root_cause(&error)
        ))
    }

    /// Tells the server that no more calls will come. It ends the stream after its last answer.
    pub fn finish(&mut self) {
        // This fails only on a stream that has closed, which `receive` reports.
        let _ = self.calls.send_data(Bytes::new(), true);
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
            && let Poll::Ready(response) = response.poll_unpin(cx)
        {
            let response = response.map_err(|error| self.explain(error))?;
            let (head, body) = response.into_parts();
            let process = Process(head.headers.get(PROCESS_HEADER).and_then(parse_id));
            check_status(head.headers)?;
            if head.status != StatusCode::OK {
                return Err(http_failure(head.status));
            }
            self.answers = Inbound::Open(body, process);
        }
        let Inbound::Open(body, _) = &mut self.answers else { return Ok(()) };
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

/// Explains an HTTP status other than OK. No server or proxy sends one, but a load balancer may.
fn http_failure(status: StatusCode) -> Ended {
    let advice = match status.as_u16() {
        400 | 401 | 403 => "it may want TLS, or have refused our certificate",
        408 | 504 => "its timeouts may be shorter than a lease",
        413 => "it must not limit the size of a request's body",
        502 | 503 => "it reaches no proxy, or does not speak HTTP/2 to them",
        _ => "it must pass gRPC on to the proxies",
    };
    Ended(format!(
        "the peer answered with HTTP status {status}: if it is a load balancer, {advice}"
    ))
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

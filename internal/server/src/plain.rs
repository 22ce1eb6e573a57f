//! One call that has a gRPC stream to itself, which tonic serves.

use std::{future::poll_fn, pin::pin, sync::Arc};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::stream;
use h2::{RecvStream, server::SendResponse};
use http::{HeaderMap, Request, Response};
use rimlock_proto::{Failure, limits::MAX_MESSAGE_BYTES};
use rimlock_transport::{
    batch::{poll_room, send_status},
    deadline,
    memory::{Account, Charge, Pool, Quota, SMALL_MESSAGE_BYTES, no_room},
};
use tokio::time::Instant;
use tonic::{Code, Status, service::Routes};
use tower::ServiceExt;

/// How the paths of the API's methods start.
const API: &str = "/rimlock.v1.Rimlock/";
const KEEP_ALIVE: &str = "/rimlock.v1.Rimlock/KeepAlive";
const RAFT: &str = "/rimlock.consensus.";
/// The largest message, with gRPC's header.
const MAX_FRAMED_BYTES: usize = MAX_MESSAGE_BYTES + 5;
/// What a stream costs while it waits for its request or for its answer to be sent.
const STREAM_BYTES: usize = 1024;
/// What a header costs beside its text.
const HEADER_OVERHEAD_BYTES: usize = 96;
/// The least that tonic allocates to encode or decode a message.
const CODEC_BYTES: usize = 8 * 1024;

/// Which gRPC service a call is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    /// The API, each of whose calls has one request and one reply.
    Api,
    /// Raft, which has bounds of its own and never waits for a client's.
    Raft,
    Other,
}

impl Service {
    pub fn of(path: &str) -> Self {
        if path.starts_with(API) {
            Self::Api
        } else if path.starts_with(RAFT) {
            Self::Raft
        } else {
            Self::Other
        }
    }
}

/// Has tonic serve a call, and sends the response. The call is dropped if the caller hangs up or
/// its deadline passes. Returns `None` if the response could not be sent in full.
pub(crate) async fn serve(
    routes: Routes,
    request: Box<Request<RecvStream>>,
    deadline: Option<Instant>,
    mut respond: SendResponse<Bytes>,
    account: Arc<Account>,
) -> Option<()> {
    let service = Service::of(request.uri().path());
    let mut too_late = pin!(deadline::sleep_until(deadline));
    let _stream = match charge_stream(service, request.headers(), &account) {
        Ok(charge) => charge,
        Err(refusal) => {
            return respond.send_response(Status::from(refusal).into_http(), true).ok().map(drop);
        }
    };
    let call = async {
        // Reading the request is boxed, so that it does not make a held call larger.
        let response = match Box::pin(with_body(service, request, &account)).await {
            Ok(request) => Box::pin(routes.oneshot(request)),
            Err(status) => return status.into_http(),
        };
        let Ok(response) = response.await;
        with_code(response, service)
    };
    let response = tokio::select! {
        biased;
        response = call => response,
        () = &mut too_late => deadline::exceeded().into_http(),
        _ = poll_fn(|cx| respond.poll_reset(cx)) => return None,
    };
    let (head, mut body) = response.into_parts();
    let is_empty = body.is_end_stream();
    let mut outbound = respond.send_response(Response::from_parts(head, ()), is_empty).ok()?;
    if is_empty {
        return Some(());
    }
    loop {
        let frame = tokio::select! {
            biased;
            () = &mut too_late => return send_status(&mut outbound, &deadline::exceeded()),
            frame = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)) => frame,
            _ = poll_fn(|cx| outbound.poll_reset(cx)) => return None,
        };
        let Some(frame) = frame else { return outbound.send_data(Bytes::new(), true).ok() };
        let data = match frame.ok()?.into_data() {
            Ok(data) if service == Service::Raft => data,
            // A short message would keep the whole of tonic's buffer.
            Ok(data) if data.len() < CODEC_BYTES => {
                account.buffer(Bytes::copy_from_slice(&data), STREAM_BYTES)
            }
            Ok(data) => account.buffer(data, STREAM_BYTES),
            Err(frame) => return outbound.send_trailers(frame.into_trailers().ok()?).ok(),
        };
        // The only message of a reply takes less memory in h2's queue than it would here.
        if service != Service::Api {
            tokio::select! {
                biased;
                room = poll_fn(|cx| poll_room(&mut outbound, cx)) => room?,
                () = &mut too_late => return send_status(&mut outbound, &deadline::exceeded()),
            }
        }
        outbound.send_data(data, false).ok()?;
    }
}

fn headers_bytes(headers: &HeaderMap) -> usize {
    let sizes = headers.iter().map(|(name, value)| name.as_str().len() + value.len());
    sizes.sum::<usize>() + headers.len() * HEADER_OVERHEAD_BYTES
}

/// Counts a stream that may stay open for long. A call of the API is counted once it is decoded.
fn charge_stream(
    service: Service,
    headers: &HeaderMap,
    account: &Arc<Account>,
) -> Result<Option<Charge>, Failure> {
    if service != Service::Other {
        return Ok(None);
    }
    let bytes = STREAM_BYTES + 2 * CODEC_BYTES + headers_bytes(headers);
    account.try_charge(Quota::WAIT, bytes).map(Some).ok_or_else(|| no_room("streams"))
}

/// Returns `request` with a body that tonic can read.
async fn with_body(
    service: Service,
    request: Box<Request<RecvStream>>,
    account: &Arc<Account>,
) -> Result<Request<Body>, Status> {
    let (head, mut inbound) = request.into_parts();
    if service != Service::Api {
        let charge = (service == Service::Other).then(|| account.charge(Pool::Buffers, 0));
        return Ok(Request::from_parts(head, streamed(inbound, charge)));
    }
    // tonic would set aside what the message's header asks for, and count none of it.
    let base = headers_bytes(&head.headers).max(STREAM_BYTES);
    let may_refuse = head.uri.path() != KEEP_ALIVE;
    if may_refuse && !account.has_room(Quota::BUFFER, base) {
        return Err(no_room("requests").into());
    }
    let mut charge = account.charge(Pool::Buffers, base);
    let mut body = Vec::new();
    // tonic refuses a body that is too long, from the part that it is given.
    while body.len() <= MAX_FRAMED_BYTES
        && let Some(data) = inbound.data().await
    {
        let data = data.map_err(|_| Status::cancelled("the stream was reset"))?;
        let is_large = body.len() + data.len() > SMALL_MESSAGE_BYTES;
        if is_large && may_refuse && !account.has_room(Quota::BUFFER, data.len()) {
            return Err(no_room("large requests").into());
        }
        inbound.flow_control().release_capacity(data.len()).ok();
        body.extend_from_slice(&data);
        charge.set(base + body.len());
    }
    Ok(Request::from_parts(head, Body::from(body)))
}

/// Wraps a request's stream for tonic. The caller may send more as each chunk is read. tonic's
/// buffer never shrinks, so `charge` counts all that has been read, up to the size of a message.
fn streamed(mut inbound: RecvStream, mut charge: Option<Charge>) -> Body {
    let mut read = 0;
    Body::from_stream(stream::poll_fn(move |cx| {
        inbound.poll_data(cx).map_ok(|data| {
            inbound.flow_control().release_capacity(data.len()).ok();
            read = MAX_FRAMED_BYTES.min(read + data.len());
            if let Some(charge) = &mut charge {
                charge.set(read);
            }
            data
        })
    }))
}

/// Adds a `rimlock-code` to the refusals that tonic makes by itself: of a message that is too large
/// or cannot be decoded, and of an unknown method. A client would take a refusal with no code for
/// an interruption, and would send the call again.
fn with_code<B: Default>(response: Response<B>, service: Service) -> Response<B> {
    let status = Status::from_header_map(response.headers());
    let Some(status) = status.filter(|status| !Failure::is_carried_by(status)) else {
        return response;
    };
    let code = match status.code() {
        Code::OutOfRange => Code::InvalidArgument,
        // The API's own failures all have a code, so this one is tonic's. Another service may fail
        // with INTERNAL after it has begun its work.
        Code::Internal if service == Service::Api => Code::InvalidArgument,
        Code::Unimplemented if service == Service::Api => Code::Unimplemented,
        _ => return response,
    };
    let why = if status.message().is_empty() { code.description() } else { status.message() };
    Failure::invalid(why).into_status(code).into_http()
}

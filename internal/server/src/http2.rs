//! gRPC on one accepted connection. `Batch` is served here, and every other method by tonic.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use h2::{RecvStream, server::SendResponse};
use http::{Request, Response};
use rimlock_proto::Failure;
use rimlock_transport::{
    Backlog,
    batch::{BATCH_PATH, Batch, poll_room, send_status},
    deadline, drive, net,
};
use tokio::{
    task::{JoinSet, unconstrained},
    time::Instant,
};
use tonic::{Code, Status, service::Routes};
use tower::ServiceExt;

use crate::{Backend, Caller, connection::Connection};

/// How many `Batch` streams run in their connection's own task. That is enough for a carrier's two.
/// A load balancer may open many more, which would slow each other, so each of those gets a task.
const INLINE_BATCHES: usize = 2;
/// How the paths of the API's methods start.
const API: &str = "/rimlock.v1.Rimlock/";

/// Serves a connection until it ends. Dropping the future closes the connection and hangs up its
/// calls.
pub(crate) async fn serve(
    Connection { io, caller }: Connection,
    backend: Arc<dyn Backend>,
    routes: Routes,
    backlog: Backlog,
) -> Result<(), h2::Error> {
    let mut http2 = Box::pin(net::accept_http2(io)).await?;
    let mut batches = Vec::with_capacity(INLINE_BATCHES);
    let mut tasks = JoinSet::new();
    drive(&backlog, |cx| {
        while let Poll::Ready(accepted) = http2.poll_accept(cx)? {
            let Some((mut request, mut respond)) = accepted else { return Poll::Ready(Ok(())) };
            while tasks.try_join_next().is_some() {}
            match admit(&caller, &request) {
                Err(refusal) => _ = respond.send_response(refusal.into_http(), true),
                Ok(Admitted { caller, deadline }) if request.uri().path() == BATCH_PATH => {
                    let inbound = request.into_body();
                    let backend = backend.clone();
                    let handler =
                        move |cell, request| backend.clone().call_as(&caller, cell, request);
                    match Batch::open(Box::new(handler), deadline, inbound, respond) {
                        // The streams share one task, and a busy one must not use up Tokio's budget
                        // for the stream that has the KeepAlives.
                        Ok(batch) if batches.len() < INLINE_BATCHES => {
                            batches.push(unconstrained(batch));
                        }
                        Ok(batch) => _ = tasks.spawn(batch),
                        Err(_) => {}
                    }
                }
                Ok(Admitted { caller, deadline }) => {
                    request.extensions_mut().insert(caller);
                    tasks
                        .spawn(pass_to_tonic(routes.clone(), request, deadline, respond).map(drop));
                }
            }
        }
        batches.retain_mut(|batch| batch.poll_unpin(cx).is_pending());
        Poll::Pending
    })
    .await
}

/// A gRPC call that its caller may make.
struct Admitted {
    caller: Caller,
    deadline: Option<Instant>,
}

/// Checks that the connection's caller may use the method of `request`, and reads its deadline.
fn admit(
    caller: &Result<Caller, Failure>,
    request: &Request<RecvStream>,
) -> Result<Admitted, Status> {
    let caller = caller.clone()?;
    caller.check_method(request.uri().path())?;
    Ok(Admitted { caller, deadline: deadline::from_headers(request.headers())? })
}

/// Has tonic serve a call, and sends the response. The call is dropped if the caller hangs up or
/// its deadline passes. Returns `None` if the response could not be sent in full.
async fn pass_to_tonic(
    routes: Routes,
    request: Request<RecvStream>,
    deadline: Option<Instant>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let service = Service::of(request.uri().path());
    let mut too_late = pin!(deadline::sleep_until(deadline));
    let response = tokio::select! {
        biased;
        response = routes.oneshot(request.map(request_body)) => with_code(response.ok()?, service),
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
        match frame.ok()?.into_data() {
            Ok(data) => {
                tokio::select! {
                    biased;
                    room = poll_fn(|cx| poll_room(&mut outbound, cx)) => room?,
                    () = &mut too_late => return send_status(&mut outbound, &deadline::exceeded()),
                }
                outbound.send_data(data, false).ok()?;
            }
            Err(frame) => return outbound.send_trailers(frame.into_trailers().ok()?).ok(),
        }
    }
}

/// Which gRPC service a call is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Service {
    Api,
    Other,
}

impl Service {
    fn of(path: &str) -> Self {
        if path.starts_with(API) { Self::Api } else { Self::Other }
    }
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

/// Wraps a request's stream for tonic. The caller may send more as each chunk is read.
fn request_body(mut inbound: RecvStream) -> Body {
    Body::from_stream(stream::poll_fn(move |cx| {
        inbound.poll_data(cx).map_ok(|data| {
            inbound.flow_control().release_capacity(data.len()).ok();
            data
        })
    }))
}

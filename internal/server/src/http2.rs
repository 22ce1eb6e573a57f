//! gRPC on one accepted connection. `Batch` is served here, and every other method by tonic.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use h2::{RecvStream, server::SendResponse};
use http::{Request, Response};
use rimlock_proto::Failure;
use rimlock_transport::{
    batch::{BATCH, Batch, poll_room, send_status},
    deadline, drive, net,
};
use tokio::{
    task::{JoinSet, unconstrained},
    time::Instant,
};
use tonic::{Code, Status, service::Routes};
use tower::ServiceExt;

use crate::{Backend, connection::Connection};

/// A carrier's two streams share their connection's task. A balancer's many would slow each other.
const INLINE_BATCHES: usize = 2;
/// How the paths of the API's methods start.
const API: &str = "/rimlock.v1.Rimlock/";

/// Ends when the connection does. Dropping it closes the connection and hangs up its calls.
pub(crate) async fn serve(
    Connection { io, peer }: Connection,
    backend: Arc<dyn Backend>,
    routes: Routes,
) -> Result<(), h2::Error> {
    let mut http2 = Box::pin(net::accept_http2(io)).await?;
    let (mut batches, mut tasks) = (Vec::with_capacity(INLINE_BATCHES), JoinSet::new());
    drive(|cx| {
        while let Poll::Ready(accepted) = http2.poll_accept(cx)? {
            let Some((mut request, mut respond)) = accepted else { return Poll::Ready(Ok(())) };
            while tasks.try_join_next().is_some() {}
            let path = request.uri().path();
            let caller = peer.clone().and_then(|caller| caller.check_method(path).map(|()| caller));
            let admitted = caller
                .map_err(Status::from)
                .and_then(|caller| Ok((caller, deadline::of(request.headers())?)));
            match admitted {
                Err(refusal) => _ = respond.send_response(refusal.into_http(), true),
                Ok((caller, deadline)) if path == BATCH => {
                    let inbound = request.into_body();
                    let backend = backend.clone();
                    let handler =
                        move |cell, request| backend.clone().call_as(&caller, cell, request);
                    match Batch::open(Box::new(handler), deadline, inbound, respond) {
                        // A busy stream must not use up the budget of the one with the KeepAlives.
                        Ok(batch) if batches.len() < INLINE_BATCHES => {
                            batches.push(unconstrained(batch));
                        }
                        Ok(batch) => _ = tasks.spawn(batch),
                        Err(_) => {}
                    }
                }
                Ok((caller, deadline)) => {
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

/// Ends early, and drops the call, if the caller hangs up or its deadline passes.
async fn pass_to_tonic(
    routes: Routes,
    request: Request<RecvStream>,
    deadline: Option<Instant>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let is_api = request.uri().path().starts_with(API);
    let mut too_late = pin!(deadline::passed(deadline));
    let response = tokio::select! {
        biased;
        response = routes.oneshot(request.map(request_body)) => with_code(response.ok()?, is_api),
        () = &mut too_late => deadline::exceeded().into_http(),
        _ = poll_fn(|cx| respond.poll_reset(cx)) => return None,
    };
    let (head, mut body) = response.into_parts();
    let empty = body.is_end_stream();
    let mut outbound = respond.send_response(Response::from_parts(head, ()), empty).ok()?;
    if empty {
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

/// tonic itself refuses a message that is too large or cannot be decoded, and a method that it does
/// not know. Without a `rimlock-code`, clients would take that for an interruption and send it again.
fn with_code<B: Default>(response: Response<B>, is_api: bool) -> Response<B> {
    let status = Status::from_header_map(response.headers());
    let Some(status) = status.filter(|status| !Failure::is_in(status)) else {
        return response;
    };
    let code = match status.code() {
        Code::OutOfRange => Code::InvalidArgument,
        // The API's own failures all have a code. Other services use INTERNAL after they have begun.
        Code::Internal if is_api => Code::InvalidArgument,
        Code::Unimplemented if is_api => Code::Unimplemented,
        _ => return response,
    };
    let why = if status.message().is_empty() { code.description() } else { status.message() };
    Failure::invalid(why).into_status(code).into_http()
}

fn request_body(mut inbound: RecvStream) -> Body {
    Body::from_stream(stream::poll_fn(move |cx| {
        inbound.poll_data(cx).map_ok(|data| {
            inbound.flow_control().release_capacity(data.len()).ok();
            data
        })
    }))
}

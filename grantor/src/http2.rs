//! gRPC on one accepted connection. `Batch` is served here, and every other method by tonic.

use std::{future::poll_fn, sync::Arc, task::Poll};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use h2::{RecvStream, server::SendResponse};
use http::{Request, Response};
use rimlock_proto::{
    drive::drive,
    frames::{BATCH, poll_room},
    net,
};
use tokio::task::{JoinSet, unconstrained};
use tonic::{Status, service::Routes};
use tower::ServiceExt;

use crate::{Backend, batch::Batch, connection::Connection};

/// A carrier's two streams share their connection's task. A balancer's many would slow each other.
const INLINE_BATCHES: usize = 2;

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
            match peer.clone().and_then(|caller| caller.check_method(path).map(|()| caller)) {
                Err(refusal) => _ = respond.send_response(Status::from(refusal).into_http(), true),
                Ok(caller) if path == BATCH => {
                    match Batch::open(backend.clone(), caller, request.into_body(), respond) {
                        // A busy stream must not use up the budget of the one with the KeepAlives.
                        Ok(batch) if batches.len() < INLINE_BATCHES => {
                            batches.push(unconstrained(batch));
                        }
                        Ok(batch) => _ = tasks.spawn(batch),
                        Err(_) => {}
                    }
                }
                Ok(caller) => {
                    request.extensions_mut().insert(caller);
                    tasks.spawn(pass_to_tonic(routes.clone(), request, respond).map(drop));
                }
            }
        }
        batches.retain_mut(|batch| batch.poll_unpin(cx).is_pending());
        Poll::Pending
    })
    .await
}

/// Ends early, and drops the call, if the caller hangs up.
async fn pass_to_tonic(
    routes: Routes,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let response = tokio::select! {
        biased;
        response = routes.oneshot(request.map(request_body)) => response.ok()?,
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
            frame = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)) => frame,
            _ = poll_fn(|cx| outbound.poll_reset(cx)) => return None,
        };
        let Some(frame) = frame else { return outbound.send_data(Bytes::new(), true).ok() };
        match frame.ok()?.into_data() {
            Ok(data) => {
                poll_fn(|cx| poll_room(&mut outbound, cx)).await?;
                outbound.send_data(data, false).ok()?;
            }
            Err(frame) => return outbound.send_trailers(frame.into_trailers().ok()?).ok(),
        }
    }
}

fn request_body(mut inbound: RecvStream) -> Body {
    Body::from_stream(stream::poll_fn(move |cx| {
        inbound.poll_data(cx).map_ok(|data| {
            inbound.flow_control().release_capacity(data.len()).ok();
            data
        })
    }))
}

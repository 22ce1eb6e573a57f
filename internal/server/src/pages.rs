//! HTTP/1 on one accepted connection, for metrics, probes and the gateway's pages.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Router,
    body::{Body, HttpBody, to_bytes},
};
use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response};
use hyper::{body::Incoming, server::conn::http1, service::Service};
use hyper_util::rt::{TokioIo, TokioTimer};
use rimlock_transport::memory::{Pool, SMALL_MESSAGE_BYTES};
use tokio::net::TcpStream;
use tower::ServiceExt;

use crate::port::{Occupant, Slot};

/// The time allowed for a request's head to arrive, counted from the connection's start or from the
/// previous response.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD_BYTES: usize = 32 * 1024;

/// The pages of one connection, whose port is told of its requests and of its unsent responses.
pub struct CountedPages {
    pages: Router,
    occupant: Arc<Occupant>,
}

impl CountedPages {
    /// Serves `pages` on the connection that has `slot`.
    pub fn new(pages: Router, slot: &Slot) -> Self {
        Self { pages, occupant: Arc::clone(slot) }
    }
}

impl Service<Request<Incoming>> for CountedPages {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let response = self.pages.clone().oneshot(request);
        let occupant = self.occupant.clone();
        let under_way = occupant.account.charge(Pool::Calls, MAX_HEAD_BYTES);
        async move {
            let (head, mut body) = response.await?.into_parts();
            drop(under_way);
            occupant.note_activity();
            if body.size_hint().exact().is_some_and(|bytes| bytes > SMALL_MESSAGE_BYTES as u64) {
                let bytes = to_bytes(body, usize::MAX).await;
                let bytes = bytes.expect("a page of known length is in memory");
                // A file's contents are shared with the cache, and cost nothing more.
                let is_own = bytes.is_unique();
                body = Body::from(if is_own { occupant.account.buffer(bytes, 0) } else { bytes });
            }
            Ok(Response::from_parts(head, body))
        }
        .boxed()
    }
}

/// Serves `pages` until the connection ends.
pub(crate) async fn serve(tcp: TcpStream, slot: Slot, pages: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let served = http.serve_connection(TokioIo::new(tcp), CountedPages::new(pages, &slot)).await;
    if let Err(error) = served {
        tracing::debug!("an HTTP connection has failed: {error}");
    }
}

//! One HTTP connection. No caller can keep its place for ever, whether it is silent or slow.

use std::{pin::pin, time::Duration};

use axum::{Router, http::StatusCode};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::time::timeout;

use super::{Refusal, guarded, poll::MAX_WAIT};
use crate::connections::Connection;

/// The time for a request's head to arrive, from the connection's start or the last response.
const IDLE: Duration = Duration::from_secs(30);
/// After this long a connection takes no new request.
const LIFE: Duration = Duration::from_secs(600);
/// The time for its last request.
const LAST_REQUEST: Duration = MAX_WAIT.saturating_add(IDLE);
const REFUSAL_PATIENCE: Duration = Duration::from_secs(2);
const MAX_HEAD_BYTES: usize = 32 * 1024;

/// Serves `pages`, or says that there are already `most` connections.
pub(super) async fn serve(connection: Connection, pages: Router, most: usize) {
    let Connection { stream, admitted, stop, .. } = connection;
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(MAX_HEAD_BYTES);
    http.keep_alive(admitted);
    let open = |pages| http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(pages));
    if !admitted {
        let why = format!("{most} HTTP connections are already open");
        let refuse = async || Refusal::new(StatusCode::TOO_MANY_REQUESTS, why);
        let _ = timeout(REFUSAL_PATIENCE, open(guarded(Router::new().fallback(refuse)))).await;
        return;
    }
    let mut served = pin!(open(pages));
    tokio::select! {
        _ = &mut served => return,
        _ = timeout(LIFE, stop.come()) => served.as_mut().graceful_shutdown(),
    }
    let _ = timeout(LAST_REQUEST, served).await;
}

//! Serves one HTTP connection. Connections are limited in number, so each has timeouts that keep a
//! silent or slow caller from holding it for ever.

use std::{pin::pin, time::Duration};

use axum::{Router, http::StatusCode};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rimlock_server::CountedPages;
use tokio::time::timeout;

use super::{conditional::MAX_WAIT, headers::with_security_headers, refusal::Refusal};
use crate::connections::{Admission, Connection};

/// The time allowed for a request's head to arrive, counted from the connection's start or from the
/// previous response.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection that is older than this takes no new request.
const MAX_AGE: Duration = Duration::from_secs(600);
/// The time allowed for a connection's last request, which may be the longest of long polls.
const LAST_REQUEST_TIMEOUT: Duration = MAX_WAIT.saturating_add(IDLE_TIMEOUT);
/// The time allowed for a connection past the limit to send its request and be refused.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_HEAD_BYTES: usize = 32 * 1024;

/// Serves `pages` on an admitted connection. Any other is told that `limit` are already open.
pub(super) async fn serve(connection: Connection, pages: Router, limit: usize) {
    let Connection { stream, admission, shutdown, .. } = connection;
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let io = TokioIo::new(stream);
    let Admission::Admitted(slot) = admission else {
        let why = format!("{limit} HTTP connections are already open");
        let refuse = async || Refusal::new(StatusCode::TOO_MANY_REQUESTS, why);
        let refusal = with_security_headers(Router::new().fallback(refuse));
        let refused =
            http.keep_alive(false).serve_connection(io, TowerToHyperService::new(refusal));
        let _ = timeout(REFUSAL_TIMEOUT, refused).await;
        return;
    };
    let mut served = pin!(http.serve_connection(io, CountedPages::new(pages, &slot)));
    tokio::select! {
        _ = &mut served => return,
        _ = timeout(MAX_AGE, shutdown.wait()) => served.as_mut().graceful_shutdown(),
    }
    let _ = timeout(LAST_REQUEST_TIMEOUT, served).await;
}

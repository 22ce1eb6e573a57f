//! Serves HTTP: the read-only API under `/v1`, the status page, and the metrics and probes.

mod api;
mod conditional;
mod connection;
mod headers;
mod json;
mod poll;
mod refusal;
mod request;
mod status;

use std::sync::Arc;

use axum::{Router, extract::Request, http::StatusCode, routing::get};
use headers::with_security_headers;
use refusal::Refusal;
use rimlock_server::{AllowedHosts, Listener};

use crate::{
    cell::CellAccess,
    connections::{Limits, accept},
    meters::Meters,
};

/// Serves the API and the status page, with `probes` beside them.
pub(crate) async fn serve(
    listener: Listener,
    hosts: AllowedHosts,
    limits: Limits,
    cell: Arc<CellAccess>,
    probes: Router,
    meters: Arc<Meters>,
) {
    let unknown = async |_: Request| {
        let known = "/v1/file/PATH, /v1/dir/PATH, /v1/leader/PATH, /v1/check and /";
        Refusal::new(StatusCode::NOT_FOUND, format!("no such page: there are {known}"))
    };
    let api = api::routes(cell.clone(), limits.long_polls, meters.clone());
    let pages = api.merge(status::routes(cell)).merge(probes).fallback(get(unknown));
    let pages = with_security_headers(hosts.guard(pages));
    // Without this, axum would build every route afresh for each request.
    let pages = pages.with_state(());
    let serve = |accepted| connection::serve(accepted, pages.clone(), limits.http);
    let (tcp, _) = listener.into_sockets();
    accept(tcp, limits.http, meters.connections_refused.clone(), serve).await;
}

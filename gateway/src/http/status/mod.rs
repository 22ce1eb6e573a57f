//! Serves the status page: its assets, and the JSON reports under `/ui` that its script polls.

mod browse;
mod reports;
mod shared;

use std::sync::Arc;

use axum::{
    Router,
    http::{Uri, header},
    routing::get,
};
use shared::shared_route;

use super::json::json_response;
use crate::cell::CellAccess;

/// The content security policy of the page. The page may run only its own script, and the browser
/// refuses to turn any string into markup, so no name or value from the cell can become code.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'";

pub(super) fn routes(cell: Arc<CellAccess>) -> Router {
    let asset = |content_type: &'static str, text: &'static str| {
        let headers =
            [(header::CONTENT_TYPE, content_type), (header::CONTENT_SECURITY_POLICY, POLICY)];
        get(move || std::future::ready((headers, text)))
    };
    let browsed = cell.clone();
    let browse = move |uri: Uri| async move {
        browse::node(&browsed, &uri).await.map(|node| json_response(&node))
    };
    Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("../../../assets/index.html")))
        .route("/ui/page.css", asset("text/css", include_str!("../../../assets/page.css")))
        .route("/ui/page.js", asset("text/javascript", include_str!("../../../assets/page.js")))
        .route("/ui/icon.svg", asset("image/svg+xml", include_str!("../../../assets/icon.svg")))
        .route("/ui/cell", shared_route(&cell, reports::cell))
        .route("/ui/traffic", shared_route(&cell, reports::traffic))
        .route("/ui/sessions", shared_route(&cell, reports::sessions))
        .route("/ui/locks", shared_route(&cell, reports::locks))
        .route("/ui/node", get(browse))
}

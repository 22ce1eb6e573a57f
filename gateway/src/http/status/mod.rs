//! The status page: its assets, and the reports under `/ui` that it polls.

mod browse;
mod reports;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    http::{Uri, header},
    routing::{MethodRouter, get},
};
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};

use super::{Refusal, json_response};
use crate::cell::Cell;

/// The page runs its own script and nothing else, and no string can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'";

/// A report, and for how long it may be shown again.
type Report = Result<(Value, Duration), Refusal>;
/// The usual life of a report.
const FRESH: Duration = Duration::from_millis(900);

pub(super) fn routes(cell: Arc<Cell>) -> Router {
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
        .route("/ui/cell", shared(&cell, reports::cell))
        .route("/ui/traffic", shared(&cell, reports::traffic))
        .route("/ui/sessions", shared(&cell, reports::sessions))
        .route("/ui/locks", shared(&cell, reports::locks))
        .route("/ui/node", get(browse))
}

/// Serves one report to all viewers, so that many cost the cell no more than one.
fn shared<F: Future<Output = Report> + Send + 'static>(
    cell: &Arc<Cell>,
    make: fn(Arc<Cell>) -> F,
) -> MethodRouter {
    type Kept = Option<(Instant, Result<Value, Refusal>)>;
    let (cell, kept) = (cell.clone(), Arc::new(Mutex::new(Kept::None)));
    get(move || async move {
        let mut kept = kept.lock().await;
        let (_, report) = match kept.take().filter(|(until, _)| Instant::now() < *until) {
            Some(fresh) => kept.insert(fresh),
            None => {
                let report = make(cell).await;
                let life = report.as_ref().map_or(FRESH, |(_, life)| *life);
                kept.insert((Instant::now() + life, report.map(|(value, _)| value)))
            }
        };
        report.as_ref().map(json_response).map_err(Refusal::clone)
    })
}

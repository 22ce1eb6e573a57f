//! Shares each report among all viewers of the status page, so that many viewers cost the cell no
//! more than one.

use std::{sync::Arc, time::Duration};

use axum::routing::{MethodRouter, get};
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};

use crate::{
    cell::CellAccess,
    http::{json::json_response, refusal::Refusal},
};

/// How long most reports, and all failures, are served again. It is just under the second between
/// two polls of the page, so that a lone viewer gets a new report each time.
pub(super) const USUAL_MAX_AGE: Duration = Duration::from_millis(900);

pub(super) struct Report {
    pub json: Value,
    /// How long this report is served before a new one is made.
    pub max_age: Duration,
}

impl Report {
    pub fn new(json: Value) -> Self {
        Self { json, max_age: USUAL_MAX_AGE }
    }
}

struct CachedReport {
    result: Result<Report, Refusal>,
    expires: Instant,
}

/// Makes a route that serves the report from `make`, and calls `make` again only once that report
/// has expired.
pub(super) fn shared_route<F: Future<Output = Result<Report, Refusal>> + Send + 'static>(
    cell: &Arc<CellAccess>,
    make: fn(Arc<CellAccess>) -> F,
) -> MethodRouter {
    let cell = cell.clone();
    let cache = Arc::new(Mutex::new(None::<CachedReport>));
    get(move || async move {
        // The lock is held while a report is made, so that other viewers wait for the same report.
        let mut cache = cache.lock().await;
        let cached = match cache.take() {
            Some(cached) if Instant::now() < cached.expires => cache.insert(cached),
            _ => {
                let result = make(cell).await;
                let max_age = result.as_ref().map_or(USUAL_MAX_AGE, |report| report.max_age);
                cache.insert(CachedReport { result, expires: Instant::now() + max_age })
            }
        };
        cached.result.as_ref().map(|report| json_response(&report.json)).map_err(Refusal::clone)
    })
}

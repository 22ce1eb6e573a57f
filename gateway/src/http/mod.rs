//! HTTP: the read-only API and the status page.

mod api;
mod connection;
mod poll;
mod refusal;
mod status;

use std::{borrow::Cow, sync::Arc, time::Duration};

use axum::{
    Router,
    extract::Request,
    http::{HeaderName, HeaderValue, StatusCode, Uri, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use refusal::Refusal;
use rimlock_client::Stat;
use rimlock_server::{AllowedHosts, Listener};
use serde_json::Value;

use crate::{
    cell::Cell,
    connections::{Limits, accept},
    meters::Meters,
};

/// How long a request waits for the cell, beyond its own `wait`.
const PATIENCE: Duration = Duration::from_secs(5);
const JSON: &str = "application/json";

/// Serves the API and the status page, with `probes` beside them.
pub(crate) async fn serve(
    listener: Listener,
    hosts: AllowedHosts,
    limits: Limits,
    cell: Arc<Cell>,
    probes: Router,
    meters: Arc<Meters>,
) {
    let unknown = async |_: Request| {
        let known = "/v1/file/PATH, /v1/dir/PATH, /v1/leader/PATH, /v1/check and /";
        Refusal::new(StatusCode::NOT_FOUND, format!("no such page: there are {known}"))
    };
    let api = api::routes(cell.clone(), limits.long_polls, meters.clone());
    let pages = api.merge(status::routes(cell)).merge(probes).fallback(get(unknown));
    let pages = guarded(hosts.guard(pages));
    // Without this, axum would build every route afresh for each request.
    let pages = pages.with_state(());
    let serve = |accepted| connection::serve(accepted, pages.clone(), limits.http);
    accept(listener.into_sockets().0, limits.http, meters.refused.clone(), serve).await;
}

/// Whatever a response holds, a browser runs none of it, unless it brings a policy of its own.
/// Nor may another site's page load it.
fn guarded(pages: Router) -> Router {
    let guard = async |mut response: Response| {
        for (name, value) in [
            (header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
            (header::CACHE_CONTROL, "no-cache"),
        ] {
            response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
        }
        response
    };
    pages.layer(map_response(guard))
}

/// The value of a query parameter, as it was sent.
fn parameter<'a>(uri: &'a Uri, name: &str) -> Option<&'a str> {
    uri.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

fn decode(text: &str) -> Result<Cow<'_, str>, Refusal> {
    percent_decode_str(text).decode_utf8().map_err(|_| Refusal::invalid("the URL is not UTF-8"))
}

fn json_response(value: &Value) -> Response {
    ([(header::CONTENT_TYPE, JSON)], format!("{value}\n")).into_response()
}

fn kind(stat: &Stat) -> &'static str {
    if stat.is_directory() { "directory" } else { "file" }
}

/// Adds `value` to an object if `contents` is text, and `value_base64` otherwise.
fn with_value(mut object: Value, contents: Option<&[u8]>) -> Value {
    if let Some(bytes) = contents {
        match str::from_utf8(bytes) {
            Ok(text) => object["value"] = text.into(),
            Err(_) => object["value_base64"] = BASE64_STANDARD.encode(bytes).into(),
        }
    }
    object
}

//! The pieces of JSON responses that the API and the status page share.

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use rimlock_client::Stat;
use serde_json::Value;

pub(super) const JSON_CONTENT_TYPE: &str = "application/json";

pub(super) fn json_response(value: &Value) -> Response {
    ([(header::CONTENT_TYPE, JSON_CONTENT_TYPE)], format!("{value}\n")).into_response()
}

/// Returns the value of a node's `kind` field.
pub(super) fn kind(stat: &Stat) -> &'static str {
    if stat.is_directory() { "directory" } else { "file" }
}

/// Returns when a node was last changed, in UTC as RFC 3339 writes it.
pub(super) fn changed_at(stat: &Stat) -> Option<String> {
    stat.changed_at.map(|time| humantime::format_rfc3339_seconds(time).to_string())
}

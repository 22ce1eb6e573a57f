//! Conditional requests: compares a resource's `ETag` with the caller's `If-None-Match`. This
//! module does no I/O.

use std::time::Duration;

use axum::{
    body::Bytes,
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use rimlock_proto::duration;

use super::{
    refusal::Refusal,
    request::{percent_decode, query_parameter},
};

/// A long poll that asks for a longer wait gets this one.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(600);

/// A resource as it is at one moment. A missing resource has a version too, so that a long poll can
/// wait for its creation.
#[derive(Clone)]
pub(super) struct Version {
    pub exists: bool,
    /// The value of the `ETag` header, with its quotes.
    pub etag: String,
    pub content_type: &'static str,
    /// The headers that say when a file was changed, and by whom.
    pub last_change: HeaderMap,
    pub body: Bytes,
}

/// The versions that the caller already has, and how long it will wait for another.
#[derive(Debug)]
pub(super) struct Condition {
    /// The tags from `If-None-Match`, without their quotes.
    etags: Vec<String>,
    /// How long to wait for a change, or `None` if the request is not a long poll.
    pub wait: Option<Duration>,
}

impl Condition {
    pub fn parse(uri: &Uri, headers: &HeaderMap) -> Result<Self, Refusal> {
        let lists = headers.get_all(header::IF_NONE_MATCH).iter().filter_map(|v| v.to_str().ok());
        // HTTP proxies mark tags as weak, and shells strip their quotes, so both are ignored.
        let bare = |tag: &str| tag.trim().trim_start_matches("W/").trim_matches('"').to_owned();
        let etags: Vec<_> = lists.flat_map(|list| list.split(',')).map(bare).collect();
        let Some(text) = query_parameter(uri, "wait") else {
            return Ok(Self { etags, wait: None });
        };
        let wait = duration(&percent_decode(text)?)
            .map_err(|why| Refusal::invalid(format!("wait={text} is not a duration: {why}")))?;
        // Any version is new to a caller that names none, so such a caller has nothing to wait for.
        let is_long_poll = !wait.is_zero() && !etags.is_empty();
        Ok(Self { etags, wait: is_long_poll.then_some(wait.min(MAX_WAIT)) })
    }

    /// Returns whether the caller already has `version`. The tag `*` matches any that exists.
    pub fn matches(&self, version: &Version) -> bool {
        let current = version.etag.trim_matches('"');
        self.etags.iter().any(|tag| tag == current || tag == "*" && version.exists)
    }

    /// Responds with `version`, or with 304 if the caller has it. A missing resource always gets
    /// 404, so that a caller never takes its old copy to be current.
    pub fn respond(&self, version: Version) -> Response {
        if version.exists && self.matches(&version) {
            let etag = [(header::ETAG, version.etag)];
            return (StatusCode::NOT_MODIFIED, etag, version.last_change).into_response();
        }
        let code = if version.exists { StatusCode::OK } else { StatusCode::NOT_FOUND };
        let content_type = [(header::CONTENT_TYPE, version.content_type)];
        (code, [(header::ETAG, version.etag)], content_type, version.last_change, version.body)
            .into_response()
    }
}

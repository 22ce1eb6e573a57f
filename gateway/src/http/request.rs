//! What the API and the status page both need for a request: the parts of its URL, and its timeout.

use std::{borrow::Cow, time::Duration};

use axum::http::Uri;
use percent_encoding::percent_decode_str;

use super::refusal::Refusal;

/// How long a request waits for the cell to answer a read. A long poll's own wait comes on top.
pub(super) const CELL_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns the value of a query parameter as it was sent, without percent-decoding it.
pub(super) fn query_parameter<'a>(uri: &'a Uri, name: &str) -> Option<&'a str> {
    uri.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

pub(super) fn percent_decode(text: &str) -> Result<Cow<'_, str>, Refusal> {
    percent_decode_str(text).decode_utf8().map_err(|_| Refusal::invalid("the URL is not UTF-8"))
}

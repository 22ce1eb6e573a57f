//! The two headers of a `Batch` stream that let it work behind a load balancer.

use std::sync::LazyLock;

use http::{HeaderName, HeaderValue};

/// A request header with a random id, which is the same on all the streams of one connection. A
/// load balancer that hashes it sends those streams to one proxy.
pub(super) const CONNECTION_HEADER: HeaderName = HeaderName::from_static("rimlock-connection");
/// A response header with a random id of the serving process. It shows a client whether its streams
/// have reached one process.
pub(super) const PROCESS_HEADER: HeaderName = HeaderName::from_static("rimlock-process");

/// This process's value of [`PROCESS_HEADER`].
pub(super) fn this_process() -> HeaderValue {
    static ID: LazyLock<HeaderValue> = LazyLock::new(|| id_value(rand::random()));
    ID.clone()
}

pub(super) fn id_value(id: u64) -> HeaderValue {
    let mut value = HeaderValue::from(id);
    // A sensitive value stays out of HTTP/2's tables of headers, which last as long as a connection.
    value.set_sensitive(true);
    value
}

pub(super) fn parse_id(value: &HeaderValue) -> Option<u64> {
    value.to_str().ok()?.parse().ok()
}

//! The headers that make responses safe in a browser, whatever users have stored in their files.

use axum::{
    Router,
    http::{HeaderName, HeaderValue, header},
    middleware::map_response,
    response::Response,
};

/// Adds headers to every response of `pages`, so that a browser runs no script from the response,
/// lets no other site's page load it, and asks again before it reuses a copy. A header that the
/// response already has is kept, which is how the status page gets to run its own script.
pub(super) fn with_security_headers(pages: Router) -> Router {
    let add_headers = async |mut response: Response| {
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
    pages.layer(map_response(add_headers))
}

//! The failure of a request, and the one mapping from the client's errors to HTTP statuses.

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use rimlock_client::Error;
use rimlock_partition_map::InvalidPath;
use serde_json::json;

use super::json::json_response;

/// The value of `Retry-After` for a failure that may soon pass.
const RETRY_AFTER_SECONDS: &str = "1";

/// A failed request. It is sent as `{"error": why}`.
#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub code: StatusCode,
    pub why: String,
}

impl Refusal {
    pub fn new(code: StatusCode, why: impl Into<String>) -> Self {
        Self { code, why: why.into() }
    }

    pub fn invalid(why: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, why)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) | Error::WrongKind(_) => StatusCode::BAD_REQUEST,
            Error::Denied(_) => StatusCode::FORBIDDEN,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Limit(_) => StatusCode::UNPROCESSABLE_ENTITY,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(code, error.to_string())
    }
}

impl From<InvalidPath> for Refusal {
    fn from(error: InvalidPath) -> Self {
        Self::invalid(error.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let temporary = [StatusCode::SERVICE_UNAVAILABLE, StatusCode::TOO_MANY_REQUESTS];
        let retry =
            temporary.contains(&self.code).then_some([(header::RETRY_AFTER, RETRY_AFTER_SECONDS)]);
        (self.code, retry, json_response(&json!({"error": self.why}))).into_response()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_denial_nor_an_outage_looks_like_absence() {
        let code = |error: fn(String) -> Error| Refusal::from(error("why".into())).code.as_u16();
        assert_eq!([Error::Denied, Error::Unavailable, Error::Expired].map(code), [403, 503, 503]);
    }
}

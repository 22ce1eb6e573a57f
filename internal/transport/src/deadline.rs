//! The deadline that a caller sets with the header `grpc-timeout`.

use std::time::Duration;

use http::HeaderMap;
use rimlock_proto::Failure;
use tokio::time::Instant;
use tonic::Status;

/// gRPC allows this many digits before the unit.
const MAX_DIGITS: usize = 8;

/// Returns when the caller will stop waiting for a request that has just arrived with `headers`, or
/// `None` if the caller sets no deadline. It fails if the header is malformed or allows no time.
pub fn from_headers(headers: &HeaderMap) -> Result<Option<Instant>, Status> {
    let Some(value) = headers.get("grpc-timeout") else { return Ok(None) };
    let timeout = value.to_str().ok().and_then(parse_timeout).ok_or_else(|| {
        Failure::invalid("grpc-timeout is up to 8 digits and one of the units H, M, S, m, u and n")
    })?;
    if timeout.is_zero() {
        return Err(exceeded());
    }
    Ok(Instant::now().checked_add(timeout))
}

/// The status of a call whose deadline has passed. It counts as an interruption, since a change
/// that has begun may still take effect.
pub fn exceeded() -> Status {
    Failure::interrupted("the call's deadline has passed")
        .into_status(tonic::Code::DeadlineExceeded)
}

/// Ends at `deadline`, or never if there is none.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

fn parse_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    if digits.len() > MAX_DIGITS {
        return None;
    }
    let count: u64 = digits.parse().ok()?;
    match unit {
        "H" => Some(Duration::from_secs(count * 3600)),
        "M" => Some(Duration::from_secs(count * 60)),
        "S" => Some(Duration::from_secs(count)),
        "m" => Some(Duration::from_millis(count)),
        "u" => Some(Duration::from_micros(count)),
        "n" => Some(Duration::from_nanos(count)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_read_and_nothing_else() {
        for text in ["1H", "60M", "3600S", "3600000m"] {
            assert_eq!(parse_timeout(text), Some(Duration::from_secs(3600)), "{text}");
        }
        for text in ["5m", "5000u", "5000000n"] {
            assert_eq!(parse_timeout(text), Some(Duration::from_millis(5)), "{text}");
        }
        for text in ["", "S", "5", "5s", "-5S", "1.5S", "123456789H"] {
            assert_eq!(parse_timeout(text), None, "{text}");
        }
    }
}

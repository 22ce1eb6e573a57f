//! Single calls to one server's admin service, with a timeout and a failure that names the server.

use std::time::Duration;

use rimlock_proto::{
    Endpoint, Failure, Level, ServerId,
    v1::{self, admin_client::AdminClient},
};
use rimlock_transport::net::Dialer;
use tokio::time::timeout;
use tonic::{Response, Status, transport::Channel};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns a client of the admin service at `at`, which connects on its first call.
pub(crate) fn admin_client(dialer: &Dialer, at: &Endpoint) -> AdminClient<Channel> {
    AdminClient::new(dialer.channel(at))
}

/// Waits for the `response` of the server at `at`, for the usual time.
pub(crate) async fn call<T>(
    at: &Endpoint,
    response: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Failure> {
    call_within(CALL_TIMEOUT, at, response).await
}

/// Waits for the `response` of the server at `at`, for at most `limit`. The message of a failure
/// starts with `at`. A call that times out counts as interrupted, since it may have taken effect.
pub(crate) async fn call_within<T>(
    limit: Duration,
    at: &Endpoint,
    response: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Failure> {
    let failure = match timeout(limit, response).await {
        Ok(Ok(reply)) => return Ok(reply.into_inner()),
        Ok(Err(status)) => Failure::from(status),
        Err(_) => Failure::interrupted("no answer"),
    };
    Err(Failure { message: format!("{at}: {failure}"), ..failure })
}

/// Makes sure that `server`, which is at `at`, supports `level`, and can never again be started
/// with a release that does not.
pub async fn require_level(
    dialer: &Dialer,
    at: &Endpoint,
    server: ServerId,
    level: Level,
) -> Result<(), Failure> {
    // Every release supports the first level, and the oldest do not know this call.
    if level > Level::FIRST {
        let request = v1::RequireLevelRequest { server: server.0, level: level.number() };
        call(at, admin_client(dialer, at).require_level(request)).await?;
    }
    Ok(())
}

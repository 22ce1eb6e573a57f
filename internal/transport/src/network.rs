//! The network as a caller sees it, so that a simulation can replace it.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_proto::{CellId, Endpoint, Outcome, Request};

/// A call that got no answer.
#[derive(Clone, Debug)]
pub struct Broken {
    /// Whether the request may have reached the peer.
    pub sent: bool,
    /// What went wrong.
    pub cause: String,
}

/// Carries calls to masters and proxies.
pub trait Network: Send + Sync + 'static {
    /// Sends `request` at once. Dropping the future hangs up.
    fn call(
        &self,
        to: &Endpoint,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Result<Outcome, Broken>>;

    /// Later calls to `to` should take a new connection.
    fn redial(&self, to: &Endpoint);

    /// How long ago the connection to `to` brought an answer to any carrier's KeepAlive, if known.
    fn last_heard(&self, _to: &Endpoint) -> Option<Duration> {
        None
    }

    /// Sends a datagram, and ends with the first that comes back. By default UDP is blocked.
    fn ask(&self, _to: &Endpoint, _datagram: Bytes) -> BoxFuture<'static, Option<Bytes>> {
        Box::pin(std::future::ready(None))
    }
}

//! The network as a caller sees it, so that a simulation can replace it.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_proto::{CellId, Endpoint, Outcome, Request, v1::GetCellRequest};

/// Why a call got no answer: its connection could not be made, or has failed.
#[derive(Clone, Debug)]
pub struct ConnectionError {
    /// Whether the request may have reached the peer. If not, the call has certainly had no effect.
    pub sent: bool,
    /// What went wrong, in words for a user.
    pub cause: String,
}

/// How a call ends.
pub type Answer = Result<Outcome, ConnectionError>;

/// The future of a call that has been sent. Dropping it abandons the call.
pub trait PendingAnswer: Future<Output = Answer> + Send + Unpin {
    /// How long ago the call's own stream last brought an answer to any call, if it ever has. This
    /// tells a peer that is busy from one that has stopped, which an open socket cannot.
    fn last_heard(&self) -> Option<Duration>;
}

/// A plain future stands for a call that shares its stream with no other.
impl PendingAnswer for BoxFuture<'static, Answer> {
    fn last_heard(&self) -> Option<Duration> {
        None
    }
}

/// Carries calls to masters and proxies.
pub trait Network: Send + Sync + 'static {
    /// Sends `request` at once, without waiting for the future to be polled. Dropping the future
    /// abandons the call, though a change that was sent may still take effect.
    fn call(&self, to: &Endpoint, cell: CellId, request: Request) -> Box<dyn PendingAnswer>;

    /// Sends `GetCell` on a new connection, to learn whether `to` answers there. Other calls stay on
    /// their connection. But if a new one is needed just after the answer, they get the probe's.
    fn probe(&self, to: &Endpoint, cell: CellId) -> BoxFuture<'static, Answer> {
        Box::pin(self.call(to, cell, Request::GetCell(GetCellRequest::default())))
    }

    /// Asks for later calls to `to` to use a new connection, since the present one seems to be
    /// dead. Calls that are in flight stay on the old one.
    fn redial(&self, to: &Endpoint);

    /// Sends a datagram, and ends with the first datagram that comes back, or with `None` on an
    /// error. The caller sets the timeout. The default acts as a network that refuses UDP.
    fn exchange_datagram(
        &self,
        _to: &Endpoint,
        _datagram: Bytes,
    ) -> BoxFuture<'static, Option<Bytes>> {
        Box::pin(std::future::ready(None))
    }
}

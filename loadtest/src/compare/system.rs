//! What the rows need of a system, and of its client.

use std::{path::Path, time::Duration};

use anyhow::Result;
use futures_util::stream::BoxStream;

use super::Name;

/// Servers in each system, and connections in the rows that share them.
pub const SERVERS: usize = 3;

/// How a client of Rimlock is set up. The peers have neither proxies nor caches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Direct,
    /// All such clients together have one connection to each server.
    Shared,
    Proxy,
    /// Direct, and with its own cache.
    Cached,
    /// Through the proxy, and with its own cache, without which an open handle needs no lease.
    Leased,
}

/// Three servers, as separate processes on loopback.
pub trait System: Sized {
    const NAME: Name;
    /// How long a write may hang before it is tried on a new connection, if the client does not
    /// find a new leader by itself.
    const ATTEMPT: Option<Duration>;
    type Client: Client;

    /// Returns once it serves.
    async fn start(data: &Path, logs: &Path) -> Result<Self>;
    async fn version(&self) -> Result<String>;
    /// Of the servers and any proxy.
    fn pids(&self) -> Vec<u32>;
    /// How many have ended unasked since the last call.
    fn crashes(&mut self) -> Result<usize>;
    /// The server that now orders the writes to `key`.
    async fn leader(&self, key: &str) -> Result<usize>;
    async fn connect(&self, route: Route, server: usize) -> Result<Self::Client>;
    /// How many sessions have a lease, if a client could seem alive without one.
    async fn leases(&self) -> Result<Option<usize>> {
        Ok(None)
    }
    async fn kill(&mut self, server: usize) -> Result<()>;
    /// Starts whatever is not running, and returns once all serve.
    async fn revive(&mut self) -> Result<()>;
    async fn stop(self) -> Result<()>;
}

/// One session. Clones share it.
pub trait Client: Clone + Send + Sync + 'static {
    /// With its parents.
    async fn create(&self, key: &str, value: &[u8]) -> Result<()>;
    fn write(&self, key: &str, value: &[u8]) -> impl Future<Output = Result<()>> + Send;
    /// Returns the value's length. It is linearizable, unless the system has a cheaper read and
    /// `stale` allows that.
    fn read(&self, key: &str, stale: bool) -> impl Future<Output = Result<usize>> + Send;
    /// Waits for the lock, calls `holding`, and waits for the release to be acknowledged.
    fn lock_cycle(
        &mut self,
        key: &str,
        holding: impl FnOnce() + Send,
    ) -> impl Future<Output = Result<()>> + Send;
    /// An item for each later change.
    async fn watch(&self, key: &str) -> Result<BoxStream<'static, Result<()>>>;
    /// Opens `key`, under a lease of 12 s that is renewed until the client is closed.
    async fn stay(&mut self, key: &str) -> Result<()>;
    fn has_stayed(&self) -> bool;
    async fn close(self);
}

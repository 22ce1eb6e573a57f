//! The traits that a system and its client implement in order to be compared.

use std::{path::Path, time::Duration};

use anyhow::Result;
use futures_util::stream::BoxStream;

use crate::campaign::SystemName;

/// The number of servers in each system, and so of connections in the rows that share them.
pub const SERVERS: usize = 3;

/// How a client of Rimlock is set up. The peers have neither proxies nor caches, and ignore the
/// route.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// The client goes to the masters on connections of its own, and has no cache.
    Direct,
    /// As `Direct`, but all such clients together have one connection to each server.
    Shared,
    /// The client goes through the proxy, and has no cache.
    Proxy,
    /// The client goes to the masters, and has a cache.
    Cached,
    /// The client goes through the proxy, and has a cache. The rows of sessions need the cache,
    /// since a client without one can keep a handle open without holding a lease.
    ProxyCached,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Consistency {
    Linearizable,
    /// A system that has a cheaper read, which may be stale, uses that read.
    StaleAllowed,
}

/// A running system of three servers, which are separate processes on loopback.
pub trait System: Sized {
    const NAME: SystemName;
    /// In `write-gap`, how long a write may hang before it is tried on a new connection. It is
    /// `None` for a client that is left to find the new leader by itself.
    const ATTEMPT_TIMEOUT: Option<Duration>;
    type Client: Client;

    /// Returns once the system serves clients.
    async fn start(data: &Path, logs: &Path) -> Result<Self>;
    async fn version(&self) -> Result<String>;
    /// Returns the process ids of the running servers and of any proxy.
    fn pids(&self) -> Vec<u32>;
    /// Returns how many processes have crashed since the last call of this method.
    fn crashes(&mut self) -> Result<usize>;
    /// Returns the index of the server that orders the writes to `key`.
    async fn leader(&self, key: &str) -> Result<usize>;
    /// Makes a new client, which tries the server with this index first.
    async fn connect(&self, route: Route, server: usize) -> Result<Self::Client>;
    /// Returns how many sessions have a lease, for a system whose clients can seem alive without
    /// one.
    async fn leases(&self) -> Result<Option<usize>> {
        Ok(None)
    }
    /// Kills the server with this index by SIGKILL.
    async fn kill(&mut self, server: usize) -> Result<()>;
    /// Starts every process that is not running, and returns once all of them serve.
    async fn ensure_running(&mut self) -> Result<()>;
    async fn stop(self) -> Result<()>;
}

/// One session with a system. Clones share the session.
pub trait Client: Clone + Send + Sync + 'static {
    /// Creates `key`, and any parents that it needs.
    async fn create(&self, key: &str, value: &[u8]) -> Result<()>;
    fn write(&self, key: &str, value: &[u8]) -> impl Future<Output = Result<()>> + Send;
    /// Reads `key`, and returns the length of its value.
    fn read(
        &self,
        key: &str,
        consistency: Consistency,
    ) -> impl Future<Output = Result<usize>> + Send;
    /// Waits for the lock, calls `while_held`, and waits for the release to be acknowledged.
    fn lock_cycle(
        &mut self,
        key: &str,
        while_held: impl FnOnce() + Send,
    ) -> impl Future<Output = Result<()>> + Send;
    /// Returns a stream that has an item for each later change of `key`.
    async fn watch(&self, key: &str) -> Result<BoxStream<'static, Result<()>>>;
    /// Opens `key`, under a lease of 12 s that is renewed until the client is closed.
    async fn hold_open(&mut self, key: &str) -> Result<()>;
    /// Whether the session that [`Self::hold_open`] began is still in touch with the system.
    fn is_session_alive(&self) -> bool;
    async fn close(self);
}

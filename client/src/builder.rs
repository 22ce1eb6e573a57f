//! Connecting to a cell.

use std::{fmt, path::Path, sync::Arc, time::Duration};

use rimlock_carrier::{Router, discover};
use rimlock_proto::{
    Endpoint,
    lease::{DEFAULT_GRACE, LONGEST_LEASE, MIN_LEASE},
};
use rimlock_transport::{Env, net::Dialer, tls::Tls};

use crate::{Client, Error, Result};

/// How a client reaches the cell. Many clients of one process can share one.
#[derive(Clone)]
pub struct Connections(Env);

impl Connections {
    /// A pool with no connection yet.
    pub fn new() -> Self {
        Self(Env::real(Dialer::default()))
    }

    /// A pool that uses mutual TLS, with `ca.crt`, `tls.crt` and `tls.key` in `dir`. They are read
    /// again when they change. A server's certificate must be valid for `server_name`, or else for
    /// the host that is dialled.
    pub fn with_tls(dir: impl AsRef<Path>, server_name: Option<&str>) -> Result<Self> {
        let tls = Tls::load(dir.as_ref(), server_name)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self(Env::real(Dialer(Some(tls)))))
    }

    /// Connections on a simulated clock and network. Only Rimlock's own simulation uses this.
    #[cfg(feature = "simulation")]
    pub fn from_env(env: Env) -> Self {
        Self(env)
    }
}

impl Default for Connections {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Connections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections").finish_non_exhaustive()
    }
}

pub(crate) type OnWait = Arc<dyn Fn(&str) + Send + Sync>;

/// What every session of one client is started with.
#[derive(Clone)]
pub(crate) struct Settings {
    pub lease: Option<Duration>,
    pub grace: Duration,
    pub idle: Duration,
    pub cache_bytes: u64,
    pub on_wait: Option<OnWait>,
}

/// Settings for a [`Client`]. Made by [`Client::builder`].
#[derive(Clone)]
#[must_use]
pub struct Builder {
    endpoints: String,
    settings: Settings,
    timeout: Option<Duration>,
    connections: Option<Connections>,
}

impl Builder {
    pub(crate) fn new(endpoints: String) -> Self {
        let settings = Settings {
            lease: None,
            grace: DEFAULT_GRACE,
            idle: Duration::from_secs(60),
            cache_bytes: 32 << 20,
            on_wait: None,
        };
        Self { endpoints, settings, timeout: None, connections: None }
    }

    /// The lease to ask for, from 2 s up. By default the grantor chooses: 12 s. If it gives less
    /// than was asked for, a warning is logged.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = Some(lease);
        self
    }

    /// How long a session in jeopardy waits for the cell before it expires. By default 45 s.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.settings.grace = grace;
        self
    }

    /// How long a session lasts with no handle, lock, watch or call. By default 60 s.
    pub fn idle_timeout(mut self, idle: Duration) -> Self {
        self.settings.idle = idle;
        self
    }

    /// The size of the cache: by default 32 MiB. With 0 the client never delays a writer.
    pub fn cache_bytes(mut self, bytes: u64) -> Self {
        self.settings.cache_bytes = bytes;
        self
    }

    /// Gives up on each call after this long. See [`Client::with_timeout`].
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Is told why, every few seconds, while a call has waited for 2 s or more.
    pub fn on_wait(mut self, report: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.settings.on_wait = Some(Arc::new(report));
        self
    }

    /// Uses `connections`, for TLS or to share them. Each client still has its own session and cache.
    pub fn connections(mut self, connections: Connections) -> Self {
        self.connections = Some(connections);
        self
    }

    pub(crate) fn contacts(&self) -> Result<(Dialer, Vec<Endpoint>)> {
        let dialer = self.connections.as_ref().map(|connections| connections.0.dialer.clone());
        Ok((
            dialer.unwrap_or_default(),
            Endpoint::parse_list(&self.endpoints).map_err(Error::of_endpoint)?,
        ))
    }

    /// Makes first contact. If no endpoint answers, it fails within 5 s and names each.
    pub async fn connect(self) -> Result<Client> {
        let (_, endpoints) = self.contacts()?;
        if let Some(lease) =
            self.settings.lease.filter(|l| !(MIN_LEASE..=LONGEST_LEASE).contains(l))
        {
            return Err(Error::Invalid(format!(
                "a lease lasts from 2 s to an hour, not {lease:?}"
            )));
        }
        let env = self.connections.unwrap_or_default().0;
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        let contact =
            env.clock.within(timeout, discover(&env, &endpoints)).await.ok_or_else(|| {
                Error::Unavailable(format!("no answer from {} within {timeout:?}", self.endpoints))
            })?;
        let router = Router::new(env, &endpoints, contact.map_err(Error::of)?);
        Ok(Client::new(Arc::new(router), self.settings, self.timeout))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("endpoints", &self.endpoints).finish_non_exhaustive()
    }
}

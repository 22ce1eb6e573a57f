//! Chooses a client's settings, and connects it to a cell.

use std::{fmt, sync::Arc, time::Duration};

use rimlock_carrier::{Router, discover};
use rimlock_proto::{
    Endpoint,
    lease::{CACHE_TERM, LONGEST_LEASE, MIN_LEASE, SHORT_TERM},
};
use rimlock_transport::net::Dialer;

use crate::{Client, Connections, Error, Result, session::Settings};

impl Client {
    /// Connects to a cell with the default settings.
    ///
    /// `endpoints` lists servers or proxies as `host:port`, separated by commas, in order of
    /// preference. One that answers is enough. If the first to answer is a server, the client finds
    /// and follows the masters by itself. If it is a proxy, the client uses only the proxies in the
    /// list.
    ///
    /// If no endpoint answers, the call fails with [`Error::Unavailable`] within 5 s. An endpoint
    /// that answers that it is overloaded gets up to 13 s more.
    pub async fn connect(endpoints: impl Into<String>) -> Result<Self> {
        Self::builder(endpoints).connect().await
    }

    /// Starts to choose the settings of a client. [`connect`](Self::connect) describes `endpoints`.
    pub fn builder(endpoints: impl Into<String>) -> Builder {
        Builder {
            endpoints: endpoints.into(),
            settings: Settings::default(),
            timeout: None,
            connections: None,
        }
    }
}

/// The settings of a [`Client`] that is yet to connect. [`Client::builder`] creates one.
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn example() -> rimlock_client::Result<()> {
/// let client = rimlock_client::Client::builder("db1:7400,db2:7400,db3:7400")
///     .timeout(Duration::from_secs(10))
///     .connect()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    endpoints: String,
    settings: Settings,
    timeout: Option<Duration>,
    connections: Option<Connections>,
}

impl Builder {
    /// Makes each call give up after `timeout`. By default there is no timeout:
    /// [`Client::with_timeout`] says how long a call then waits.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Connects through `connections`, to use TLS or to share connections with other clients. Each
    /// client still has its own session and cache.
    pub fn connections(mut self, connections: Connections) -> Self {
        self.connections = Some(connections);
        self
    }

    /// Asks for a lease of this length, from 2 s to an hour. By default the cell chooses, and
    /// usually gives 12 s.
    ///
    /// With a shorter lease, a dead client's locks pass on sooner, and a shorter outage puts a live
    /// client in jeopardy. If the cell gives less than was asked for, the library logs a warning.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = Some(lease);
        self
    }

    /// Sets how long a session in jeopardy waits for the cell before it expires. The default is
    /// 45 s.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.settings.grace = grace;
        self
    }

    /// Sets how long a session lasts with no handle, lock, watch or call. The default is 60 s. The
    /// end of an idle session is no error: the next call starts another session.
    pub fn idle_timeout(mut self, idle: Duration) -> Self {
        self.settings.idle_timeout = idle;
        self
    }

    /// Sets the size of the cache. The default is 32 MiB. With 0 nothing is cached, so the client
    /// can never delay a writer.
    pub fn cache_bytes(mut self, bytes: u64) -> Self {
        self.settings.cache_bytes = bytes;
        self
    }

    /// With `true`, this client can delay a write by at most 1.5 s if it dies or is paused, whatever
    /// it has read. By default that holds only for nodes that keep changing, and the bound for all
    /// others is 12 s.
    ///
    /// The client then serves its cache for only a second after each renewal. A later read first
    /// makes one call to renew the whole cache, so in an outage it waits where it would have been
    /// answered.
    pub fn short_cache_term(mut self, is_short: bool) -> Self {
        self.settings.cache_term = if is_short { SHORT_TERM } else { CACHE_TERM };
        self
    }

    /// Calls `report` with the reason whenever a call has waited for 2 s, and again every few
    /// seconds while it waits. The reason is text for people. `report` must not block.
    pub fn on_wait(mut self, report: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.settings.on_wait = Some(Arc::new(report));
        self
    }

    /// Connects to the cell.
    ///
    /// If no endpoint answers, the call fails with [`Error::Unavailable`] within 5 s, and the error
    /// gives the cause for each endpoint. An endpoint that answers that it is overloaded gets up to
    /// 13 s more. A malformed endpoint or lease is [`Error::Invalid`].
    pub async fn connect(self) -> Result<Client> {
        let endpoints = self.parse_endpoints()?;
        if let Some(lease) = self.settings.lease
            && !(MIN_LEASE..=LONGEST_LEASE).contains(&lease)
        {
            return Err(Error::Invalid(format!(
                "a lease lasts from 2 s to an hour, not {lease:?}"
            )));
        }
        let env = self.connections.unwrap_or_default().0;
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        let Some(contact) = env.clock.within(timeout, discover(&env, &endpoints)).await else {
            let why = format!("no answer from {} within {timeout:?}", self.endpoints);
            return Err(Error::Unavailable(why));
        };
        let router = Router::new(env, &endpoints, contact.map_err(Error::from_failure)?);
        Ok(Client::new(Arc::new(router), self.settings, self.timeout))
    }

    pub(crate) fn parse_endpoints(&self) -> Result<Vec<Endpoint>> {
        Endpoint::parse_list(&self.endpoints).map_err(|error| Error::Invalid(error.to_string()))
    }

    /// The dialler for calls to the admin service, which need no session.
    pub(crate) fn dialer(&self) -> Dialer {
        self.connections.as_ref().map(|pool| pool.0.dialer.clone()).unwrap_or_default()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("endpoints", &self.endpoints).finish_non_exhaustive()
    }
}

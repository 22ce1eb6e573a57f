//! A whole proxy: its ports, and its search for the cell.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::RwLock;
use rimlock_carrier::{Contact, discover};
use rimlock_grantor::LeasePolicy;
use rimlock_proto::{
    CellId, Endpoint, Failure, Outcome, PartitionId, Request, SessionId, lease::DEFAULT_LEASE,
};
use rimlock_server::{Backend, Caller, Listener, Security, Serving, Telemetry, advertised, routes};
use rimlock_transport::{Backoff, Env, net::Dialer};

use crate::{Front, Settings};

/// The settings of a proxy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Servers of the cell. It learns of the others from them.
    pub endpoints: Vec<Endpoint>,
    /// Where it serves clients.
    pub listen: SocketAddr,
    /// Where others reach it, if not at `listen`.
    pub advertise: Option<Endpoint>,
    /// Where it serves `/metrics`, `/healthz` and `/readyz`, if anywhere.
    pub http: Option<SocketAddr>,
    /// The lease of a session that asks for none.
    pub lease: Duration,
    /// The longest lease that a session may ask for, if longer than `lease`.
    pub max_lease: Option<Duration>,
    /// The size of its cache.
    pub cache_bytes: u64,
    /// Its certificate, and who has which role. Without it nothing is checked.
    pub security: Option<Security>,
}

impl Config {
    /// The defaults.
    pub fn new(endpoints: Vec<Endpoint>, listen: SocketAddr) -> Self {
        Self {
            endpoints,
            listen,
            advertise: None,
            http: None,
            lease: DEFAULT_LEASE,
            max_lease: None,
            cache_bytes: 256 << 20,
            security: None,
        }
    }
}

/// Why a proxy did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is out of range.
    #[error("{0}")]
    Invalid(String),
    /// A port could not be bound.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A running proxy.
pub struct Proxy {
    address: SocketAddr,
    http_address: Option<SocketAddr>,
    front: Arc<Lobby>,
    telemetry: Telemetry,
    serving: Serving,
}

/// Turns callers away until the cell has been found.
#[derive(Default)]
struct Lobby(RwLock<Option<Arc<Front>>>);

impl Lobby {
    fn front(&self) -> Option<Arc<Front>> {
        self.0.read().clone()
    }
}

impl Backend for Lobby {
    fn secret_of(&self, partition: PartitionId, session: SessionId) -> Option<Bytes> {
        self.front()?.secret_of(partition, session)
    }

    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome> {
        match self.front() {
            Some(front) => front.call_as(caller, cell, request),
            None => {
                let early = Failure::new(
                    rimlock_proto::Code::GoElsewhere,
                    "the proxy has not reached its cell yet",
                );
                std::future::ready(Err(early)).boxed()
            }
        }
    }
}

impl Proxy {
    /// Binds the ports. It then looks for the cell for as long as that takes.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let settings = Settings {
            leases: LeasePolicy::new(config.lease, config.max_lease.unwrap_or(config.lease))
                .map_err(StartError::Invalid)?,
            cache_bytes: config.cache_bytes,
            #[cfg(feature = "faults")]
            skip_lease_cap: false,
        };
        let (listener, http) =
            (Listener::bind_with_udp(config.listen)?, config.http.map(Listener::bind).transpose()?);
        let (address, http_address) = (listener.address(), http.as_ref().map(Listener::address));
        let advertise = advertised(config.advertise, address).map_err(StartError::Invalid)?;

        let (serving, telemetry, front) =
            (Serving::default(), Telemetry::new()?, Arc::<Lobby>::default());
        let (lobby, probed, recorder) = (front.clone(), front.clone(), telemetry.recorder());
        let (security, dialer) =
            (config.security.clone(), Dialer(config.security.map(|security| security.tls)));
        dialer.0.iter().for_each(|tls| telemetry.watch_tls(&serving, tls.clone()));
        serving.spawn(async move {
            let env = Env::real(dialer);
            let mut contact = find_cell(&env, &config.endpoints).await;
            // After a restore the proxy starts afresh, and its clients learn of the new cell from it.
            loop {
                tracing::info!("carrying sessions for cell {}", contact.map.name());
                let front = Front::new(env.clone(), contact, &advertise, settings, &*recorder);
                *lobby.0.write() = Some(front.clone());
                let replaced = async {
                    let map = front.replaced().await;
                    front.drain().await;
                    map
                };
                let map = tokio::select! {
                    () = front.clone().run() => return,
                    map = replaced => map,
                };
                front.retire_gauges(&map);
                // The endpoints are not asked again, since the first to answer may name the old cell.
                let endpoints = config.endpoints.clone();
                contact = Contact { map, proxy: None, masters: Vec::new(), endpoints };
            }
        });
        let is_ready = move || probed.front().is_some_and(|front| front.leases() > 0);
        serving.serve_grpc(
            listener,
            routes(&serving, front.clone(), is_ready.clone())?,
            front.clone(),
            security,
        );
        telemetry.serve(&serving, http, is_ready);
        Ok(Self { address, http_address, front, telemetry, serving })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where it serves HTTP.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// What `/metrics` would say.
    pub fn metrics(&self) -> String {
        self.telemetry.render()
    }

    /// Ends once it holds a lease on every partition.
    pub async fn ready(&self) {
        while !self.front.front().is_some_and(|front| front.has_every_lease()) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// Sends its clients elsewhere, and stops. Normally no writer waits for it.
    pub async fn stop(self) {
        if let Some(front) = self.front.front() {
            front.drain().await;
        }
        self.kill().await;
    }

    /// Stops with no word to anybody, as a crash would.
    pub async fn kill(self) {
        self.serving.stop().await;
    }
}

async fn find_cell(env: &Env, endpoints: &[Endpoint]) -> Contact {
    let mut backoff = Backoff::default();
    let mut last_failure = None;
    loop {
        match discover(env, endpoints).await {
            Ok(contact) => return contact,
            Err(failure) if last_failure.as_ref() != Some(&failure) => {
                tracing::warn!("{}", last_failure.insert(failure))
            }
            Err(_) => {}
        }
        env.clock.sleep(backoff.next(env)).await;
    }
}

//! A gateway's settings, and starting and stopping a whole gateway.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use rimlock_client::{Builder, Client};
use rimlock_partition_map::Path;
use rimlock_proto::Endpoint;
use rimlock_server::{AllowedHosts, Listener, Serving, Telemetry};
use rimlock_transport::tls::Tls;

use crate::{cell::CellAccess, connections::Limits, dns, http, meters::Meters};

/// How often [`Gateway::ready`] checks whether the cell has been reached.
const READY_POLL_PERIOD: Duration = Duration::from_millis(10);

/// The settings of a gateway.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The settings of the gateway's client. If they turn the cache off, every query reaches the
    /// cell. The gateway always adds [`Builder::short_cache_term`].
    pub client: Builder,
    /// Where the gateway serves HTTP, if anywhere.
    pub http: Option<SocketAddr>,
    /// The host names that HTTP answers to, besides `localhost` and IP addresses.
    pub allowed_hosts: Vec<String>,
    /// Where the gateway serves DNS over UDP and TCP, if anywhere.
    pub dns: Option<SocketAddr>,
    /// Looks up the host names that files hold. The default is the machine's own resolver.
    pub resolver: Arc<dyn dns::Resolver>,
    /// The domain that stands for `root`.
    pub domain: String,
    /// The directory that the gateway serves. Nothing outside this directory is shown.
    pub root: String,
    /// How long resolvers may keep an answer, in whole seconds.
    pub ttl: Duration,
    /// How old a DNS answer may be while the cell cannot be reached.
    pub serve_stale: Duration,
    /// The most TCP connections at once: a tenth for DNS, and the rest for HTTP. Long polls may
    /// take eight tenths.
    pub max_connections: usize,
    /// The client's TLS files, so that the metrics can report when its certificate expires.
    pub tls: Option<Tls>,
    /// The endpoints that `client` was made with. They are kept so that a malformed list fails the
    /// start, and is not retried for ever.
    endpoints: String,
}

impl Config {
    /// Returns the default settings for the cell at `endpoints`. They serve neither HTTP nor DNS
    /// until `http` or `dns` is set.
    pub fn new(endpoints: impl Into<String>) -> Self {
        let endpoints = endpoints.into();
        Self {
            client: Client::builder(&endpoints),
            http: None,
            allowed_hosts: Vec::new(),
            dns: None,
            resolver: Arc::new(dns::SystemResolver),
            domain: "rimlock".into(),
            root: "/".into(),
            ttl: Duration::from_secs(1),
            serve_stale: Duration::from_secs(3600),
            max_connections: 12_500,
            tls: None,
            endpoints,
        }
    }
}

/// Why a gateway did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is malformed or out of range.
    #[error("{0}")]
    Invalid(String),
    /// A port could not be bound.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A running gateway.
pub struct Gateway {
    http_address: Option<SocketAddr>,
    dns_address: Option<SocketAddr>,
    cell: Arc<CellAccess>,
    telemetry: Telemetry,
    serving: Serving,
}

impl Gateway {
    /// Binds the ports and starts serving. The gateway looks for its cell in the background, for as
    /// long as that takes: see [`ready`](Self::ready).
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let invalid = |error: &dyn std::error::Error| StartError::Invalid(error.to_string());
        Endpoint::parse_list(&config.endpoints).map_err(|error| invalid(&error))?;
        let root = Path::parse(&config.root).map_err(|error| invalid(&error))?;
        let zone = dns::Zone::new(&config.domain, root.clone(), config.ttl)
            .map_err(StartError::Invalid)?;
        let limits = Limits::share_out(config.max_connections).map_err(StartError::Invalid)?;
        let http_listener = config.http.map(Listener::bind).transpose()?;
        let dns_listener = config.dns.map(Listener::bind_with_udp).transpose()?;
        let http_address = http_listener.as_ref().map(Listener::address);
        let dns_address = dns_listener.as_ref().map(Listener::address);

        let serving = Serving::default();
        let telemetry = Telemetry::new()?;
        let meters = Arc::new(Meters::new(&*telemetry.recorder()));
        let cell = Arc::new(CellAccess::new(config.client.short_cache_term(true), root));
        serving.spawn(cell.clone().stay_connected(meters.clone()));
        if let Some(listener) = dns_listener {
            let finder = dns::NodeFinder::new(cell.clone(), config.serve_stale, meters.clone());
            let answerer = dns::Answerer::new(zone, finder, config.resolver);
            dns::serve(&serving, listener, limits.dns, answerer, meters.clone())?;
        }
        // The gateway stays ready through an outage, since that is when its stale answers are
        // needed.
        let probed = cell.clone();
        let is_ready = move || probed.client().is_ok();
        // The probes share the gateway's own HTTP port, so the telemetry gets no listener.
        telemetry.serve(&serving, None, is_ready.clone());
        if let Some(tls) = config.tls {
            telemetry.watch_tls(&serving, tls);
        }
        if let Some(listener) = http_listener {
            let probes = telemetry.pages(is_ready);
            let hosts = AllowedHosts::new(listener.address().ip(), &config.allowed_hosts);
            serving.spawn(http::serve(listener, hosts, limits, cell.clone(), probes, meters));
        }
        Ok(Self { http_address, dns_address, cell, telemetry, serving })
    }

    /// Returns the address at which the gateway serves HTTP, if it does.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// Returns the address at which the gateway serves DNS, if it does.
    pub fn dns_address(&self) -> Option<SocketAddr> {
        self.dns_address
    }

    /// Returns the metrics in Prometheus's text format, as `/metrics` does.
    pub fn metrics(&self) -> String {
        self.telemetry.render()
    }

    /// Waits until the gateway has reached its cell for the first time.
    pub async fn ready(&self) {
        while self.cell.client().is_err() {
            tokio::time::sleep(READY_POLL_PERIOD).await;
        }
    }

    /// Stops serving and closes the session, so that no writer has to wait for the gateway's cache.
    pub async fn stop(self) {
        self.serving.stop().await;
        if let Ok(client) = self.cell.client() {
            client.close().await;
        }
    }
}

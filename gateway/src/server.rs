//! A whole gateway: its settings and its ports.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use rimlock_client::{Builder, Client};
use rimlock_partition_map::Path;
use rimlock_proto::Endpoint;
use rimlock_server::{AllowedHosts, Listener, Serving, Telemetry};
use rimlock_transport::tls::Tls;

use crate::{cell::Cell, connections::Limits, dns, http, meters::Meters};

/// The settings of a gateway.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Makes its client. Every answer is fetched afresh if that has no cache.
    pub client: Builder,
    /// Where it serves HTTP, if anywhere.
    pub http: Option<SocketAddr>,
    /// The host names that HTTP answers to, besides `localhost` and IP addresses.
    pub allowed_hosts: Vec<String>,
    /// Where it serves DNS over UDP and TCP, if anywhere.
    pub dns: Option<SocketAddr>,
    /// Looks up the host names that files hold. By default it is the machine's own.
    pub resolver: Arc<dyn dns::Resolver>,
    /// The domain that stands for `root`.
    pub domain: String,
    /// The directory that it serves. Nothing outside it is shown.
    pub root: String,
    /// How long resolvers may keep an answer, in whole seconds.
    pub ttl: Duration,
    /// How old a DNS answer may be while the cell cannot be reached.
    pub serve_stale: Duration,
    /// The most TCP connections at once: a tenth for DNS, and the rest for HTTP. Long polls may
    /// take eight tenths.
    pub max_connections: usize,
    /// The client's TLS files, so that the metrics tell of their expiry.
    pub tls: Option<Tls>,
    endpoints: String,
}

impl Config {
    /// The defaults for the cell at `endpoints`, with no port yet.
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
    cell: Arc<Cell>,
    telemetry: Telemetry,
    serving: Serving,
}

impl Gateway {
    /// Binds the ports. It then looks for the cell for as long as that takes.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let invalid = |error: &dyn std::error::Error| StartError::Invalid(error.to_string());
        Endpoint::parse_list(&config.endpoints).map_err(|error| invalid(&error))?;
        let root = Path::parse(&config.root).map_err(|error| invalid(&error))?;
        let zone = dns::Zone::new(&config.domain, root.clone(), config.ttl)
            .map_err(StartError::Invalid)?;
        let limits = Limits::of(config.max_connections).map_err(StartError::Invalid)?;
        let listener = config.http.map(Listener::bind).transpose()?;
        let sockets = config.dns.map(Listener::bind_with_udp).transpose()?;
        let http_address = listener.as_ref().map(Listener::address);
        let dns_address = sockets.as_ref().map(Listener::address);

        let (serving, telemetry) = (Serving::default(), Telemetry::new()?);
        let meters = Arc::new(Meters::new(&*telemetry.recorder()));
        let cell = Arc::new(Cell::new(config.client.clone(), root));
        serving.spawn(cell.clone().stay_connected(config.client, meters.clone()));
        if let Some(sockets) = sockets {
            let names = dns::Names::new(cell.clone(), config.serve_stale, meters.clone());
            dns::serve(
                &serving,
                sockets,
                limits.dns,
                zone,
                names,
                config.resolver,
                meters.clone(),
            )?;
        }
        // It stays ready through an outage, which is when its last answers are needed.
        let probed = cell.clone();
        let is_ready = move || probed.client().is_ok();
        telemetry.serve(&serving, None, is_ready.clone());
        config.tls.into_iter().for_each(|tls| telemetry.watch_tls(&serving, tls));
        if let Some(listener) = listener {
            let probes = telemetry.pages(is_ready);
            let hosts = AllowedHosts::new(listener.address().ip(), &config.allowed_hosts);
            serving.spawn(http::serve(listener, hosts, limits, cell.clone(), probes, meters));
        }
        Ok(Self { http_address, dns_address, cell, telemetry, serving })
    }

    /// Where it serves HTTP.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// Where it serves DNS.
    pub fn dns_address(&self) -> Option<SocketAddr> {
        self.dns_address
    }

    /// What `/metrics` would say.
    pub fn metrics(&self) -> String {
        self.telemetry.render()
    }

    /// Ends once it has reached the cell.
    pub async fn ready(&self) {
        while self.cell.client().is_err() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// Stops, and closes its session so that no writer waits for its cache.
    pub async fn stop(self) {
        self.serving.stop().await;
        if let Ok(client) = self.cell.client() {
            client.close().await;
        }
    }
}

//! A whole server: its ports, its disk and its replicas.

use std::{io, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use rimlock_consensus::{OpenError, Server};
use rimlock_grantor::LeasePolicy;
use rimlock_proto::{
    Endpoint,
    lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE},
};
use rimlock_server::{Admission, Listener, Security, Serving, Telemetry, advertised, routes};
use rimlock_transport::{Env, net::Dialer};

use crate::{Replicas, Settings};

const DEFAULT_MAX_RENEWALS: u32 = 5000;
const DEFAULT_MAX_PARTITION_BYTES: u64 = 2 << 30;

/// The settings of a server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The server's data directory, which is created if it is missing.
    pub data: PathBuf,
    /// Where the server serves clients, proxies and other servers.
    pub listen: SocketAddr,
    /// Where others reach the server, if not at `listen`.
    pub advertise: Option<Endpoint>,
    /// Where the server serves `/metrics`, `/healthz` and `/readyz`, if anywhere.
    pub http: Option<SocketAddr>,
    /// The lease of a session that asks for none.
    pub lease: Duration,
    /// The longest lease that a session may ask for.
    pub max_lease: Duration,
    /// The number of renewals a second in one partition past which the default lease is stretched.
    pub max_renewals: u32,
    /// The most memory that one partition's nodes may take.
    pub max_partition_bytes: u64,
    /// Whether every reply may be cached for only a second, so that no silent reader delays a
    /// write for longer.
    pub short_cache_terms: bool,
    /// The server's certificate, and who has which role. Without these no caller is checked.
    pub security: Option<Security>,
    /// The number of log entries between checkpoints.
    pub checkpoint_entries: u64,
    /// A server that has been silent this long has its replicas rebuilt on the others.
    pub replace_after: Option<Duration>,
    /// Lets changes ignore cachers, to show that the checks can fail.
    #[cfg(feature = "faults")]
    pub skip_gate_wait: bool,
    /// Drops the second half of each transaction's steps, to show that the checks can fail.
    #[cfg(feature = "faults")]
    pub halve_transactions: bool,
}

impl Config {
    /// Returns the default settings.
    pub fn new(data: PathBuf, listen: SocketAddr) -> Self {
        Self {
            checkpoint_entries: rimlock_consensus::Config::new(data.clone(), listen.into())
                .checkpoint_entries,
            data,
            listen,
            advertise: None,
            http: None,
            lease: DEFAULT_LEASE,
            max_lease: DEFAULT_MAX_LEASE,
            max_renewals: DEFAULT_MAX_RENEWALS,
            replace_after: None,
            max_partition_bytes: DEFAULT_MAX_PARTITION_BYTES,
            short_cache_terms: false,
            security: None,
            #[cfg(feature = "faults")]
            skip_gate_wait: false,
            #[cfg(feature = "faults")]
            halve_transactions: false,
        }
    }
}

/// Why a server did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is out of range.
    #[error("{0}")]
    Invalid(String),
    /// A port could not be bound.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The data directory could not be opened.
    #[error(transparent)]
    Open(#[from] OpenError),
}

/// A running server. A blank one waits for `rimlock init`.
pub struct Master {
    address: SocketAddr,
    http_address: Option<SocketAddr>,
    raft: Server,
    replicas: Arc<Replicas>,
    telemetry: Telemetry,
    serving: Serving,
}

impl Master {
    /// Binds the ports, opens the data directory and starts to serve.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        if config.max_renewals == 0 {
            return Err(StartError::Invalid("the rate of renewals must be above 0".into()));
        }
        let settings = Settings {
            leases: LeasePolicy::new(config.lease, config.max_lease)
                .map_err(StartError::Invalid)?,
            max_renewals: config.max_renewals,
            max_partition_bytes: config.max_partition_bytes,
            short_cache_terms: config.short_cache_terms,
            #[cfg(feature = "faults")]
            skip_gate_wait: config.skip_gate_wait,
            #[cfg(feature = "faults")]
            halve_transactions: config.halve_transactions,
        };
        let listener = Listener::bind_with_udp(config.listen)?;
        let http = config.http.map(Listener::bind).transpose()?;
        let address = listener.address();
        let http_address = http.as_ref().map(Listener::address);
        let advertise = advertised(config.advertise, address).map_err(StartError::Invalid)?;

        let telemetry = Telemetry::new()?;
        let dialer = Dialer(config.security.as_ref().map(|security| security.tls.clone()));
        let env = Env::real(dialer.clone());
        let admission = Admission::new(&env, &*telemetry.recorder());
        let replicas = Replicas::new(
            env,
            admission.clone(),
            advertise.clone(),
            settings,
            telemetry.recorder(),
        );
        let mut raft = rimlock_consensus::Config::new(config.data, advertise);
        raft.checkpoint_entries = config.checkpoint_entries;
        raft.recorder = Some(telemetry.recorder());
        raft.replace_after = config.replace_after;
        raft.dialer = dialer.clone();
        let raft = Server::open(raft, replicas.clone()).await?;

        let serving = Serving::default();
        serving.spawn(admission.clone().run());
        let panics = replicas.panics.clone();
        let to_stop = raft.clone();
        serving.spawn(async move {
            panics.happened().await;
            to_stop.fail("a task of a master panicked".into());
        });
        let probed = raft.clone();
        let is_ready = move || probed.is_ready();
        let backend = admission.guard(replicas.clone());
        serving.serve_grpc(
            listener,
            raft.routes(routes(&serving, backend.clone(), is_ready.clone())?),
            backend,
            &admission,
            &*telemetry.recorder(),
            config.security,
        );
        if let Some(tls) = dialer.0 {
            telemetry.watch_tls(&serving, tls);
        }
        telemetry.serve(&serving, http, is_ready);
        Ok(Self { address, http_address, raft, replicas, telemetry, serving })
    }

    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where the server serves HTTP.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// What `/metrics` would say.
    pub fn metrics(&self) -> String {
        self.telemetry.render()
    }

    /// Returns the cause if the server fails for good. The process should then exit.
    pub async fn failed(&self) -> String {
        self.raft.failed().await
    }

    /// Hands the server's masterships to others, and stops.
    pub async fn stop(self) {
        self.raft.hand_over().await;
        self.replicas.leave().await;
        self.kill().await;
    }

    /// Stops with no word to anybody, as a crash would.
    pub async fn kill(self) {
        self.serving.stop().await;
        self.raft.shutdown().await;
        self.replicas.clear();
    }

    /// Blocks the disk's syncs, or lets them go on.
    #[cfg(feature = "faults")]
    pub fn stall_disk(&self, stalled: bool) {
        self.raft.stall_disk(stalled);
    }

    /// Makes each sync take `delay` longer. Zero makes the disk quick again.
    #[cfg(feature = "faults")]
    pub fn slow_disk(&self, delay: Duration) {
        self.raft.slow_disk(delay);
    }
}

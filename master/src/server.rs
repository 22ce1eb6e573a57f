//! A whole server: its ports, its disk and its replicas.

use std::{io, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use rimlock_consensus::{OpenError, Server};
use rimlock_grantor::LeasePolicy;
use rimlock_proto::{
    Endpoint,
    lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE},
};
use rimlock_server::{Listener, Security, Serving, Telemetry, advertised, routes};
use rimlock_transport::{Env, net::Dialer};

use crate::{Replicas, Settings};

/// The settings of a server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Its data directory, which is created if it is missing.
    pub data: PathBuf,
    /// Where it serves clients, proxies and other servers.
    pub listen: SocketAddr,
    /// Where others reach it, if not at `listen`.
    pub advertise: Option<Endpoint>,
    /// Where it serves `/metrics`, `/healthz` and `/readyz`, if anywhere.
    pub http: Option<SocketAddr>,
    /// The lease of a session that asks for none.
    pub lease: Duration,
    /// The longest lease that a session may ask for.
    pub max_lease: Duration,
    /// Renewals a second in one partition, past which the default lease is stretched.
    pub max_renewals: u32,
    /// The most memory that one partition's nodes may take.
    pub max_partition_bytes: u64,
    /// Its certificate, and who has which role. Without it nothing is checked.
    pub security: Option<Security>,
    /// Log entries between checkpoints.
    pub checkpoint_entries: u64,
    /// A server that has been silent this long has its replicas rebuilt on the others.
    pub replace_after: Option<Duration>,
    /// Lets changes ignore cachers, to show that the checks can fail.
    #[cfg(feature = "faults")]
    pub skip_gate_wait: bool,
}

impl Config {
    /// The defaults.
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
            max_renewals: 5000,
            replace_after: None,
            max_partition_bytes: 2 << 30,
            security: None,
            #[cfg(feature = "faults")]
            skip_gate_wait: false,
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
            #[cfg(feature = "faults")]
            skip_gate_wait: config.skip_gate_wait,
        };
        let (listener, http) =
            (Listener::bind_with_udp(config.listen)?, config.http.map(Listener::bind).transpose()?);
        let (address, http_address) = (listener.address(), http.as_ref().map(Listener::address));
        let advertise = advertised(config.advertise, address).map_err(StartError::Invalid)?;

        let telemetry = Telemetry::new()?;
        let dialer = Dialer(config.security.as_ref().map(|security| security.tls.clone()));
        let replicas = Replicas::new(
            Env::real(dialer.clone()),
            advertise.clone(),
            settings,
            telemetry.recorder(),
        );
        let mut raft = rimlock_consensus::Config::new(config.data, advertise);
        (raft.checkpoint_entries, raft.recorder) =
            (config.checkpoint_entries, Some(telemetry.recorder()));
        raft.replace_after = config.replace_after;
        raft.dialer = dialer.clone();
        let raft = Server::open(raft, replicas.clone()).await?;

        let (serving, probed) = (Serving::default(), raft.clone());
        let (panics, to_stop) = (replicas.panics.clone(), raft.clone());
        serving.spawn(async move {
            panics.happened().await;
            to_stop.fail("a task of a master panicked".into());
        });
        let is_ready = move || probed.is_ready();
        serving.serve_grpc(
            listener,
            raft.routes(routes(&serving, replicas.clone(), is_ready.clone())?),
            replicas.clone(),
            config.security,
        );
        dialer.0.into_iter().for_each(|tls| telemetry.watch_tls(&serving, tls));
        telemetry.serve(&serving, http, is_ready);
        Ok(Self { address, http_address, raft, replicas, telemetry, serving })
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

    /// Ends, with the cause, if the server fails for good. The process should then exit.
    pub async fn failed(&self) -> String {
        self.raft.failed().await
    }

    /// Hands over its masterships, and stops.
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

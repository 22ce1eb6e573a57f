//! A whole proxy: its ports, and its search for the cell.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use metrics::Recorder;
use rimlock_carrier::{Contact, discover};
use rimlock_grantor::LeasePolicy;
use rimlock_proto::{
    CellId, Code, Endpoint, Failure, Outcome, PartitionId, Request, SessionId, lease::DEFAULT_LEASE,
};
use rimlock_server::{
    Admission, Backend, Caller, Listener, Security, Serving, Telemetry, advertised, routes,
};
use rimlock_transport::{Backoff, Env, net::Dialer};
use tokio::runtime::Handle;

use crate::{
    Front, Settings,
    lease_thread::LeaseThread,
    settings::{DEFAULT_MAX_RENEWALS, MAX_SHARDS},
};

const DEFAULT_CACHE_BYTES: u64 = 256 << 20;
/// With several shards for each worker thread, two workers seldom want the same one.
const SHARDS_PER_WORKER: usize = 2;
/// How often [`Proxy::ready`] looks at the leases.
const READY_POLL: Duration = Duration::from_millis(10);

/// The settings of a proxy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Some servers of the cell. The proxy learns of the others from them.
    pub endpoints: Vec<Endpoint>,
    /// Where the proxy serves clients.
    pub listen: SocketAddr,
    /// Where others reach the proxy, if not at `listen`.
    pub advertise: Option<Endpoint>,
    /// Where the proxy serves `/metrics`, `/healthz` and `/readyz`, if anywhere.
    pub http: Option<SocketAddr>,
    /// The lease of a session that asks for none.
    pub lease: Duration,
    /// The longest lease that a session may ask for, if longer than `lease`. If it is given, the
    /// default lease is not stretched past it.
    pub max_lease: Option<Duration>,
    /// The number of renewals a second past which the default lease is stretched, up to 60 s.
    pub max_renewals: u32,
    /// The most bytes that the proxy's cache holds.
    pub cache_bytes: u64,
    /// The proxy's certificate, and who has which role. With `None`, nothing is checked.
    pub security: Option<Security>,
}

impl Config {
    /// Returns the default settings for a proxy that serves clients at `listen`.
    pub fn new(endpoints: Vec<Endpoint>, listen: SocketAddr) -> Self {
        Self {
            endpoints,
            listen,
            advertise: None,
            http: None,
            lease: DEFAULT_LEASE,
            max_lease: None,
            max_renewals: DEFAULT_MAX_RENEWALS,
            cache_bytes: DEFAULT_CACHE_BYTES,
            security: None,
        }
    }

    fn settings(&self) -> Result<Settings, String> {
        if self.max_renewals == 0 {
            return Err("the rate of renewals must be above 0".into());
        }
        let leases = LeasePolicy::new(self.lease, self.max_lease.unwrap_or(self.lease))?;
        let mut settings = Settings::new(leases, self.cache_bytes);
        settings.max_renewals = self.max_renewals;
        if let Some(max_lease) = self.max_lease {
            settings.longest_stretched = settings.longest_stretched.min(max_lease);
        }
        let workers = Handle::current().metrics().num_workers();
        settings.shards = (SHARDS_PER_WORKER * workers).min(MAX_SHARDS);
        Ok(settings)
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
    front: Arc<CurrentFront>,
    telemetry: Telemetry,
    serving: Serving,
}

/// The front for the cell that the proxy serves at present. There is none until the cell has been
/// found, and callers are sent elsewhere meanwhile.
#[derive(Default)]
struct CurrentFront(ArcSwapOption<Front>);

impl CurrentFront {
    fn get(&self) -> Option<Arc<Front>> {
        self.0.load_full()
    }

    fn set(&self, front: Arc<Front>) {
        self.0.store(Some(front));
    }
}

impl Backend for CurrentFront {
    fn secret_of(&self, partition: PartitionId, session: SessionId) -> Option<Bytes> {
        self.get()?.secret_of(partition, session)
    }

    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome> {
        match self.get() {
            Some(front) => front.call_as(caller, cell, request),
            None => {
                let early =
                    Failure::new(Code::GoElsewhere, "the proxy has not reached its cell yet");
                std::future::ready(Err(early)).boxed()
            }
        }
    }
}

impl Proxy {
    /// Binds the ports and returns. The proxy then looks for its cell for as long as that takes.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let settings = config.settings().map_err(StartError::Invalid)?;
        let listener = Listener::bind_with_udp(config.listen)?;
        let http = config.http.map(Listener::bind).transpose()?;
        let address = listener.address();
        let http_address = http.as_ref().map(Listener::address);
        let advertise = advertised(config.advertise, address).map_err(StartError::Invalid)?;

        let serving = Serving::default();
        let telemetry = Telemetry::new()?;
        let tls = config.security.as_ref().map(|security| security.tls.clone());
        if let Some(tls) = &tls {
            telemetry.watch_tls(&serving, tls.clone());
        }
        let front = Arc::<CurrentFront>::default();
        let lease_thread = LeaseThread::start()?;
        let env = Env::for_proxy(Dialer(tls), lease_thread.handle());
        let admission = Admission::new(&env, &*telemetry.recorder());
        serving.spawn(admission.clone().run());
        serving.spawn(serve_cells(
            Process { env, admission: admission.clone(), lease_thread },
            config.endpoints,
            advertise,
            settings,
            telemetry.recorder(),
            front.clone(),
        ));
        let is_ready = {
            let front = front.clone();
            move || front.get().is_some_and(|front| front.leases() > 0)
        };
        let backend = admission.guard(front.clone());
        let routes = routes(&serving, backend.clone(), is_ready.clone())?;
        serving.serve_grpc(
            listener,
            routes,
            backend,
            &admission,
            &*telemetry.recorder(),
            config.security,
        );
        telemetry.serve(&serving, http, is_ready);
        Ok(Self { address, http_address, front, telemetry, serving })
    }

    /// Where the proxy listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where the proxy serves HTTP.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// The text that `/metrics` would serve.
    pub fn metrics(&self) -> String {
        self.telemetry.render()
    }

    /// Waits until the proxy holds a lease on every partition.
    pub async fn ready(&self) {
        while !self.front.get().is_some_and(|front| front.has_every_lease()) {
            tokio::time::sleep(READY_POLL).await;
        }
    }

    /// Sends the clients elsewhere, and stops. Normally no writer has to wait for the proxy's lease.
    pub async fn stop(self) {
        if let Some(front) = self.front.get() {
            front.drain().await;
        }
        self.kill().await;
    }

    /// Stops with no word to anybody, as a crash would.
    pub async fn kill(self) {
        self.serving.stop().await;
    }
}

/// The parts of a proxy that outlast a restore of its cell.
struct Process {
    env: Env,
    admission: Arc<Admission>,
    lease_thread: LeaseThread,
}

/// Finds the cell and serves it. Each time a restore replaces the cell, the proxy starts afresh
/// with a new front, from which its clients learn of the new cell.
async fn serve_cells(
    Process { env, admission, lease_thread }: Process,
    endpoints: Vec<Endpoint>,
    advertise: Endpoint,
    settings: Settings,
    recorder: Arc<dyn Recorder + Send + Sync>,
    current: Arc<CurrentFront>,
) {
    let mut contact = find_cell(&env, &endpoints).await;
    loop {
        tracing::info!("carrying sessions for cell {}", contact.map.name());
        let front =
            Front::new(env.clone(), admission.clone(), contact, &advertise, settings, &*recorder);
        current.set(front.clone());
        let replaced = async {
            let map = front.replaced().await;
            front.drain().await;
            map
        };
        let map = tokio::select! {
            () = front.clone().run(lease_thread.handle()) => return,
            map = replaced => map,
        };
        front.retire_gauges(&map);
        // The endpoints are not asked again, since the first to answer may name the old cell.
        contact = Contact { map, proxy: None, masters: Vec::new(), endpoints: endpoints.clone() };
    }
}

/// Asks `endpoints` until one answers. A failure is logged only if it differs from the last.
async fn find_cell(env: &Env, endpoints: &[Endpoint]) -> Contact {
    let mut backoff = Backoff::default();
    let mut last_failure = None;
    loop {
        match discover(env, endpoints).await {
            Ok(contact) => return contact,
            Err(failure) if last_failure.as_ref() != Some(&failure) => {
                tracing::warn!("{failure}");
                last_failure = Some(failure);
            }
            Err(_) => {}
        }
        env.clock.sleep(backoff.next(env)).await;
    }
}

//! The long-running commands: `dev`, `master` and `proxy`.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use clap::{Args, builder::FalseyValueParser};
use futures_util::FutureExt;
use rimlock_local_cell::LocalCell;
use rimlock_proto::{
    DEFAULT_PORT, Endpoint,
    lease::{DEFAULT_LEASE, LONGEST_LEASE, MIN_LEASE},
};
use serde_json::{Value, json};

use super::gateway::{Ports, addresses};
use crate::{
    common::duration,
    exit::{Failure, Result},
    os::Signals,
    output::print_line,
    tls::SecurityOptions,
};

/// The options of anything that listens.
#[derive(Args, Debug)]
struct Serving {
    /// The lease to grant a session that asks for none [default: 12s]
    #[arg(long, value_name = "DUR", env = "RIMLOCK_LEASE", value_parser = lease)]
    lease: Option<Duration>,
    /// Listen beyond loopback, though nothing is encrypted and anyone who connects may do anything
    #[arg(long)]
    insecure: bool,
    /// Print the addresses as JSON
    #[arg(long, env = "RIMLOCK_JSON", value_parser = FalseyValueParser::new())]
    json: bool,
}

impl Serving {
    fn check(&self, listen: SocketAddr) -> Result {
        if self.insecure || listen.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(Failure::usage(format!(
            "{listen} is not a loopback address, and anyone who reaches it could change anything: \
             give a master or proxy --tls, or add --insecure"
        )))
    }

    /// Nobody need be reading: a server goes on without its standard output.
    async fn report(&self, text: String, json: Value) {
        let _ = print_line(if self.json { json.to_string() } else { text }).await;
    }
}

/// The options of masters and proxies.
#[derive(Args, Debug)]
struct Listening {
    /// Where to listen. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    listen: SocketAddr,
    /// The address at which others reach it, if that is not --listen
    #[arg(long, value_name = "ADDR")]
    advertise: Option<Endpoint>,
    /// Serve /metrics, /healthz and /readyz here
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    http: Option<SocketAddr>,
    /// The longest lease that a session may ask for [default: 60s on a master, --lease on a proxy]
    #[arg(long, value_name = "DUR", value_parser = lease)]
    max_lease: Option<Duration>,
    #[command(flatten)]
    security: SecurityOptions,
    #[command(flatten)]
    serving: Serving,
}

impl Listening {
    /// Checks the options, and returns the default lease.
    fn check(&self) -> Result<Duration> {
        if self.security.options.tls.is_none() {
            self.serving.check(self.listen)?;
        }
        match (self.serving.lease, self.max_lease) {
            (Some(lease), Some(most)) if lease > most => Err(Failure::usage(format!(
                "--lease {lease:?} is longer than --max-lease {most:?}"
            ))),
            (lease, most) => Ok(lease.unwrap_or(DEFAULT_LEASE.min(most.unwrap_or(Duration::MAX)))),
        }
    }

    async fn report(&self, role: &str, address: String, http: Option<SocketAddr>) {
        let metrics = http.map(|http| format!(", with metrics at http://{http}/metrics"));
        let text = format!("{role} listening on {address}{}", metrics.unwrap_or_default());
        let http = http.map(|http| http.to_string());
        self.serving.report(text, json!({"listen": address, "http": http})).await;
    }
}

#[derive(Args, Debug)]
pub struct Master {
    /// The data directory. It is created if it is missing
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    #[command(flatten)]
    listening: Listening,
    /// Make a checkpoint, and trim the log behind it, after this many entries [default: 10000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    checkpoint_entries: Option<u64>,
    /// Stretch leases when there are more renewals than this in a second [default: 5000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_renewals: Option<u32>,
    /// Remove a server that has been dead this long, and rebuild its replicas on the others. Give
    /// it to every server [default: never]
    #[arg(long, value_name = "DUR", value_parser = super::member::replace_after)]
    replace_after: Option<Duration>,
    /// Refuse to let a partition's nodes grow past this many MiB of memory [default: 2048]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_partition_mib: Option<u32>,
}

impl Master {
    pub async fn run(self) -> Result {
        let Self { data, listening, checkpoint_entries, max_renewals, replace_after, .. } = self;

        let mut config = rimlock_master::Config::new(data, listening.listen);
        config.lease = listening.check()?;
        config.max_lease = listening.max_lease.unwrap_or(config.max_lease.max(config.lease));
        (config.advertise, config.http) = (listening.advertise.clone(), listening.http);
        config.max_partition_bytes =
            self.max_partition_mib.map_or(config.max_partition_bytes, |mib| u64::from(mib) << 20);
        config.checkpoint_entries = checkpoint_entries.unwrap_or(config.checkpoint_entries);
        config.max_renewals = max_renewals.unwrap_or(config.max_renewals);
        config.replace_after = replace_after;
        let mut signals = Signals::to_stop()?;
        config.security = signals.unless(listening.security.of_server()).await??;
        let master = rimlock_master::Master::start(config).await.map_err(Failure::other)?;
        listening.report("master", master.address().to_string(), master.http_address()).await;
        if let Ok(why) = signals.unless(master.failed()).await {
            return Err(Failure::other(why));
        }
        stop(&mut signals, master.stop()).await
    }
}

#[derive(Args, Debug)]
pub struct Proxy {
    /// The cell's servers, parted by commas
    #[arg(long, value_name = "LIST", env = "RIMLOCK_ENDPOINTS")]
    endpoints: String,
    #[command(flatten)]
    listening: Listening,
    /// The size of the cache, in MiB [default: 256]
    #[arg(long, value_name = "N")]
    cache_mib: Option<u32>,
}

impl Proxy {
    pub async fn run(self) -> Result {
        let Self { endpoints, listening, cache_mib } = self;
        let endpoints =
            Endpoint::parse_list(&endpoints).map_err(|e| Failure::usage(e.to_string()))?;
        let mut config = rimlock_proxy::Config::new(endpoints, listening.listen);
        (config.lease, config.max_lease) = (listening.check()?, listening.max_lease);
        (config.advertise, config.http) = (listening.advertise.clone(), listening.http);
        config.cache_bytes = cache_mib.map_or(config.cache_bytes, |mib| u64::from(mib) << 20);
        let mut signals = Signals::to_stop()?;
        config.security = signals.unless(listening.security.of_proxy()).await??;
        let proxy = rimlock_proxy::Proxy::start(config).await.map_err(Failure::other)?;
        listening.report("proxy", proxy.address().to_string(), proxy.http_address()).await;
        signals.next().await;
        stop(&mut signals, proxy.stop()).await
    }
}

#[derive(Args, Debug)]
pub struct Dev {
    /// Keep the data here. Without it the data goes when the cell stops
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Where the proxy listens. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = socket_address, default_value = "127.0.0.1:7400")]
    listen: SocketAddr,
    /// How many partitions a new cell has
    #[arg(long, value_name = "N", value_parser = super::partitions(), default_value_t = 4)]
    partitions: u32,
    #[command(flatten)]
    gateway: Ports,
    #[command(flatten)]
    serving: Serving,
}

impl Dev {
    pub async fn run(self) -> Result {
        self.serving.check(self.listen)?;
        self.gateway.check(self.serving.insecure)?;
        let mut builder = LocalCell::builder().partitions(self.partitions).listen(self.listen);
        builder = builder.servers(3).proxies(1).lease(self.serving.lease.unwrap_or(DEFAULT_LEASE));
        if let Some(dir) = &self.dir {
            builder = builder.dir(dir);
        }
        let mut signals = Signals::to_stop()?;
        let cell = signals.unless(builder.start()).await?.map_err(Failure::other)?;
        let (proxy, servers) = (cell.endpoints(), cell.server_endpoints());
        let gateway = match self.gateway.start_beside(self.listen, &proxy).await {
            Ok(gateway) => gateway,
            Err(failure) => return stop(&mut signals, cell.stop()).await.and(Err(failure)),
        };
        let (ports, mut json) = addresses(&gateway);
        let data = self.dir.as_ref().map_or("temporary".into(), |dir| dir.display().to_string());
        let export = match self.listen.port() {
            DEFAULT_PORT => String::new(),
            _ => format!("  export RIMLOCK_ENDPOINTS={proxy}\n"),
        };
        let text = format!(
            "servers  {servers}\nproxy    {proxy}\n{ports}data     {data}\n\n\
             In another terminal, try:\n{export}  \
             rimlock put /hello world\n  \
             rimlock get /hello\n  \
             rimlock lock /jobs/demo -- echo I hold the lock\n\n\
             ready on {proxy}"
        );
        json["servers"] = servers.split(',').collect();
        (json["ready"], json["proxy"]) = (true.into(), proxy.into());
        self.serving.report(text, json).await;
        signals.next().await;
        stop(&mut signals, gateway.stop().then(|()| cell.stop())).await
    }
}

/// A second signal ends the process at once, which loses nothing either.
pub(super) async fn stop(signals: &mut Signals, stopping: impl Future<Output = ()>) -> Result {
    tracing::info!("stopping");
    Ok(signals.unless(stopping).await?)
}

pub(super) fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let endpoint = text.parse::<Endpoint>().map_err(|error| error.to_string())?;
    let found = (endpoint.host(), endpoint.port()).to_socket_addrs();
    let found = found.map_err(|error| format!("cannot resolve {}: {error}", endpoint.host()))?;
    // `localhost` should mean the address that clients try by default.
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| format!("{text} has no address"))
}

fn lease(text: &str) -> Result<Duration, String> {
    let lease = Some(duration(text)?).filter(|lease| (MIN_LEASE..=LONGEST_LEASE).contains(lease));
    lease.ok_or("a lease lasts from 2s to 1h".into())
}

//! `master` and `proxy`, and what they share with the other commands that serve.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, builder::FalseyValueParser};
use rimlock_proto::{Endpoint, lease::DEFAULT_LEASE};
use serde_json::{Value, json};

use crate::{
    exit::{Failure, Result},
    os::Signals,
    output::print_line,
    tls::SecurityOptions,
    values::{MIB, duration, endpoint_list, lease, socket_address},
};

/// The options that `master`, `proxy` and `dev` share.
#[derive(Args, Debug)]
pub(super) struct Serving {
    /// The lease to grant a session that asks for none [default: 12s]
    #[arg(long, value_name = "DUR", env = "RIMLOCK_LEASE", value_parser = lease)]
    pub lease: Option<Duration>,
    /// Listen beyond loopback, though nothing is encrypted and anyone who connects may do anything
    #[arg(long)]
    pub insecure: bool,
    /// Print the addresses as JSON
    #[arg(long, env = "RIMLOCK_JSON", value_parser = FalseyValueParser::new())]
    json: bool,
}

impl Serving {
    /// Refuses to `listen` beyond loopback without `--insecure`.
    pub fn check(&self, listen: SocketAddr) -> Result {
        if self.insecure || listen.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(Failure::usage(format!(
            "{listen} is not a loopback address, and anyone who reaches it could change anything: \
             give a master or proxy --tls, or add --insecure"
        )))
    }

    /// Prints where the server listens. A failure to print is ignored, because a server must go on
    /// without its standard output.
    pub async fn report(&self, text: String, json: Value) {
        let _ = print_line(if self.json { json.to_string() } else { text }).await;
    }
}

/// The options that `master` and `proxy` share.
#[derive(Args, Debug)]
struct Listening {
    /// Where to listen. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    listen: SocketAddr,
    /// The address at which others reach this process, if that is not --listen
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
    /// Checks the options, and returns the lease to grant a session that asks for none.
    fn check(&self) -> Result<Duration> {
        if self.security.options.tls.is_none() {
            self.serving.check(self.listen)?;
        }
        match (self.serving.lease, self.max_lease) {
            (Some(lease), Some(most)) if lease > most => Err(Failure::usage(format!(
                "--lease {lease:?} is longer than --max-lease {most:?}"
            ))),
            (Some(lease), _) => Ok(lease),
            (None, Some(most)) => Ok(DEFAULT_LEASE.min(most)),
            (None, None) => Ok(DEFAULT_LEASE),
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
    #[arg(long, value_name = "DUR", value_parser = replace_after)]
    replace_after: Option<Duration>,
    /// Refuse to let a partition's nodes grow past this many MiB of memory [default: 2048]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_partition_mib: Option<u32>,
    /// Let every read be cached for only 1s, so that no dead reader delays a write by more than
    /// 1.5s. Give it to every server
    #[arg(long)]
    short_cache_terms: bool,
}

impl Master {
    pub async fn run(self) -> Result {
        let Self { data, listening, checkpoint_entries, max_renewals, replace_after, .. } = self;

        let mut config = rimlock_master::Config::new(data, listening.listen);
        config.lease = listening.check()?;
        config.max_lease = listening.max_lease.unwrap_or(config.max_lease.max(config.lease));
        config.advertise = listening.advertise.clone();
        config.http = listening.http;
        config.max_partition_bytes =
            self.max_partition_mib.map_or(config.max_partition_bytes, |mib| u64::from(mib) * MIB);
        config.checkpoint_entries = checkpoint_entries.unwrap_or(config.checkpoint_entries);
        config.max_renewals = max_renewals.unwrap_or(config.max_renewals);
        config.short_cache_terms = self.short_cache_terms;
        config.replace_after = replace_after;
        let mut signals = Signals::to_stop()?;
        config.security = signals.interruptible(listening.security.of_server()).await??;
        let master = rimlock_master::Master::start(config).await.map_err(Failure::other)?;
        listening.report("master", master.address().to_string(), master.http_address()).await;
        if let Ok(why) = signals.interruptible(master.failed()).await {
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
    /// Stretch leases when there are more renewals than this in a second, up to 60s or a shorter
    /// --max-lease [default: 10000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_renewals: Option<u32>,
}

impl Proxy {
    pub async fn run(self) -> Result {
        let Self { endpoints, listening, cache_mib, max_renewals } = self;
        let endpoints = endpoint_list(&endpoints)?;
        let mut config = rimlock_proxy::Config::new(endpoints, listening.listen);
        config.lease = listening.check()?;
        config.max_lease = listening.max_lease;
        config.max_renewals = max_renewals.unwrap_or(config.max_renewals);
        config.advertise = listening.advertise.clone();
        config.http = listening.http;
        config.cache_bytes = cache_mib.map_or(config.cache_bytes, |mib| u64::from(mib) * MIB);
        let mut signals = Signals::to_stop()?;
        config.security = signals.interruptible(listening.security.of_proxy()).await??;
        let proxy = rimlock_proxy::Proxy::start(config).await.map_err(Failure::other)?;
        listening.report("proxy", proxy.address().to_string(), proxy.http_address()).await;
        signals.next().await;
        stop(&mut signals, proxy.stop()).await
    }
}

/// Waits for a server's graceful stop. A second signal ends the process at once, which loses no
/// data either.
pub(super) async fn stop(signals: &mut Signals, stopping: impl Future<Output = ()>) -> Result {
    tracing::info!("stopping");
    Ok(signals.interruptible(stopping).await?)
}

/// Parses the value of `--replace-after`.
fn replace_after(text: &str) -> Result<Duration, String> {
    let span = duration(text)?;
    if span < Duration::from_secs(1) {
        return Err("it must be at least 1s".into());
    }
    Ok(span)
}

//! `gateway`: DNS, read-only HTTP and the status page.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use clap::Args;
use rimlock_gateway::{Config, StartError};
use rimlock_partition_map::Path;
use rimlock_proto::{
    Endpoint,
    lease::{LONGEST_LEASE, MIN_LEASE},
};
use serde_json::{Value, json};

use super::serve::{socket_address, stop};
use crate::{
    common::{Common, duration},
    exit::{Failure, Result},
    os::{Signals, raise_file_limit},
    output::{print_line, say},
};

const HTTP_PORT: u16 = 7480;
const DNS_PORT: u16 = 7453;
/// The files that are kept for the links to the cell, and for refusing connections.
const SPARE_FILES: u64 = 128;

/// The value of `--http`.
#[derive(Clone, Debug)]
pub struct HttpAddress {
    pub socket: SocketAddr,
    /// The host as it was typed, which callers will use too.
    host: String,
}

impl HttpAddress {
    pub fn parse(text: &str) -> Result<Self, String> {
        Ok(Self { socket: socket_address(text)?, host: host(text)? })
    }
}

/// Which host names an HTTP port answers to.
#[derive(Args, Debug)]
pub struct HostOptions {
    /// Answer HTTP requests for this host name, besides localhost and IP addresses. Without any, a
    /// port on loopback answers to no other name, and a port beyond it to all
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = host)]
    allow_host: Vec<String>,
}

impl HostOptions {
    pub fn allowed(&self, http: Option<&HttpAddress>) -> Vec<String> {
        let mut names = self.allow_host.clone();
        // An empty list leaves a port beyond loopback open to all names, and must stay empty there.
        let is_checked = |http: &&HttpAddress| {
            !self.allow_host.is_empty() || http.socket.ip().to_canonical().is_loopback()
        };
        names.extend(http.filter(is_checked).map(|http| http.host.clone()));
        names
    }
}

/// The host in a name, in `name:port` or in a URL.
fn host(text: &str) -> Result<String, String> {
    Ok(text.parse::<Endpoint>().map_err(|error| error.to_string())?.host().to_owned())
}

#[derive(Args, Debug)]
pub struct Ports {
    /// Where the gateway serves HTTP: the status page, /v1 and /metrics. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = HttpAddress::parse)]
    http: Option<HttpAddress>,
    #[command(flatten)]
    hosts: HostOptions,
    /// Where the gateway serves DNS, over UDP and TCP. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    dns: Option<SocketAddr>,
}

impl Ports {
    pub fn check(&self, insecure: bool) -> Result {
        let mut addresses = self.http.iter().map(|http| &http.socket).chain(&self.dns);
        match addresses.find(|address| !address.ip().to_canonical().is_loopback()) {
            Some(address) if !insecure => Err(Failure::usage(format!(
                "{address} is not a loopback address, and anyone who reaches it could read all \
                 that the gateway may: add --insecure to listen there"
            ))),
            _ => Ok(()),
        }
    }

    /// Starts the gateway of `rimlock dev`, whose proxy was told to `listen` there.
    pub async fn start_beside(
        &self,
        listen: SocketAddr,
        proxy: &str,
    ) -> Result<rimlock_gateway::Gateway> {
        let start = |usual: bool| {
            let beside = |port| SocketAddr::new(listen.ip(), if usual { port } else { 0 });
            let mut config = Config::new(proxy);
            config.http = Some(self.http.as_ref().map_or(beside(HTTP_PORT), |http| http.socket));
            config.allowed_hosts = self.hosts.allowed(self.http.as_ref());
            config.dns = Some(self.dns.unwrap_or(beside(DNS_PORT)));
            rimlock_gateway::Gateway::start(config)
        };
        let gateway = match start(listen.port() != 0).await {
            // Most likely another cell has them, and that should not stop this one.
            Err(StartError::Io(taken)) if taken.kind() == io::ErrorKind::AddrInUse => {
                start(false).await.inspect(|_| say(format_args!("using free ports: {taken}")))
            }
            started => started,
        };
        let gateway = gateway.map_err(failure)?;
        gateway.ready().await;
        Ok(gateway)
    }
}

#[derive(Args, Debug)]
pub struct Gateway {
    #[command(flatten)]
    ports: Ports,
    /// The domain that stands for --root
    #[arg(long, value_name = "NAME", default_value = "rimlock")]
    domain: String,
    /// The directory to serve. Names and URLs are relative to it
    #[arg(long, value_name = "PATH", default_value = "/")]
    root: Path,
    /// How long resolvers may keep an answer, in whole seconds
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "1s")]
    ttl: Duration,
    /// How old a DNS answer may be while the cell cannot be reached
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "1h")]
    serve_stale: Duration,
    /// The size of the cache, in MiB
    #[arg(long, value_name = "N", default_value_t = 128)]
    cache_mib: u32,
    /// The most TCP connections at once: a tenth for DNS, and the rest for HTTP
    #[arg(long, value_name = "N", default_value_t = 12_500)]
    max_connections: usize,
    /// Listen beyond loopback, though anyone who connects may read all that the gateway may
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    common: Common,
}

impl Gateway {
    pub async fn run(self) -> Result {
        self.ports.check(self.insecure)?;
        if self.common.lease.is_some_and(|lease| !(MIN_LEASE..=LONGEST_LEASE).contains(&lease)) {
            return Err(Failure::usage("a lease lasts from 2s to 1h"));
        }
        let mut signals = Signals::to_stop()?;
        let mut config = Config::new(&self.common.endpoints);
        config.tls = signals.unless(self.common.tls.await_files()).await??;
        config.client = self.common.builder()?.cache_bytes(u64::from(self.cache_mib) << 20);
        let usual = |port| Some((Ipv4Addr::LOCALHOST, port).into());
        config.allowed_hosts = self.ports.hosts.allowed(self.ports.http.as_ref());
        (config.http, config.dns) = match self.ports {
            Ports { http: None, dns: None, .. } => (usual(HTTP_PORT), usual(DNS_PORT)),
            Ports { http, dns, .. } => (http.map(|http| http.socket), dns),
        };
        (config.domain, config.root) = (self.domain, self.root.to_string());
        (config.ttl, config.serve_stale) = (self.ttl, self.serve_stale);
        config.max_connections = within_file_limit(self.max_connections);
        let gateway = rimlock_gateway::Gateway::start(config).await.map_err(failure)?;
        let (text, json) = addresses(&gateway);
        let report = if self.common.json { json.to_string() } else { text.trim_end().into() };
        // Nobody need be reading: a server goes on without its standard output.
        let _ = print_line(report).await;
        signals.next().await;
        stop(&mut signals, gateway.stop()).await
    }
}

/// Callers must not take the files that the gateway needs to reach its cell.
fn within_file_limit(connections: usize) -> usize {
    let files = raise_file_limit();
    let room = usize::try_from(files.saturating_sub(SPARE_FILES).max(10)).unwrap_or(usize::MAX);
    if room < connections {
        say(format_args!("taking only {room} connections: this process may open {files} files"));
    }
    connections.min(room)
}

/// Where a gateway listens, as lines and as JSON.
pub fn addresses(gateway: &rimlock_gateway::Gateway) -> (String, Value) {
    let [http, dns] =
        [gateway.http_address(), gateway.dns_address()].map(|at| at.map(|at| at.to_string()));
    let page = http.iter().map(|http| format!("http     http://{http}/\n"));
    let lines = page.chain(dns.iter().map(|dns| format!("dns      {dns}\n"))).collect();
    (lines, json!({"http": http, "dns": dns}))
}

fn failure(error: StartError) -> Failure {
    match error {
        StartError::Invalid(why) => Failure::usage(why),
        error => Failure::other(error),
    }
}

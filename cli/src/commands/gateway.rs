//! `gateway`, which serves the namespace over DNS and read-only HTTP, and the gateway that `dev`
//! starts.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use clap::Args;
use rimlock_gateway::{Config, StartError};
use rimlock_partition_map::Path;
use rimlock_proto::Endpoint;
use serde_json::{Value, json};

use super::serve::stop;
use crate::{
    common::Common,
    exit::{Failure, Result},
    log::say,
    os::{Signals, raise_file_limit},
    output::print_line,
    values::{MIB, check_lease, duration, socket_address},
};

const HTTP_PORT: u16 = 7480;
const DNS_PORT: u16 = 7453;
/// How many open files are kept back for connections to the cell, and for refusing callers.
const SPARE_FILES: u64 = 128;
/// The fewest connections that a gateway can be started with.
const MIN_CONNECTIONS: u64 = 10;

/// Which ports the gateway of `dev` takes where no option names one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum DefaultPorts {
    Usual,
    AnyFree,
}

/// The value of `--http`.
#[derive(Clone, Debug)]
pub struct HttpAddress {
    pub socket: SocketAddr,
    /// The host as it was typed. Callers will use the same name, so the port must answer to it.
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
    /// Returns the names of `--allow-host`, with the host of `--http` if names are checked at all.
    pub fn allowed(&self, http: Option<&HttpAddress>) -> Vec<String> {
        let mut names = self.allow_host.clone();
        // Beyond loopback an empty list means "all names", so there an empty list must stay empty.
        if let Some(http) = http
            && (!names.is_empty() || http.socket.ip().to_canonical().is_loopback())
        {
            names.push(http.host.clone());
        }
        names
    }
}

/// Parses the host out of a bare name, `name:port` or a URL.
fn host(text: &str) -> Result<String, String> {
    Ok(text.parse::<Endpoint>().map_err(|error| error.to_string())?.host().to_owned())
}

/// The options that say where a gateway listens, which `gateway` and `dev` share.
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
    pub fn require_loopback(&self) -> Result {
        let mut addresses = self.http.iter().map(|http| &http.socket).chain(&self.dns);
        match addresses.find(|address| !address.ip().to_canonical().is_loopback()) {
            Some(address) => Err(Failure::usage(format!(
                "{address} is not a loopback address, and anyone who reaches it could read all \
                 that the gateway may: add --insecure to listen there"
            ))),
            None => Ok(()),
        }
    }

    /// Starts the gateway of `dev`, whose `--listen` is `listen`. The gateway listens on the same
    /// IP address as the proxy, and takes free ports if `listen` has port 0.
    pub async fn start_for_dev(
        &self,
        listen: SocketAddr,
        proxy: &str,
    ) -> Result<rimlock_gateway::Gateway> {
        let start = |ports: DefaultPorts| {
            let beside = |usual_port| match ports {
                DefaultPorts::Usual => SocketAddr::new(listen.ip(), usual_port),
                DefaultPorts::AnyFree => SocketAddr::new(listen.ip(), 0),
            };
            let mut config = Config::new(proxy);
            config.http = Some(self.http.as_ref().map_or(beside(HTTP_PORT), |http| http.socket));
            config.allowed_hosts = self.hosts.allowed(self.http.as_ref());
            config.dns = Some(self.dns.unwrap_or(beside(DNS_PORT)));
            rimlock_gateway::Gateway::start(config)
        };
        let ports = if listen.port() == 0 { DefaultPorts::AnyFree } else { DefaultPorts::Usual };
        let gateway = match start(ports).await {
            // Most likely another `dev` has the usual ports, which should not stop this one.
            Err(StartError::Io(taken)) if taken.kind() == io::ErrorKind::AddrInUse => {
                let gateway = start(DefaultPorts::AnyFree).await.map_err(failure)?;
                say(format_args!("using free ports: {taken}"));
                gateway
            }
            started => started.map_err(failure)?,
        };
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
        if !self.insecure {
            self.ports.require_loopback()?;
        }
        if let Some(lease) = self.common.lease {
            check_lease(lease).map_err(Failure::usage)?;
        }
        let mut signals = Signals::to_stop()?;
        let mut config = Config::new(&self.common.endpoints);
        config.tls = signals.interruptible(self.common.tls.await_files()).await??;
        config.client = self.common.builder()?.cache_bytes(u64::from(self.cache_mib) * MIB);
        config.allowed_hosts = self.ports.hosts.allowed(self.ports.http.as_ref());
        config.http = self.ports.http.map(|http| http.socket);
        config.dns = self.ports.dns;
        if config.http.is_none() && config.dns.is_none() {
            config.http = Some((Ipv4Addr::LOCALHOST, HTTP_PORT).into());
            config.dns = Some((Ipv4Addr::LOCALHOST, DNS_PORT).into());
        }
        config.domain = self.domain;
        config.root = self.root.to_string();
        config.ttl = self.ttl;
        config.serve_stale = self.serve_stale;
        config.max_connections = within_file_limit(self.max_connections);
        let gateway = rimlock_gateway::Gateway::start(config).await.map_err(failure)?;
        let report = if self.common.json {
            addresses_json(&gateway).to_string()
        } else {
            address_lines(&gateway).trim_end().into()
        };
        // A failure to print is ignored, because a server must go on without its standard output.
        let _ = print_line(report).await;
        signals.next().await;
        stop(&mut signals, gateway.stop()).await
    }
}

/// Lowers the number of `connections` to what the limit on open files allows. Otherwise callers
/// could use up the files that the gateway needs to reach its cell.
fn within_file_limit(connections: usize) -> usize {
    let files = raise_file_limit();
    let room = files.saturating_sub(SPARE_FILES).max(MIN_CONNECTIONS);
    let room = usize::try_from(room).unwrap_or(usize::MAX);
    if room < connections {
        say(format_args!("taking only {room} connections: this process may open {files} files"));
    }
    connections.min(room)
}

/// Says where a gateway listens, with a line for each protocol that it serves.
pub fn address_lines(gateway: &rimlock_gateway::Gateway) -> String {
    let mut lines = String::new();
    if let Some(http) = gateway.http_address() {
        lines += &format!("http     http://{http}/\n");
    }
    if let Some(dns) = gateway.dns_address() {
        lines += &format!("dns      {dns}\n");
    }
    lines
}

pub fn addresses_json(gateway: &rimlock_gateway::Gateway) -> Value {
    json!({
        "http": gateway.http_address().map(|address| address.to_string()),
        "dns": gateway.dns_address().map(|address| address.to_string()),
    })
}

fn failure(error: StartError) -> Failure {
    match error {
        StartError::Invalid(why) => Failure::usage(why),
        error => Failure::other(error),
    }
}

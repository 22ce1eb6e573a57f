//! A running local cell, whose servers and proxies a test can stop and restart.

use std::{fmt, io, net::SocketAddr, time::Duration};

use rimlock_admin::status;
use rimlock_carrier::discover;
use rimlock_client::Client;
use rimlock_master::Master;
use rimlock_partition_map::Path;
use rimlock_proto::Endpoint;
use rimlock_proxy::Proxy;
use rimlock_transport::Env;
use tempfile::TempDir;

use crate::ports::ReservedPorts;

/// How long [`LocalCell::master_of`] waits for a master, and how often it asks.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(30);
const ELECTION_POLL_PERIOD: Duration = Duration::from_millis(20);

/// A cell whose servers and proxies all run in this process, on loopback.
///
/// Servers are numbered from 0, and so are proxies. Each keeps its number and its address when it
/// is stopped and restarted. A method that is given a number past the last one panics.
///
/// Dropping the cell inside a Tokio runtime stops it in the background. Call [`stop`](Self::stop)
/// to wait until it has stopped.
pub struct LocalCell {
    pub(crate) servers: Vec<LocalServer>,
    pub(crate) proxies: Vec<LocalProxy>,
    /// The data directory, if it is to be deleted when the cell stops.
    temporary: Option<TempDir>,
    reserved_ports: ReservedPorts,
}

pub(crate) struct LocalServer {
    /// The settings for a restart, in which `listen` has the port that the server first got.
    pub config: rimlock_master::Config,
    /// `None` while the server is stopped.
    pub running: Option<Master>,
}

pub(crate) struct LocalProxy {
    /// The settings for a restart, in which `listen` has the port that the proxy first got.
    pub config: rimlock_proxy::Config,
    /// `None` while the proxy is stopped.
    pub running: Option<Proxy>,
}

impl LocalCell {
    pub(crate) fn empty(temporary: Option<TempDir>) -> Self {
        let reserved_ports = ReservedPorts::default();
        Self { servers: Vec::new(), proxies: Vec::new(), temporary, reserved_ports }
    }

    /// Returns the endpoints to give to a client, separated by commas. They are the proxies'
    /// addresses, or the servers' if the cell has no proxy.
    pub fn endpoints(&self) -> String {
        if self.proxies.is_empty() {
            self.server_endpoints()
        } else {
            comma_separated(&self.proxy_addresses())
        }
    }

    /// Returns the servers' addresses, separated by commas. A client that is given these talks
    /// directly to the masters.
    pub fn server_endpoints(&self) -> String {
        comma_separated(&self.server_addresses())
    }

    /// Returns the address of each server, stopped or not, in order of their numbers.
    pub fn server_addresses(&self) -> Vec<SocketAddr> {
        self.servers.iter().map(|server| server.config.listen).collect()
    }

    /// Returns the address of each proxy, stopped or not, in order of their numbers.
    pub fn proxy_addresses(&self) -> Vec<SocketAddr> {
        self.proxies.iter().map(|proxy| proxy.config.listen).collect()
    }

    /// Connects a new client with the default settings to [`endpoints`](Self::endpoints).
    pub async fn client(&self) -> rimlock_client::Result<Client> {
        Client::connect(self.endpoints()).await
    }

    /// Returns the number of the server that is master of the partition that holds `path`. The node
    /// at `path` need not exist. During an election, this waits for the winner.
    ///
    /// # Errors
    ///
    /// Fails if `path` is malformed or no server answers. Fails with [`io::ErrorKind::TimedOut`] if
    /// the partition has no master for 30 s.
    pub async fn master_of(&self, path: &str) -> io::Result<usize> {
        let path = Path::parse(path).map_err(io::Error::other)?;
        let servers: Vec<Endpoint> = self.server_addresses().into_iter().map(Into::into).collect();
        let env = Env::real(Default::default());
        let partition =
            discover(&env, &servers).await.map_err(io::Error::other)?.map.of_node(&path);
        let elected = async {
            loop {
                let cell = status(&Default::default(), &servers).await.map_err(io::Error::other)?;
                let master = cell
                    .partitions
                    .get(partition.index())
                    .and_then(|partition| partition.master.as_ref());
                if let Some(index) = servers.iter().position(|server| Some(server) == master) {
                    return Ok(index);
                }
                tokio::time::sleep(ELECTION_POLL_PERIOD).await;
            }
        };
        let no_master = |_| {
            io::Error::new(io::ErrorKind::TimedOut, format!("partition {partition} has no master"))
        };
        tokio::time::timeout(ELECTION_TIMEOUT, elected).await.map_err(no_master)?
    }

    /// Stops a server without warning, as a crash would. Does nothing if the server is stopped.
    pub async fn kill_server(&mut self, index: usize) {
        let server = &mut self.servers[index];
        if let Some(running) = server.running.take() {
            running.kill().await;
            self.reserved_ports.reserve(server.config.listen);
        }
    }

    /// Stops a server gracefully: it first hands the partitions of which it is master over to other
    /// servers. Does nothing if the server is stopped.
    pub async fn stop_server(&mut self, index: usize) {
        let server = &mut self.servers[index];
        if let Some(running) = server.running.take() {
            running.stop().await;
            self.reserved_ports.reserve(server.config.listen);
        }
    }

    /// Starts a server again, with its data and at its address. A running server is killed first.
    pub async fn restart_server(&mut self, index: usize) -> io::Result<()> {
        self.kill_server(index).await;
        let server = &mut self.servers[index];
        server.running =
            Some(Master::start(server.config.clone()).await.map_err(io::Error::other)?);
        Ok(())
    }

    /// Stops a proxy without warning, as a crash would. Does nothing if the proxy is stopped.
    pub async fn kill_proxy(&mut self, index: usize) {
        let proxy = &mut self.proxies[index];
        if let Some(running) = proxy.running.take() {
            running.kill().await;
            self.reserved_ports.reserve(proxy.config.listen);
        }
    }

    /// Stops a proxy gracefully: it first tells its clients to move to another proxy. Does nothing
    /// if the proxy is stopped.
    pub async fn stop_proxy(&mut self, index: usize) {
        let proxy = &mut self.proxies[index];
        if let Some(running) = proxy.running.take() {
            running.stop().await;
            self.reserved_ports.reserve(proxy.config.listen);
        }
    }

    /// Starts a proxy again at its address, and does not wait for it to get its leases. A running
    /// proxy is killed first.
    pub async fn restart_proxy(&mut self, index: usize) -> io::Result<()> {
        self.kill_proxy(index).await;
        let proxy = &mut self.proxies[index];
        proxy.running = Some(Proxy::start(proxy.config.clone()).await.map_err(io::Error::other)?);
        Ok(())
    }

    /// Blocks a running server's disk syncs if `stalled` is true, and lets them go on if it is
    /// false. This method needs the `faults` feature.
    #[cfg(feature = "faults")]
    pub fn stall_disk(&self, index: usize, stalled: bool) {
        if let Some(server) = &self.servers[index].running {
            server.stall_disk(stalled);
        }
    }

    /// Makes each disk sync of a running server take `delay` longer, until the delay is set to zero
    /// or the server stops. This method needs the `faults` feature.
    #[cfg(feature = "faults")]
    pub fn slow_disk(&self, index: usize, delay: Duration) {
        if let Some(server) = &self.servers[index].running {
            server.slow_disk(delay);
        }
    }

    /// Returns a server's metrics in Prometheus's text format, or an empty string if it is stopped.
    pub fn server_metrics(&self, index: usize) -> String {
        self.servers[index].running.as_ref().map(Master::metrics).unwrap_or_default()
    }

    /// Returns a proxy's metrics in Prometheus's text format, or an empty string if it is stopped.
    pub fn proxy_metrics(&self, index: usize) -> String {
        self.proxies[index].running.as_ref().map(Proxy::metrics).unwrap_or_default()
    }

    /// Stops all proxies and servers, and deletes the cell's data if it is temporary.
    pub async fn stop(mut self) {
        self.take_and_stop_all().await;
    }

    /// Empties `self` at once, and returns a future that stops what it held. The future does not
    /// borrow `self`, so that `drop` can spawn it.
    fn take_and_stop_all(&mut self) -> impl Future<Output = ()> + use<> {
        let proxies: Vec<_> = self.proxies.drain(..).filter_map(|proxy| proxy.running).collect();
        let servers: Vec<_> = self.servers.drain(..).filter_map(|server| server.running).collect();
        let temporary = self.temporary.take();
        async move {
            for proxy in proxies {
                // A cell that is not temporary may be started again, and its writers would then
                // wait out the lease of a proxy that had been killed.
                if temporary.is_some() { proxy.kill().await } else { proxy.stop().await }
            }
            for server in servers {
                server.kill().await;
            }
            drop(temporary);
        }
    }
}

impl Drop for LocalCell {
    fn drop(&mut self) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(self.take_and_stop_all());
        }
    }
}

impl fmt::Debug for LocalCell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalCell")
            .field("servers", &self.server_addresses())
            .field("proxies", &self.proxy_addresses())
            .finish()
    }
}

fn comma_separated(addresses: &[SocketAddr]) -> String {
    addresses.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(",")
}

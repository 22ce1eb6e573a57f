//! A running local cell.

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

use crate::{Builder, ports::Ports};

const ELECTION_PATIENCE: Duration = Duration::from_secs(30);

/// Servers and proxies on loopback, in this process. They are numbered from 0, and a method that is
/// given a number past the last panics.
///
/// Dropping it stops them in the background. [`stop`](Self::stop) waits for that.
pub struct LocalCell {
    pub(crate) servers: Vec<(rimlock_master::Config, Option<Master>)>,
    pub(crate) proxies: Vec<(rimlock_proxy::Config, Option<Proxy>)>,
    temporary: Option<TempDir>,
    ports: Ports,
}

impl LocalCell {
    /// Starts three servers with four partitions, and a proxy.
    pub async fn start() -> io::Result<Self> {
        Self::builder().start().await
    }

    /// Starts the settings of a cell of another shape.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn empty(temporary: Option<TempDir>) -> Self {
        Self { servers: Vec::new(), proxies: Vec::new(), temporary, ports: Ports::default() }
    }

    /// What to give a client: the proxies, or the servers if there is no proxy.
    pub fn endpoints(&self) -> String {
        if self.proxies.is_empty() {
            self.server_endpoints()
        } else {
            join(&self.proxy_addresses())
        }
    }

    /// What to give a client that is to talk to the masters.
    pub fn server_endpoints(&self) -> String {
        join(&self.server_addresses())
    }

    /// Where each server listens.
    pub fn server_addresses(&self) -> Vec<SocketAddr> {
        self.servers.iter().map(|(config, _)| config.listen).collect()
    }

    /// Where each proxy listens.
    pub fn proxy_addresses(&self) -> Vec<SocketAddr> {
        self.proxies.iter().map(|(config, _)| config.listen).collect()
    }

    /// A new client of [`endpoints`](Self::endpoints), with the default settings.
    pub async fn client(&self) -> rimlock_client::Result<Client> {
        Client::connect(self.endpoints()).await
    }

    /// The server that is master of the partition that holds `path`, once there is one.
    pub async fn master_of(&self, path: &str) -> io::Result<usize> {
        let path = Path::parse(path).map_err(io::Error::other)?;
        let endpoints: Vec<Endpoint> =
            self.server_addresses().into_iter().map(Into::into).collect();
        let partition = discover(&Env::real(Default::default()), &endpoints)
            .await
            .map_err(io::Error::other)?
            .map
            .of_node(&path);
        let elected = async {
            loop {
                let cell =
                    status(&Default::default(), &endpoints).await.map_err(io::Error::other)?;
                let master = cell
                    .partitions
                    .get(partition.index())
                    .and_then(|partition| partition.master.as_ref());
                if let Some(index) = endpoints.iter().position(|endpoint| Some(endpoint) == master)
                {
                    return Ok(index);
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let none = |_| {
            io::Error::new(io::ErrorKind::TimedOut, format!("partition {partition} has no master"))
        };
        tokio::time::timeout(ELECTION_PATIENCE, elected).await.map_err(none)?
    }

    /// Stops a server with no word to anybody, as a crash would.
    pub async fn kill_server(&mut self, index: usize) {
        if let Some(server) = self.servers[index].1.take() {
            server.kill().await;
            self.ports.keep(self.servers[index].0.listen);
        }
    }

    /// Stops a server after it has handed over its masterships.
    pub async fn stop_server(&mut self, index: usize) {
        if let Some(server) = self.servers[index].1.take() {
            server.stop().await;
            self.ports.keep(self.servers[index].0.listen);
        }
    }

    /// Starts a server again, with its data and its address. One that runs is killed first.
    pub async fn restart_server(&mut self, index: usize) -> io::Result<()> {
        self.kill_server(index).await;
        let (config, server) = &mut self.servers[index];
        *server = Some(Master::start(config.clone()).await.map_err(io::Error::other)?);
        Ok(())
    }

    /// Stops a proxy with no word to anybody, as a crash would.
    pub async fn kill_proxy(&mut self, index: usize) {
        if let Some(proxy) = self.proxies[index].1.take() {
            proxy.kill().await;
            self.ports.keep(self.proxies[index].0.listen);
        }
    }

    /// Stops a proxy after it has sent its clients elsewhere.
    pub async fn stop_proxy(&mut self, index: usize) {
        if let Some(proxy) = self.proxies[index].1.take() {
            proxy.stop().await;
            self.ports.keep(self.proxies[index].0.listen);
        }
    }

    /// Starts a proxy again at its address. One that runs is killed first.
    pub async fn restart_proxy(&mut self, index: usize) -> io::Result<()> {
        self.kill_proxy(index).await;
        let (config, proxy) = &mut self.proxies[index];
        *proxy = Some(Proxy::start(config.clone()).await.map_err(io::Error::other)?);
        Ok(())
    }

    /// Blocks a server's syncs, or lets them go on.
    #[cfg(feature = "faults")]
    pub fn stall_disk(&self, index: usize, stalled: bool) {
        self.servers[index].1.iter().for_each(|server| server.stall_disk(stalled));
    }

    /// Makes each sync of a running server take `delay` longer, until it is given zero or stopped.
    #[cfg(feature = "faults")]
    pub fn slow_disk(&self, index: usize, delay: Duration) {
        self.servers[index].1.iter().for_each(|server| server.slow_disk(delay));
    }

    /// A server's metrics in Prometheus's text format, or nothing if it is stopped.
    pub fn server_metrics(&self, index: usize) -> String {
        self.servers[index].1.as_ref().map(Master::metrics).unwrap_or_default()
    }

    /// A proxy's metrics in Prometheus's text format, or nothing if it is stopped.
    pub fn proxy_metrics(&self, index: usize) -> String {
        self.proxies[index].1.as_ref().map(Proxy::metrics).unwrap_or_default()
    }

    /// Stops everything, and deletes the data if it is temporary.
    pub async fn stop(mut self) {
        self.take_down().await;
    }

    fn take_down(&mut self) -> impl Future<Output = ()> + use<> {
        let proxies: Vec<_> = self.proxies.drain(..).filter_map(|(_, proxy)| proxy).collect();
        let servers: Vec<_> = self.servers.drain(..).filter_map(|(_, server)| server).collect();
        let temporary = self.temporary.take();
        async move {
            // With a drain, writers do not wait for this proxy when the cell is started again.
            for proxy in proxies {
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
            runtime.spawn(self.take_down());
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

fn join(addresses: &[SocketAddr]) -> String {
    addresses.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(",")
}

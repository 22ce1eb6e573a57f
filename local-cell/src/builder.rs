//! The settings of a local cell, and starting a cell with them.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use rimlock_admin::init;
use rimlock_master::Master;
use rimlock_proto::{
    Endpoint,
    lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE},
};
use rimlock_proxy::Proxy;
use rimlock_types::InitOptions;

use crate::{
    addresses,
    cell::{LocalCell, LocalProxy, LocalServer},
};

const ANY_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const DEFAULT_SERVERS: usize = 3;
const DEFAULT_PARTITIONS: u32 = 4;
const DEFAULT_PROXIES: usize = 1;

/// The settings of a [`LocalCell`]. Get a builder from [`LocalCell::builder`].
///
/// ```no_run
/// # async fn example() -> std::io::Result<()> {
/// use std::time::Duration;
///
/// let cell = rimlock_local_cell::LocalCell::builder()
///     .servers(1)
///     .lease(Duration::from_secs(2))
///     .start()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    servers: usize,
    partitions: u32,
    proxies: usize,
    lease: Duration,
    /// `None` leaves the server's own default.
    max_renewals: Option<u32>,
    /// `None` leaves the server's own default.
    checkpoint_entries: Option<u64>,
    /// `None` means a temporary directory.
    dir: Option<PathBuf>,
    listen: SocketAddr,
}

impl LocalCell {
    /// Starts a cell of three servers, four partitions and one proxy, in a temporary directory.
    pub async fn start() -> io::Result<Self> {
        Self::builder().start().await
    }

    /// Returns a builder, for a cell with other settings than those of [`start`](Self::start).
    pub fn builder() -> Builder {
        Builder {
            servers: DEFAULT_SERVERS,
            partitions: DEFAULT_PARTITIONS,
            proxies: DEFAULT_PROXIES,
            lease: DEFAULT_LEASE,
            max_renewals: None,
            checkpoint_entries: None,
            dir: None,
            listen: ANY_PORT,
        }
    }
}

impl Builder {
    /// Sets the number of servers, which must be at least 1. The default is 3.
    pub fn servers(self, servers: usize) -> Self {
        Self { servers, ..self }
    }

    /// Sets the number of partitions. The default is 4.
    pub fn partitions(self, partitions: u32) -> Self {
        Self { partitions, ..self }
    }

    /// Sets the number of proxies. The default is 1. With none, clients talk to the masters.
    pub fn proxies(self, proxies: usize) -> Self {
        Self { proxies, ..self }
    }

    /// Sets the lease of a session that asks for none. The default is 12 s. A test that waits for a
    /// session to expire runs sooner with the shortest lease, which is 2 s.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// Sets how many renewals a second one partition's master serves before it stretches the
    /// default lease, as `rimlock master --max-renewals` does.
    pub fn max_renewals(self, rate: u32) -> Self {
        Self { max_renewals: Some(rate), ..self }
    }

    /// Sets the number of log entries between two checkpoints. A small number makes a short test
    /// exercise checkpoints.
    pub fn checkpoint_entries(self, entries: u64) -> Self {
        Self { checkpoint_entries: Some(entries), ..self }
    }

    /// Keeps the cell's data in `dir`, where it stays after the cell has stopped. By default the
    /// data is in a temporary directory.
    ///
    /// If `dir` already holds a cell, that cell is started again. It keeps its servers and their
    /// addresses, whatever [`servers`](Self::servers) says, and [`partitions`](Self::partitions)
    /// must be the same as before.
    pub fn dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: Some(dir.into()), ..self }
    }

    /// Sets the address of the first proxy. By default that proxy takes a free port of 127.0.0.1,
    /// as any further proxies always do.
    pub fn listen(self, listen: SocketAddr) -> Self {
        Self { listen, ..self }
    }

    /// Starts the cell, and returns once every partition has a master and every proxy has its
    /// leases.
    ///
    /// # Errors
    ///
    /// Fails if a setting is out of range, a port is taken, or the directory cannot be used. Any
    /// servers and proxies that had already started are then stopped.
    pub async fn start(self) -> io::Result<LocalCell> {
        if self.servers == 0 {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a cell needs a server"));
        }
        // The proxy's port is tried first, so that a start which fails on it leaves no data behind.
        if self.proxies > 0 && self.listen.port() != 0 {
            rimlock_transport::net::listen(self.listen)?;
        }
        let mut temporary = None;
        let dir = match &self.dir {
            Some(dir) => dir.clone(),
            None => temporary.insert(tempfile::tempdir()?).path().to_owned(),
        };
        let mut cell = LocalCell::empty(temporary);
        match self.start_all(&mut cell, &dir).await {
            Ok(()) => Ok(cell),
            Err(error) => {
                cell.stop().await;
                Err(error)
            }
        }
    }

    /// Adds each server and proxy to `cell` as soon as it runs, so that the caller can stop them
    /// after a failure.
    async fn start_all(&self, cell: &mut LocalCell, dir: &Path) -> io::Result<()> {
        self.start_servers(cell, dir).await?;
        let servers: Vec<Endpoint> = cell.server_addresses().into_iter().map(Into::into).collect();
        let mut options = InitOptions::default();
        options.partitions = self.partitions;
        // If the servers already form this cell, `init` only waits for its masters.
        init(&Default::default(), &servers, options).await.map_err(io::Error::other)?;
        self.start_proxies(cell, &servers).await
    }

    async fn start_servers(&self, cell: &mut LocalCell, dir: &Path) -> io::Result<()> {
        let saved = addresses::load(dir)?;
        let is_new = saved.is_none();
        let addresses = saved.unwrap_or_else(|| vec![ANY_PORT; self.servers]);
        for (index, listen) in addresses.into_iter().enumerate() {
            let mut config = self.server_config(dir.join(format!("server-{index}")), listen);
            let server = match Master::start(config.clone()).await {
                Ok(server) => server,
                Err(error) if is_new => return Err(io::Error::other(error)),
                Err(error) => {
                    let why = format!("the cell in {} cannot start: {error}", dir.display());
                    return Err(io::Error::other(why));
                }
            };
            config.listen = server.address();
            cell.servers.push(LocalServer { config, running: Some(server) });
        }
        if is_new {
            addresses::save(dir, &cell.server_addresses())?;
        }
        Ok(())
    }

    fn server_config(&self, data: PathBuf, listen: SocketAddr) -> rimlock_master::Config {
        let mut config = rimlock_master::Config::new(data, listen);
        config.lease = self.lease;
        config.max_lease = self.lease.max(DEFAULT_MAX_LEASE);
        config.max_renewals = self.max_renewals.unwrap_or(config.max_renewals);
        config.checkpoint_entries = self.checkpoint_entries.unwrap_or(config.checkpoint_entries);
        config
    }

    async fn start_proxies(&self, cell: &mut LocalCell, servers: &[Endpoint]) -> io::Result<()> {
        for index in 0..self.proxies {
            let listen = if index == 0 { self.listen } else { ANY_PORT };
            let mut config = rimlock_proxy::Config::new(servers.to_vec(), listen);
            config.lease = self.lease;
            let proxy = Proxy::start(config.clone()).await.map_err(io::Error::other)?;
            proxy.ready().await;
            config.listen = proxy.address();
            cell.proxies.push(LocalProxy { config, running: Some(proxy) });
        }
        Ok(())
    }
}

//! The shape of a local cell, and starting one.

use std::{
    fs::{self, File},
    io::{self, Write},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use rimlock_admin::init;
use rimlock_master::Master;
use rimlock_proto::lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE};
use rimlock_proxy::Proxy;
use rimlock_types::InitOptions;

use crate::LocalCell;

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
/// The servers know each other by address, so a cell that is kept must get the same ones again.
const ADDRESSES_FILE: &str = "addresses";

/// The shape of a [`LocalCell`]. Made by [`LocalCell::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    servers: usize,
    partitions: u32,
    proxies: usize,
    lease: Duration,
    max_renewals: Option<u32>,
    checkpoint_entries: Option<u64>,
    dir: Option<PathBuf>,
    listen: SocketAddr,
}

impl Builder {
    pub(crate) fn new() -> Self {
        Self {
            servers: 3,
            partitions: 4,
            proxies: 1,
            lease: DEFAULT_LEASE,
            max_renewals: None,
            checkpoint_entries: None,
            dir: None,
            listen: ANY_PORT,
        }
    }

    /// How many servers it has: by default 3.
    pub fn servers(self, servers: usize) -> Self {
        Self { servers, ..self }
    }

    /// How many partitions it has: by default 4.
    pub fn partitions(self, partitions: u32) -> Self {
        Self { partitions, ..self }
    }

    /// How many proxies it has: by default 1.
    pub fn proxies(self, proxies: usize) -> Self {
        Self { proxies, ..self }
    }

    /// The default lease: 12 s, or as little as 2 s for quick tests.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// Renewals a second in one partition, past which the default lease is stretched.
    pub fn max_renewals(self, rate: u32) -> Self {
        Self { max_renewals: Some(rate), ..self }
    }

    /// Log entries between checkpoints.
    pub fn checkpoint_entries(self, entries: u64) -> Self {
        Self { checkpoint_entries: Some(entries), ..self }
    }

    /// Keeps the data in `dir`, and takes up the cell that is there. Otherwise it is temporary.
    pub fn dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: Some(dir.into()), ..self }
    }

    /// Where the first proxy listens: by default on a free port of 127.0.0.1.
    pub fn listen(self, listen: SocketAddr) -> Self {
        Self { listen, ..self }
    }

    /// Starts it, and returns once every partition has a master and every proxy its leases.
    pub async fn start(self) -> io::Result<LocalCell> {
        if self.servers == 0 {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a cell needs a server"));
        }
        // A port that is taken must leave no data behind.
        if self.proxies > 0 && self.listen.port() != 0 {
            rimlock_transport::net::listen(self.listen)?;
        }
        let temporary = self.dir.is_none().then(tempfile::tempdir).transpose()?;
        let dir = temporary
            .as_ref()
            .map(|dir| dir.path().to_owned())
            .or(self.dir.clone())
            .unwrap_or_default();
        let mut cell = LocalCell::empty(temporary);
        match self.fill(&mut cell, &dir).await {
            Ok(()) => Ok(cell),
            Err(error) => {
                cell.stop().await;
                Err(error)
            }
        }
    }

    async fn fill(&self, cell: &mut LocalCell, dir: &Path) -> io::Result<()> {
        let kept = kept_addresses(dir)?;
        for (index, &listen) in
            kept.as_ref().unwrap_or(&vec![ANY_PORT; self.servers]).iter().enumerate()
        {
            let mut config =
                rimlock_master::Config::new(dir.join(format!("server-{index}")), listen);
            (config.lease, config.max_lease) = (self.lease, self.lease.max(DEFAULT_MAX_LEASE));
            config.max_renewals = self.max_renewals.unwrap_or(config.max_renewals);
            config.checkpoint_entries =
                self.checkpoint_entries.unwrap_or(config.checkpoint_entries);
            let server = Master::start(config.clone()).await.map_err(|error| match kept {
                Some(_) => {
                    io::Error::other(format!("the cell in {} cannot start: {error}", dir.display()))
                }
                None => io::Error::other(error),
            })?;
            config.listen = server.address();
            cell.servers.push((config, Some(server)));
        }
        let addresses: Vec<_> = cell.servers.iter().map(|(config, _)| config.listen).collect();
        if kept.is_none() {
            let lines: String = addresses.iter().map(|address| format!("{address}\n")).collect();
            save_addresses(dir, &lines)?;
        }
        let endpoints: Vec<_> = addresses.into_iter().map(Into::into).collect();
        let mut options = InitOptions::default();
        options.partitions = self.partitions;
        init(&Default::default(), &endpoints, options).await.map_err(io::Error::other)?;

        for index in 0..self.proxies {
            let mut config = rimlock_proxy::Config::new(
                endpoints.clone(),
                if index == 0 { self.listen } else { ANY_PORT },
            );
            config.lease = self.lease;
            let proxy = Proxy::start(config.clone()).await.map_err(io::Error::other)?;
            proxy.ready().await;
            config.listen = proxy.address();
            cell.proxies.push((config, Some(proxy)));
        }
        Ok(())
    }
}

/// Replaces the file in one step and syncs it, since a kept cell cannot start without it.
fn save_addresses(dir: &Path, lines: &str) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(dir)?;
    file.write_all(lines.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(dir.join(ADDRESSES_FILE))?;
    File::open(dir)?.sync_all()
}

fn kept_addresses(dir: &Path) -> io::Result<Option<Vec<SocketAddr>>> {
    let file = dir.join(ADDRESSES_FILE);
    let named =
        |error: &dyn std::fmt::Display| io::Error::other(format!("{}: {error}", file.display()));
    match fs::read_to_string(&file) {
        Ok(text) => text
            .lines()
            .map(|line| line.parse().map_err(|error| named(&error)))
            .collect::<Result<_, _>>()
            .map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(named(&error)),
    }
}

//! Rimlock as a system to compare: a cell with its default settings, and one proxy.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream::BoxStream};
use rimlock_client::{Connections, EventKind, Handle, OpenOptions, Status};
use rimlock_partition_map::PartitionMap;
use rimlock_types::PartitionStatus;

use super::system::{Client, Consistency, Route, SERVERS, System};
use crate::{
    campaign::{CellSettings, SystemName},
    cell::{Cell, FaultSupport, Process},
    measure::scrape,
};

/// The pause between two requests for the cell's status.
const POLL: Duration = Duration::from_millis(100);

pub struct Rimlock {
    cell: Cell,
    /// The connections of all clients that have [`Route::Shared`].
    shared: Connections,
}

#[derive(Clone)]
pub struct Session {
    client: rimlock_client::Client,
    /// The handle that `hold_open` keeps open.
    handle: Option<Arc<Handle>>,
}

impl System for Rimlock {
    const NAME: SystemName = SystemName::Rimlock;
    const ATTEMPT_TIMEOUT: Option<Duration> = None;
    type Client = Session;

    async fn start(data: &Path, logs: &Path) -> Result<Self> {
        let mut cell = Cell::new(data, logs.to_owned(), FaultSupport::default());
        let settings = CellSettings { servers: SERVERS, proxies: 1, ..CellSettings::default() };
        cell.start(&settings, 0).await?;
        Ok(Self { cell, shared: Connections::new() })
    }

    async fn version(&self) -> Result<String> {
        Ok(env!("CARGO_PKG_VERSION").to_owned())
    }

    fn pids(&self) -> Vec<u32> {
        self.cell.processes.iter().filter_map(Process::pid).collect()
    }

    fn crashes(&mut self) -> Result<usize> {
        let mut crashes = 0;
        for process in &mut self.cell.processes {
            process.reap()?;
            crashes += process.crashes.drain(..).count();
        }
        Ok(crashes)
    }

    async fn leader(&self, key: &str) -> Result<usize> {
        let rimlock_admin::Survey { status, map } = self.cell.survey().await?;
        let (directory, _) = key.rsplit_once('/').unwrap_or_default();
        let partition = PartitionMap::from_wire(map)?.of_directory(directory);
        let master = status.partitions.get(partition.index()).and_then(|p| p.master.as_ref());
        let server = self.cell.endpoints.iter().position(|endpoint| Some(endpoint) == master);
        server.with_context(|| format!("partition {partition} has no master"))
    }

    async fn connect(&self, route: Route, server: usize) -> Result<Session> {
        let proxied = matches!(route, Route::Proxy | Route::ProxyCached);
        let all = if proxied { &self.cell.proxies } else { &self.cell.endpoints };
        let mut endpoints: Vec<_> = all.iter().map(ToString::to_string).collect();
        endpoints.rotate_left(server % all.len());
        let builder = rimlock_client::Client::builder(endpoints.join(","));
        let builder = match route {
            Route::Cached | Route::ProxyCached => builder,
            Route::Shared => builder.cache_bytes(0).connections(self.shared.clone()),
            Route::Direct | Route::Proxy => builder.cache_bytes(0),
        };
        Ok(Session { client: builder.connect().await?, handle: None })
    }

    async fn leases(&self) -> Result<Option<usize>> {
        // The proxy is the process that follows the servers.
        let proxy = self.cell.processes[SERVERS].source().metrics.expect("a proxy has metrics");
        let text = scrape(&proxy).await?;
        let sessions = text.lines().find_map(|line| line.strip_prefix("rimlock_sessions "));
        let sessions: f64 = sessions.context("the proxy does not count its sessions")?.parse()?;
        Ok(Some(sessions as usize))
    }

    async fn kill(&mut self, server: usize) -> Result<()> {
        self.cell.processes[server].end(Duration::ZERO).await
    }

    async fn ensure_running(&mut self) -> Result<()> {
        for process in &mut self.cell.processes {
            process.start().await?;
        }
        // After a restart, each partition hands its mastership back to its first replica. That
        // stops writes for a moment, so it must be over before the next run.
        let is_led_by_first_replica =
            |p: &PartitionStatus| p.master.as_ref() == p.replicas.first().map(|r| &r.address);
        loop {
            if let Ok(status) = self.cell.status().await
                && status.is_healthy()
                && status.partitions.iter().all(is_led_by_first_replica)
            {
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }

    async fn stop(mut self) -> Result<()> {
        self.cell.end().await
    }
}

impl Client for Session {
    async fn create(&self, key: &str, value: &[u8]) -> Result<()> {
        self.write(key, value).await
    }

    async fn write(&self, key: &str, value: &[u8]) -> Result<()> {
        self.client.put(key, value).await?;
        Ok(())
    }

    /// Every read of Rimlock's is linearizable, even from a cache.
    async fn read(&self, key: &str, _consistency: Consistency) -> Result<usize> {
        Ok(self.client.get(key).await?.contents.len())
    }

    async fn lock_cycle(&mut self, key: &str, while_held: impl FnOnce() + Send) -> Result<()> {
        let lock = self.client.lock(key).await?;
        while_held();
        Ok(lock.release().await?)
    }

    async fn watch(&self, key: &str) -> Result<BoxStream<'static, Result<()>>> {
        let watch = self.client.watch(key).await?.only(&[EventKind::ContentsChanged]);
        Ok(watch.into_stream().map(|event| Ok(event.map(drop)?)).boxed())
    }

    async fn hold_open(&mut self, key: &str) -> Result<()> {
        self.handle = Some(Arc::new(self.client.open(key, OpenOptions::new()).await?));
        Ok(())
    }

    fn is_session_alive(&self) -> bool {
        self.handle.is_some() && self.client.status() == Status::Safe
    }

    async fn close(self) {
        self.client.close().await;
    }
}

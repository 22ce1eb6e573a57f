//! Rimlock with its defaults, and one proxy.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream::BoxStream};
use rimlock_client::{Connections, EventKind, Handle, OpenOptions, Status};
use rimlock_partition_map::PartitionMap;
use rimlock_types::PartitionStatus;

use super::{
    Name,
    system::{Client, Route, SERVERS, System},
};
use crate::{campaign, cell::Cell, measure::scrape};

pub struct Rimlock {
    cell: Cell,
    shared: Connections,
}

#[derive(Clone)]
pub struct Session {
    client: rimlock_client::Client,
    handle: Option<Arc<Handle>>,
}

impl System for Rimlock {
    const NAME: Name = Name::Rimlock;
    const ATTEMPT: Option<Duration> = None;
    type Client = Session;

    async fn start(data: &Path, logs: &Path) -> Result<Self> {
        let mut cell = Cell::new(data, logs.to_owned(), false);
        cell.start(&campaign::Cell { servers: SERVERS, proxies: 1, ..Default::default() }, 0)
            .await?;
        Ok(Self { cell, shared: Connections::new() })
    }

    async fn version(&self) -> Result<String> {
        Ok(env!("CARGO_PKG_VERSION").to_owned())
    }

    fn pids(&self) -> Vec<u32> {
        self.cell.processes.iter().map(|process| process.pid()).collect()
    }

    fn crashes(&mut self) -> Result<usize> {
        self.cell.processes.iter_mut().try_for_each(|process| process.reap())?;
        Ok(self.cell.processes.iter_mut().map(|process| process.crashes.drain(..).count()).sum())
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
        let proxied = matches!(route, Route::Proxy | Route::Leased);
        let all = if proxied { &self.cell.proxies } else { &self.cell.endpoints };
        let mut endpoints: Vec<_> = all.iter().map(ToString::to_string).collect();
        endpoints.rotate_left(server % all.len());
        let builder = rimlock_client::Client::builder(endpoints.join(","));
        let builder = match route {
            Route::Cached | Route::Leased => builder,
            Route::Shared => builder.cache_bytes(0).connections(self.shared.clone()),
            Route::Direct | Route::Proxy => builder.cache_bytes(0),
        };
        Ok(Session { client: builder.connect().await?, handle: None })
    }

    async fn leases(&self) -> Result<Option<usize>> {
        let proxy = self.cell.processes[SERVERS].source().metrics.context("no proxy")?;
        let text = scrape(&proxy).await?;
        let sessions = text.lines().find_map(|line| line.strip_prefix("rimlock_sessions "));
        Ok(
            Some(
                sessions.context("the proxy does not count its sessions")?.parse::<f64>()? as usize
            ),
        )
    }

    async fn kill(&mut self, server: usize) -> Result<()> {
        self.cell.processes[server].end(Duration::ZERO).await
    }

    async fn revive(&mut self) -> Result<()> {
        for process in &mut self.cell.processes {
            process.start().await?;
        }
        // A mastership that is yet to return to its first replica would make a gap of its own.
        let is_home =
            |p: &PartitionStatus| p.master.as_ref() == p.replicas.first().map(|r| &r.address);
        while !(self.cell.status().await)
            .is_ok_and(|status| status.is_healthy() && status.partitions.iter().all(is_home))
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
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

    async fn read(&self, key: &str, _stale: bool) -> Result<usize> {
        Ok(self.client.get(key).await?.contents.len())
    }

    async fn lock_cycle(&mut self, key: &str, holding: impl FnOnce() + Send) -> Result<()> {
        let lock = self.client.lock(key).await?;
        holding();
        Ok(lock.release().await?)
    }

    async fn watch(&self, key: &str) -> Result<BoxStream<'static, Result<()>>> {
        let watch = self.client.watch(key).await?.only(&[EventKind::ContentsChanged]);
        Ok(watch.into_stream().map(|event| Ok(event.map(drop)?)).boxed())
    }

    async fn stay(&mut self, key: &str) -> Result<()> {
        self.handle = Some(Arc::new(self.client.open(key, OpenOptions::new()).await?));
        Ok(())
    }

    fn has_stayed(&self) -> bool {
        self.handle.is_some() && self.client.status() == Status::Safe
    }

    async fn close(self) {
        self.client.close().await;
    }
}

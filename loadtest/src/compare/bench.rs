//! One running system, and what all rows do with it: keys, clients and readings.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::{
    Settings,
    system::{Client, Route, SERVERS, System},
};
use crate::measure::process_usage;

/// How many clients connect or close at once.
const AT_ONCE: usize = 256;
/// Servers that use less than this have finished with the row before.
const IDLE_CORES: f64 = 0.25;
const SETTLE_PATIENCE: Duration = Duration::from_secs(10);

pub struct Bench<S> {
    pub system: S,
    pub settings: Settings,
    pub value: Vec<u8>,
    directories: usize,
}

/// One run of one row.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Figure {
    /// In the row's unit.
    pub value: f64,
    pub operations: u64,
    pub failed: u64,
    pub first_failure: Option<String>,
    /// Of the servers and any proxy together.
    pub server_cores: f64,
    pub generator_cores: f64,
}

pub struct Reading {
    pub at: Instant,
    pub server_bytes: f64,
    server_cpu: f64,
    generator_cpu: f64,
}

impl Reading {
    pub fn seconds_since(&self, start: &Self) -> f64 {
        (self.at - start.at).as_secs_f64()
    }

    /// With only the CPU filled in.
    pub fn since(&self, start: &Self) -> Figure {
        let seconds = self.seconds_since(start);
        Figure {
            server_cores: (self.server_cpu - start.server_cpu).max(0.0) / seconds,
            generator_cores: (self.generator_cpu - start.generator_cpu) / seconds,
            ..Figure::default()
        }
    }
}

impl<S: System> Bench<S> {
    pub fn new(system: S, settings: &Settings) -> Self {
        // Random, so that no system can compress it.
        let value = (0..settings.value_bytes).map(|_| rand::random()).collect();
        Self { system, settings: settings.clone(), value, directories: 0 }
    }

    pub fn read(&self) -> Reading {
        let usage = |pid| process_usage(pid).map_or([0.0; 2], |usage| usage.map(|(_, it)| it));
        let servers: Vec<_> = self.system.pids().into_iter().map(usage).collect();
        Reading {
            at: Instant::now(),
            server_cpu: servers.iter().map(|[cpu, _]| cpu).sum(),
            server_bytes: servers.iter().map(|[_, bytes]| bytes).sum(),
            generator_cpu: usage(std::process::id())[0],
        }
    }

    pub async fn settle(&self) {
        let started = Instant::now();
        while started.elapsed() < SETTLE_PATIENCE {
            let before = self.read();
            tokio::time::sleep(Duration::from_millis(200)).await;
            if self.read().since(&before).server_cores < IDLE_CORES {
                return;
            }
        }
    }

    /// Creates keys that no earlier row has used, and returns once every server has them.
    pub async fn keys(&mut self, count: usize, one_directory: bool) -> Result<Vec<String>> {
        self.directories += 1;
        let (root, separator) = (self.directories, if one_directory { '-' } else { '/' });
        let keys: Vec<_> = (0..count).map(|n| format!("/b{root}/c{n}{separator}key")).collect();
        let client = self.system.connect(Route::Direct, 0).await?;
        let create = |key| client.create(key, &self.value);
        let each = stream::iter(keys.iter().map(String::as_str).map(Ok));
        each.try_for_each_concurrent(AT_ONCE, create).await?;
        client.close().await;
        for server in 0..SERVERS {
            let client = self.system.connect(Route::Direct, server).await?;
            client.read(&keys[0], false).await?;
            client.close().await;
        }
        Ok(keys)
    }

    pub async fn key(&mut self) -> Result<String> {
        Ok(self.keys(1, false).await?.remove(0))
    }

    /// Goes round the servers from the leader of `key`, and has `prepare` make each client ready.
    pub async fn connect<T>(
        &self,
        (route, count, key): (Route, usize, &str),
        prepare: impl AsyncFn(S::Client) -> Result<T>,
    ) -> Result<Vec<T>> {
        let leader = self.system.leader(key).await?;
        let one =
            async |n| prepare(self.system.connect(route, (leader + n) % SERVERS).await?).await;
        stream::iter(0..count).map(one).buffer_unordered(AT_ONCE).try_collect().await
    }
}

pub async fn close(clients: impl IntoIterator<Item = impl Client>) {
    stream::iter(clients).for_each_concurrent(AT_ONCE, Client::close).await;
}

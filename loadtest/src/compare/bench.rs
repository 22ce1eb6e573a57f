//! One running system, and what all rows do with it: create keys, connect clients and read usage.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::system::{Client, Consistency, Route, SERVERS, System};
use crate::{campaign::ComparisonSettings, measure::process_usage, results::Figure};

/// How many clients connect or close at once, and how many keys are created at once.
const AT_ONCE: usize = 256;
/// Servers that together use fewer cores than this have finished with the previous run.
const IDLE_CORES: f64 = 0.25;
/// The time over which the servers' use of cores is compared with [`IDLE_CORES`].
const IDLE_SAMPLE: Duration = Duration::from_millis(200);
/// The next run starts after this time even if the servers are still busy.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Bench<S> {
    pub system: S,
    pub settings: ComparisonSettings,
    /// The value that the rows write.
    pub value: Vec<u8>,
    /// How many sets of keys have been created. Each set is under a new top-level directory.
    key_sets: usize,
}

/// Where a set of keys lives. In Rimlock, the keys of one directory share one partition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyLayout {
    DirectoryEach,
    OneDirectory,
}

/// The usage of the system and of this process at one moment.
pub struct Reading {
    pub at: Instant,
    /// The resident memory of the servers and any proxy together.
    pub server_bytes: f64,
    server_cpu_seconds: f64,
    generator_cpu_seconds: f64,
}

impl Reading {
    pub fn seconds_since(&self, start: &Self) -> f64 {
        (self.at - start.at).as_secs_f64()
    }

    /// Returns a figure that has only the cores filled in, as the means since `start`.
    pub fn cores_since(&self, start: &Self) -> Figure {
        let seconds = self.seconds_since(start);
        // The servers' sum falls if one of them has been killed meanwhile.
        let server_cpu_seconds = (self.server_cpu_seconds - start.server_cpu_seconds).max(0.0);
        Figure {
            server_cores: server_cpu_seconds / seconds,
            generator_cores: (self.generator_cpu_seconds - start.generator_cpu_seconds) / seconds,
            ..Figure::default()
        }
    }
}

impl<S: System> Bench<S> {
    pub fn new(system: S, settings: &ComparisonSettings) -> Self {
        // The value is random, so that no system can compress it.
        let value = (0..settings.value_bytes).map(|_| rand::random()).collect();
        Self { system, settings: settings.clone(), value, key_sets: 0 }
    }

    pub fn reading(&self) -> Reading {
        let usage = |pid| process_usage(pid).unwrap_or_default();
        let servers: Vec<_> = self.system.pids().into_iter().map(usage).collect();
        Reading {
            at: Instant::now(),
            server_cpu_seconds: servers.iter().map(|server| server.cpu_seconds).sum(),
            server_bytes: servers.iter().map(|server| server.resident_bytes).sum(),
            generator_cpu_seconds: usage(std::process::id()).cpu_seconds,
        }
    }

    /// Waits for the servers to finish their background work, so that it slows no later run.
    pub async fn wait_until_idle(&self) {
        let started = Instant::now();
        while started.elapsed() < IDLE_TIMEOUT {
            let before = self.reading();
            tokio::time::sleep(IDLE_SAMPLE).await;
            if self.reading().cores_since(&before).server_cores < IDLE_CORES {
                return;
            }
        }
    }

    /// Creates keys that no earlier run has used, and returns once every server has them.
    pub async fn create_keys(&mut self, count: usize, layout: KeyLayout) -> Result<Vec<String>> {
        self.key_sets += 1;
        let root = self.key_sets;
        let separator = match layout {
            KeyLayout::DirectoryEach => '/',
            KeyLayout::OneDirectory => '-',
        };
        let keys: Vec<_> = (0..count).map(|n| format!("/b{root}/c{n}{separator}key")).collect();
        let client = self.system.connect(Route::Direct, 0).await?;
        let create = |key| client.create(key, &self.value);
        let each = stream::iter(keys.iter().map(String::as_str).map(Ok));
        each.try_for_each_concurrent(AT_ONCE, create).await?;
        client.close().await;
        for server in 0..SERVERS {
            let client = self.system.connect(Route::Direct, server).await?;
            client.read(&keys[0], Consistency::Linearizable).await?;
            client.close().await;
        }
        Ok(keys)
    }

    pub async fn create_key(&mut self) -> Result<String> {
        Ok(self.create_keys(1, KeyLayout::DirectoryEach).await?.remove(0))
    }

    /// Connects `count` clients, and passes each through `prepare`. The clients are spread over the
    /// servers in turn, starting with the leader of `key`.
    pub async fn connect<T>(
        &self,
        route: Route,
        count: usize,
        key: &str,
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

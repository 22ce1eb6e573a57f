//! Reads the metrics of each process once a second, for as long as a run's load lasts.
//!
//! Each process has a task of its own, so a paused process whose scrape hangs delays no other.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use rimlock_proto::Endpoint;
use tokio::{
    task::JoinSet,
    time::{MissedTickBehavior, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Metric, Role, Series, host, metrics};
use crate::clock::Clock;

const SCRAPE_TIMEOUT: Duration = Duration::from_secs(3);

/// The id of a process that may be restarted. Clones share it, so a sampler follows the restarts.
#[derive(Clone, Default)]
pub struct SharedPid(Arc<AtomicU32>);

impl SharedPid {
    /// No process has this id.
    const NOT_RUNNING: u32 = 0;

    /// Returns `None` while the process is not running.
    pub fn get(&self) -> Option<u32> {
        let pid = self.0.load(Ordering::Relaxed);
        (pid != Self::NOT_RUNNING).then_some(pid)
    }

    pub fn set(&self, pid: Option<u32>) {
        self.0.store(pid.unwrap_or(Self::NOT_RUNNING), Ordering::Relaxed);
    }
}

/// Something to sample: a process, or the whole machine.
pub struct Source {
    pub name: String,
    pub role: Role,
    pub location: Location,
    /// The address at which a server or a proxy serves its metrics.
    pub metrics: Option<Endpoint>,
}

pub enum Location {
    /// A process of the campaign. `data` is its data directory, if it is a server.
    Local { pid: SharedPid, data: Option<PathBuf> },
    /// A process of an existing cell, of which only its own metrics tell.
    Remote,
    /// This machine as a whole.
    Machine,
}

/// All readings of one source.
pub struct Samples {
    pub name: String,
    pub role: Role,
    /// Whether the source is known to share this machine with the generators.
    pub is_local: bool,
    pub series: BTreeMap<Metric, Series>,
}

pub struct Sampler {
    /// Each task returns the index of its source beside the samples, to keep the sources in order.
    tasks: JoinSet<(usize, Samples)>,
    stop: CancellationToken,
}

impl Sampler {
    /// Starts to sample `sources`, the coordinator and the machine. Returns once each has been
    /// read.
    pub async fn start(mut sources: Vec<Source>, clock: Clock) -> Self {
        let pid = SharedPid::default();
        pid.set(Some(std::process::id()));
        for (role, location) in [
            (Role::Coordinator, Location::Local { pid, data: None }),
            (Role::Machine, Location::Machine),
        ] {
            sources.push(Source { name: role.name().to_owned(), role, location, metrics: None });
        }
        let mut tasks = JoinSet::new();
        let stop = CancellationToken::new();
        for (index, source) in sources.into_iter().enumerate() {
            let mut samples = Samples::new(&source);
            samples.read(&source, clock).await;
            let stop = stop.clone();
            tasks.spawn(async move {
                let mut seconds = tokio::time::interval(Duration::from_secs(1));
                seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
                while stop.run_until_cancelled(seconds.tick()).await.is_some() {
                    samples.read(&source, clock).await;
                }
                samples.read(&source, clock).await;
                (index, samples)
            });
        }
        Self { tasks, stop }
    }

    /// Reads each source once more, and returns the samples in the order of the sources.
    pub async fn finish(self) -> Vec<Samples> {
        self.stop.cancel();
        BTreeMap::from_iter(self.tasks.join_all().await).into_values().collect()
    }
}

impl Samples {
    fn new(source: &Source) -> Self {
        Self {
            name: source.name.clone(),
            role: source.role,
            is_local: !matches!(source.location, Location::Remote),
            series: BTreeMap::new(),
        }
    }

    /// Takes one reading of each metric. A metric that cannot be read this time is skipped.
    async fn read(&mut self, source: &Source, clock: Clock) {
        match &source.location {
            Location::Local { pid, data } => {
                if let Some(data) = data {
                    self.push(Metric::DiskBytes, host::disk_usage(data) as f64, clock);
                }
                let Some(pid) = pid.get() else {
                    self.push(Metric::MemoryBytes, 0.0, clock);
                    self.push(Metric::Sessions, 0.0, clock);
                    return;
                };
                if let Some(usage) = host::process_usage(pid) {
                    self.push(Metric::CpuSeconds, usage.cpu_seconds, clock);
                    self.push(Metric::MemoryBytes, usage.resident_bytes, clock);
                }
            }
            Location::Machine => {
                if let Some(seconds) = host::machine_cpu_seconds() {
                    self.push(Metric::CpuSeconds, seconds, clock);
                }
            }
            Location::Remote => {}
        }
        let Some(endpoint) = &source.metrics else { return };
        let Ok(Ok(text)) = timeout(SCRAPE_TIMEOUT, metrics::scrape(endpoint)).await else { return };
        for (metric, value) in metrics::parse(&text) {
            if !(self.is_local && metric.is_known_to_host()) {
                self.push(metric, value, clock);
            }
        }
    }

    fn push(&mut self, metric: Metric, value: f64, clock: Clock) {
        let is_gauge = metric.is_gauge();
        let series = self.series.entry(metric).or_default();
        if is_gauge {
            series.push_gauge(clock.now(), value);
        } else {
            series.push_counter(clock.now(), value);
        }
    }
}

//! Reads each process's counters once a second.

use std::{
    collections::BTreeMap,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use rimlock_proto::Endpoint;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::{MissedTickBehavior, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Role, Series};
use crate::clock::Clock;

const SCRAPE_PATIENCE: Duration = Duration::from_secs(3);
const MAX_SCRAPE_BYTES: u64 = 16 << 20;

pub struct Source {
    pub name: String,
    pub role: Role,
    /// None for a process of an existing cell, whose metrics must tell all.
    pub pid: Option<Arc<AtomicU32>>,
    pub metrics: Option<Endpoint>,
    /// A server's data directory, if it is on this machine.
    pub data: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    CpuSeconds,
    MemoryBytes,
    DiskBytes,
    SyncSeconds,
    Calls(String),
}

pub struct Sampled {
    pub name: String,
    pub role: Role,
    pub is_local: bool,
    pub series: BTreeMap<Key, Series>,
}

pub struct Sampler {
    tasks: JoinSet<(usize, Sampled)>,
    stop: CancellationToken,
}

impl Sampler {
    /// Returns once each source has been read.
    pub async fn start(mut sources: Vec<Source>, clock: Clock) -> Self {
        let ours = [(Role::Coordinator, std::process::id()), (Role::Machine, 0)];
        sources.extend(ours.map(|(role, pid)| {
            let pid = Some(Arc::new(pid.into()));
            Source { name: role.name().to_owned(), role, pid, metrics: None, data: None }
        }));
        let (mut tasks, stop) = (JoinSet::new(), CancellationToken::new());
        for (place, source) in sources.into_iter().enumerate() {
            let (mut series, stop) = (BTreeMap::new(), stop.clone());
            sample(&source, clock, &mut series).await;
            tasks.spawn(async move {
                let mut seconds = tokio::time::interval(Duration::from_secs(1));
                seconds.set_missed_tick_behavior(MissedTickBehavior::Skip);
                let mut more = true;
                while more {
                    more = stop.run_until_cancelled(seconds.tick()).await.is_some();
                    sample(&source, clock, &mut series).await;
                }
                let Source { name, role, pid, .. } = source;
                (place, Sampled { name, role, is_local: pid.is_some(), series })
            });
        }
        Self { tasks, stop }
    }

    /// Reads each source once more.
    pub async fn finish(self) -> Vec<Sampled> {
        self.stop.cancel();
        BTreeMap::from_iter(self.tasks.join_all().await).into_values().collect()
    }
}

async fn sample(source: &Source, clock: Clock, series: &mut BTreeMap<Key, Series>) {
    let mut keep = |(key, value): (Key, f64)| {
        let is_gauge = matches!(key, Key::MemoryBytes | Key::DiskBytes);
        let push = if is_gauge { Series::push_gauge } else { Series::push_counter };
        push(series.entry(key).or_default(), clock.now(), value);
    };
    source.data.iter().for_each(|data| keep((Key::DiskBytes, disk_usage(data) as f64)));
    match source.pid.as_ref().map(|pid| pid.load(Ordering::Relaxed)) {
        Some(_) if source.role == Role::Machine => machine_usage().into_iter().for_each(&mut keep),
        Some(0) => return keep((Key::MemoryBytes, 0.0)),
        Some(pid) => process_usage(pid).into_iter().flatten().for_each(&mut keep),
        None => {}
    }
    let Some(endpoint) = &source.metrics else { return };
    if let Ok(Ok(text)) = timeout(SCRAPE_PATIENCE, scrape(endpoint)).await {
        let mut readings = parse(&text);
        if source.pid.is_some() {
            readings.retain(|key, _| {
                !matches!(key, Key::CpuSeconds | Key::MemoryBytes | Key::DiskBytes)
            });
        }
        readings.into_iter().for_each(keep);
    }
}

/// HTTP/1.0, so that the body comes plain and ends with the connection.
pub async fn scrape(endpoint: &Endpoint) -> std::io::Result<String> {
    let mut stream = TcpStream::connect((endpoint.host(), endpoint.port())).await?;
    let request = format!("GET /metrics HTTP/1.0\r\nHost: {endpoint}\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut text = String::new();
    stream.take(MAX_SCRAPE_BYTES).read_to_string(&mut text).await?;
    Ok(text)
}

/// Sums over the partitions.
fn parse(text: &str) -> BTreeMap<Key, f64> {
    let reading = |line: &str| {
        let (series, value) = line.rsplit_once(' ')?;
        let key = match series.split('{').next()? {
            "process_cpu_seconds_total" => Key::CpuSeconds,
            "process_resident_memory_bytes" => Key::MemoryBytes,
            "rimlock_disk_bytes" => Key::DiskBytes,
            "rimlock_disk_sync_duration_seconds_sum" => Key::SyncSeconds,
            "rimlock_requests_total" => {
                Key::Calls(series.split_once("method=\"")?.1.split('"').next()?.to_owned())
            }
            _ => return None,
        };
        Some((key, value.parse::<f64>().ok().filter(|value| value.is_finite())?))
    };
    let mut sums = BTreeMap::new();
    for (key, value) in text.lines().filter_map(reading) {
        *sums.entry(key).or_default() += value;
    }
    sums
}

fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().map(|field| field.parse().unwrap_or(0.0)).collect()
}

fn cpu(ticks: f64) -> (Key, f64) {
    (Key::CpuSeconds, ticks / rustix::param::clock_ticks_per_second() as f64)
}

/// From Linux's `/proc`, which answers for a paused or overloaded process too.
pub fn process_usage(pid: u32) -> Option<[(Key, f64); 2]> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields = numbers(stat.rsplit_once(')')?.1);
    let (user, system, pages) = (fields.get(11)?, fields.get(12)?, fields.get(21)?);
    Some([cpu(user + system), (Key::MemoryBytes, pages * rustix::param::page_size() as f64)])
}

/// As `du` counts it. A file that goes meanwhile counts as nothing.
fn disk_usage(dir: &Path) -> u64 {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let bytes = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => disk_usage(&entry.path()),
        found => found.map_or(0, |file| file.blocks() * 512),
    };
    entries.map(bytes).sum()
}

fn machine_usage() -> Option<(Key, f64)> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    let [_, user, nice, system, _idle, _waiting, irq, soft_irq, stolen, ..] =
        numbers(stat.lines().next()?)[..]
    else {
        return None;
    };
    Some(cpu(user + nice + system + irq + soft_irq + stolen))
}

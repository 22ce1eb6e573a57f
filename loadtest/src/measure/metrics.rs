//! The metrics that the load tester follows, and how it reads them from a server's or a proxy's
//! Prometheus endpoint.

use std::collections::BTreeMap;

use rimlock_proto::Endpoint;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const MAX_SCRAPE_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Metric {
    CpuSeconds,
    MemoryBytes,
    DiskBytes,
    /// The sessions that a server or a proxy knows of.
    Sessions,
    /// The time that a server has spent in syncs of its disk.
    SyncSeconds,
    /// The count of calls that were served for the method with this name.
    Calls(String),
}

impl Metric {
    /// Whether the metric is a level. The other metrics are counters, which only rise.
    pub fn is_gauge(&self) -> bool {
        matches!(self, Self::MemoryBytes | Self::DiskBytes | Self::Sessions)
    }

    /// Whether the operating system gives the metric too, for a process on this machine.
    pub fn is_known_to_host(&self) -> bool {
        matches!(self, Self::CpuSeconds | Self::MemoryBytes | Self::DiskBytes)
    }
}

/// Fetches `/metrics`. It speaks HTTP/1.0, so that the body is not chunked and ends with the
/// connection.
pub async fn scrape(endpoint: &Endpoint) -> std::io::Result<String> {
    let mut stream = TcpStream::connect((endpoint.host(), endpoint.port())).await?;
    let request = format!("GET /metrics HTTP/1.0\r\nHost: {endpoint}\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut text = String::new();
    stream.take(MAX_SCRAPE_BYTES).read_to_string(&mut text).await?;
    Ok(text)
}

/// Returns the metrics in a scrape, each summed over its labels, such as the partition.
pub fn parse(text: &str) -> BTreeMap<Metric, f64> {
    let mut sums = BTreeMap::new();
    for (metric, value) in text.lines().filter_map(parse_line) {
        *sums.entry(metric).or_default() += value;
    }
    sums
}

fn parse_line(line: &str) -> Option<(Metric, f64)> {
    let (series, value) = line.rsplit_once(' ')?;
    let metric = match series.split('{').next()? {
        "process_cpu_seconds_total" => Metric::CpuSeconds,
        "process_resident_memory_bytes" => Metric::MemoryBytes,
        "rimlock_sessions" => Metric::Sessions,
        "rimlock_disk_bytes" => Metric::DiskBytes,
        "rimlock_disk_sync_duration_seconds_sum" => Metric::SyncSeconds,
        "rimlock_requests_total" => {
            let (_, from_method) = series.split_once("method=\"")?;
            Metric::Calls(from_method.split('"').next()?.to_owned())
        }
        _ => return None,
    };
    let value = value.parse::<f64>().ok().filter(|value| value.is_finite())?;
    Some((metric, value))
}

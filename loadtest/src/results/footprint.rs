//! What the cell as a whole used, and what each of the main clients cost.

use serde::Serialize;

use crate::{
    campaign::Settings,
    clock::Window,
    measure::{Metric, Role, Samples, Series},
};

/// Each figure is `None` if the processes that it is about could not be read.
#[derive(Clone, Default, Serialize)]
pub struct Footprint {
    /// The mean cores of the servers and proxies together.
    pub cores: Option<f64>,
    /// The most memory that the servers and proxies had at one time, together.
    pub memory_bytes: Option<f64>,
    /// The server or proxy that outgrew its size at the start of the window by the most.
    pub growth: Option<Growth>,
    /// The CPU time of all proxies during the window.
    pub proxy_cpu_seconds: Option<f64>,
    /// The fewest sessions that the proxies had at one time, together.
    pub least_proxy_sessions: Option<f64>,
    /// The most memory of the main clients' generators, divided by the count of those clients.
    pub generator_bytes_per_client: Option<f64>,
}

#[derive(Clone, Serialize)]
pub struct Growth {
    pub process: String,
    pub bytes: f64,
}

/// The bytes that the main clients received over TCP during the window.
#[derive(Clone, Copy, Serialize)]
pub struct Received {
    pub mean_per_client: f64,
    pub most_on_one_connection: u64,
}

impl Received {
    pub fn of(by_connection: &[u64], clients: usize) -> Option<Self> {
        Some(Self {
            mean_per_client: by_connection.iter().sum::<u64>() as f64 / clients as f64,
            most_on_one_connection: *by_connection.iter().max()?,
        })
    }
}

impl Footprint {
    pub fn of(samples: &[Samples], settings: &Settings, window: Window) -> Self {
        let with_roles = |roles: &[Role]| {
            Vec::from_iter(samples.iter().filter(|process| roles.contains(&process.role)))
        };
        let cell = with_roles(&[Role::Server, Role::Proxy]);
        let proxies = with_roles(&[Role::Proxy]);
        let mut generators = with_roles(&[Role::Generator]);
        generators.truncate(settings.clients.processes);

        let cpu_seconds = |processes| {
            let totals = totals(processes, &Metric::CpuSeconds, window)?;
            Some(totals.last()? - totals.first()?)
        };
        let most_memory = |processes| {
            totals(processes, &Metric::MemoryBytes, window)?.into_iter().reduce(f64::max)
        };
        let growths = cell.iter().filter_map(|process| growth(process, window));
        let sessions = totals(&proxies, &Metric::Sessions, window);
        Self {
            cores: cpu_seconds(&cell).map(|seconds| seconds / window.seconds as f64),
            memory_bytes: most_memory(&cell),
            growth: growths.max_by(|a, b| a.bytes.total_cmp(&b.bytes)),
            proxy_cpu_seconds: cpu_seconds(&proxies),
            least_proxy_sessions: sessions.and_then(|sums| sums.into_iter().reduce(f64::min)),
            generator_bytes_per_client: most_memory(&generators)
                .map(|bytes| bytes / settings.clients.count as f64),
        }
    }
}

/// Returns the sum of a metric over `processes`, at the start of the window and after each second.
fn totals(processes: &[&Samples], metric: &Metric, window: Window) -> Option<Vec<f64>> {
    let all: Vec<&Series> = processes.iter().filter_map(|one| one.series.get(metric)).collect();
    let total = |second| all.iter().map(|series| series.at(window.time_after(second))).sum();
    (!all.is_empty()).then(|| (0..=window.seconds).map(total).collect())
}

fn growth(process: &Samples, window: Window) -> Option<Growth> {
    let memory = process.series.get(&Metric::MemoryBytes)?;
    let before = memory.last_reading_by(window.start_ns)?;
    let peak = memory.readings_since(window.start_ns).fold(before, f64::max);
    Some(Growth { process: process.name.clone(), bytes: peak - before })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::SECOND_NS;

    #[test]
    fn growth_counts_from_the_windows_start_and_memory_is_summed_at_one_time() {
        let process = |name: &str, role, readings: [f64; 4]| {
            let mut series = Series::default();
            for (second, bytes) in (0..).zip(readings) {
                series.push_gauge(second * SECOND_NS, bytes);
            }
            let series = [(Metric::MemoryBytes, series)].into();
            Samples { name: name.to_owned(), role, is_local: true, series }
        };
        let samples = [
            process("server", Role::Server, [1.0, 50.0, 60.0, 50.0]),
            process("proxy", Role::Proxy, [10.0, 10.0, 10.0, 40.0]),
            process("generator", Role::Generator, [1.0, 1.0, 500.0, 1.0]),
        ];
        let settings = toml::from_str("duration = '2s'").unwrap();
        let found = Footprint::of(&samples, &settings, Window { start_ns: SECOND_NS, seconds: 2 });
        let growth = found.growth.unwrap();
        assert_eq!((growth.process.as_str(), growth.bytes), ("proxy", 30.0));
        assert_eq!(found.memory_bytes, Some(90.0));
        assert_eq!(found.generator_bytes_per_client, Some(50.0));
        assert_eq!(found.cores, None);
    }
}

//! The resources that each process used, and the calls that the masters and the proxies served.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Spread;
use crate::{
    clock::Window,
    measure::{Metric, Role, Samples, Series},
};

/// The gRPC methods that count as reads.
const READS: [&str; 4] = ["GetContentsAndStat", "GetStat", "ReadDir", "CheckSequencer"];

/// Returns a gauge's value at the end of each second of the window.
fn levels(series: &Series, window: Window) -> Vec<f64> {
    (1..=window.seconds).map(|second| series.at(window.time_after(second))).collect()
}

/// Returns a counter's rise in each second of the window.
fn rates(series: &Series, window: Window) -> Vec<f64> {
    let at = |second| series.at(window.time_after(second));
    (0..window.seconds).map(|second| at(second + 1) - at(second)).collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

fn peak(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

/// What one process, or the whole machine, used. Each vector has one value for each second.
#[derive(Serialize)]
pub struct Usage {
    pub name: String,
    pub role: Role,
    /// Whether the process is known to have run on the generators' machine.
    pub local: bool,
    pub mean_cores: f64,
    /// The cores used in an ordinary second. Unlike the mean, a few busy seconds do not move this.
    pub median_cores: f64,
    pub peak_memory_bytes: f64,
    pub peak_disk_bytes: f64,
    pub cores: Vec<f64>,
    pub memory_bytes: Vec<f64>,
    pub disk_bytes: Vec<f64>,
    pub share_of_time_syncing: Vec<f64>,
}

impl Usage {
    /// Returns `None` if the process's CPU time could not be read.
    pub fn of(samples: &Samples, window: Window) -> Option<Self> {
        let series = |metric| samples.series.get(&metric);
        let cores = rates(series(Metric::CpuSeconds)?, window);
        let [memory_bytes, disk_bytes] = [Metric::MemoryBytes, Metric::DiskBytes]
            .map(|metric| series(metric).map(|series| levels(series, window)).unwrap_or_default());
        let syncing = series(Metric::SyncSeconds).map(|series| rates(series, window));
        Some(Self {
            name: samples.name.clone(),
            role: samples.role,
            local: samples.is_local,
            mean_cores: mean(&cores),
            median_cores: Spread::of(&cores)?.median,
            peak_memory_bytes: peak(memory_bytes.iter().copied()),
            peak_disk_bytes: peak(disk_bytes.iter().copied()),
            cores,
            memory_bytes,
            disk_bytes,
            share_of_time_syncing: syncing.unwrap_or_default(),
        })
    }
}

/// Returns the mean cores that were used on this machine by programs other than the campaign's.
pub fn foreign_cores(processes: &[Usage]) -> Option<f64> {
    let machine = processes.iter().find(|usage| usage.role == Role::Machine)?;
    let ours = processes.iter().filter(|usage| usage.local && usage.role != Role::Machine);
    Some((machine.mean_cores - ours.map(|usage| usage.mean_cores).sum::<f64>()).max(0.0))
}

/// The figures of all the servers together, or of all the proxies together.
#[derive(Serialize)]
pub struct Tier {
    pub calls_per_second: f64,
    pub keep_alives_per_second: f64,
    pub reads_per_second: f64,
    pub keep_alive_share: Option<f64>,
    pub per_second_by_method: BTreeMap<String, f64>,
    /// The sum of the processes' mean cores.
    pub cores: f64,
    /// The mean cores of the process that used the most.
    pub busiest_cores: f64,
    /// The most memory that any one process used.
    pub peak_memory_bytes: f64,
    /// The most disk that any one process used.
    pub peak_disk_bytes: f64,
    /// The calls in each second.
    pub calls: Vec<f64>,
    /// The KeepAlives in each second.
    pub keep_alives: Vec<f64>,
}

impl Tier {
    /// Returns `None` if no process of this role could be scraped.
    pub fn of(role: Role, samples: &[Samples], window: Window) -> Option<Self> {
        let of_role = || samples.iter().filter(|process| process.role == role);
        let mut calls = vec![0.0; window.seconds as usize];
        let mut keep_alives = calls.clone();
        let mut by_method = BTreeMap::<String, f64>::new();
        for (metric, series) in of_role().flat_map(|process| &process.series) {
            let Metric::Calls(method) = metric else { continue };
            let rates = rates(series, window);
            *by_method.entry(method.clone()).or_default() += mean(&rates);
            for (second, rate) in rates.into_iter().enumerate() {
                calls[second] += rate;
                if method == "KeepAlive" {
                    keep_alives[second] += rate;
                }
            }
        }
        if by_method.is_empty() {
            return None;
        }
        by_method.retain(|_, rate| *rate > 0.0);
        let usage: Vec<_> = of_role().filter_map(|process| Usage::of(process, window)).collect();
        let reads = READS.iter().filter_map(|&method| by_method.get(method));
        Some(Self {
            calls_per_second: mean(&calls),
            keep_alives_per_second: mean(&keep_alives),
            reads_per_second: reads.fold(0.0, |sum, rate| sum + rate),
            keep_alive_share: (mean(&calls) > 0.0).then(|| mean(&keep_alives) / mean(&calls)),
            per_second_by_method: by_method,
            cores: usage.iter().map(|usage| usage.mean_cores).sum(),
            busiest_cores: peak(usage.iter().map(|usage| usage.mean_cores)),
            peak_memory_bytes: peak(usage.iter().map(|usage| usage.peak_memory_bytes)),
            peak_disk_bytes: peak(usage.iter().map(|usage| usage.peak_disk_bytes)),
            calls,
            keep_alives,
        })
    }
}

//! What each process used, and what the masters and the proxies served.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Spread;
use crate::{
    clock::SECOND,
    measure::{Key, Role, Sampled, Series},
};

const READS: [&str; 4] = ["GetContentsAndStat", "GetStat", "ReadDir", "CheckSequencer"];

/// The measured part of a run.
#[derive(Clone, Copy)]
pub struct Window {
    pub zero_ns: u64,
    pub seconds: u64,
}

impl Window {
    /// The value at the end of each second.
    fn levels(self, series: &Series) -> Vec<f64> {
        (1..=self.seconds).map(|second| series.at(self.zero_ns + second * SECOND)).collect()
    }

    /// The rise in each second.
    fn rates(self, series: &Series) -> Vec<f64> {
        let at = |second| series.at(self.zero_ns + second * SECOND);
        (0..self.seconds).map(|second| at(second + 1) - at(second)).collect()
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

fn peak(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

#[derive(Serialize)]
pub struct Usage {
    pub name: String,
    pub role: Role,
    /// Whether it ran on the generators' machine.
    pub local: bool,
    pub mean_cores: f64,
    /// What it uses in an ordinary second, whatever happened in a few.
    pub median_cores: f64,
    pub peak_memory_bytes: f64,
    pub peak_disk_bytes: f64,
    /// These four are by the second.
    pub cores: Vec<f64>,
    pub memory_bytes: Vec<f64>,
    pub disk_bytes: Vec<f64>,
    pub share_of_time_syncing: Vec<f64>,
}

impl Usage {
    /// None if it could not be read.
    pub fn of(sampled: &Sampled, window: Window) -> Option<Self> {
        let series = |key| sampled.series.get(&key);
        let cores = window.rates(series(Key::CpuSeconds)?);
        let [memory_bytes, disk_bytes] = [Key::MemoryBytes, Key::DiskBytes]
            .map(|key| series(key).map(|series| window.levels(series)).unwrap_or_default());
        let syncing = series(Key::SyncSeconds).map(|series| window.rates(series));
        Some(Self {
            name: sampled.name.clone(),
            role: sampled.role,
            local: sampled.is_local,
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

pub fn foreign_cores(processes: &[Usage]) -> Option<f64> {
    let machine = processes.iter().find(|usage| usage.role == Role::Machine)?;
    let ours = processes.iter().filter(|usage| usage.local && usage.role != Role::Machine);
    Some((machine.mean_cores - ours.map(|usage| usage.mean_cores).sum::<f64>()).max(0.0))
}

/// All the servers together, or all the proxies.
#[derive(Serialize)]
pub struct Tier {
    pub calls_per_second: f64,
    pub keep_alives_per_second: f64,
    pub reads_per_second: f64,
    pub keep_alive_share: Option<f64>,
    pub per_second_by_method: BTreeMap<String, f64>,
    pub cores: f64,
    /// These three are of the process that used the most.
    pub busiest_cores: f64,
    pub peak_memory_bytes: f64,
    pub peak_disk_bytes: f64,
    /// These two are by the second.
    pub calls: Vec<f64>,
    pub keep_alives: Vec<f64>,
}

impl Tier {
    /// None if no process of this role could be scraped.
    pub fn of(role: Role, samples: &[Sampled], window: Window) -> Option<Self> {
        let members = || samples.iter().filter(|sampled| sampled.role == role);
        let mut calls = vec![0.0; window.seconds as usize];
        let (mut keep_alives, mut by_method) = (calls.clone(), BTreeMap::<String, f64>::new());
        for (key, series) in members().flat_map(|sampled| &sampled.series) {
            let Key::Calls(method) = key else { continue };
            let rates = window.rates(series);
            *by_method.entry(method.clone()).or_default() += mean(&rates);
            for (second, rate) in rates.into_iter().enumerate() {
                calls[second] += rate;
                keep_alives[second] += if method == "KeepAlive" { rate } else { 0.0 };
            }
        }
        if by_method.is_empty() {
            return None;
        }
        by_method.retain(|_, rate| *rate > 0.0);
        let usage: Vec<_> = members().filter_map(|sampled| Usage::of(sampled, window)).collect();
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

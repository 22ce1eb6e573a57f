//! What `results.json` holds, worked out from what was observed.

mod gaps;
mod saturation;
mod spread;
mod usage;

use std::collections::BTreeMap;

pub use gaps::Gaps;
pub use saturation::Saturation;
use serde::Serialize;
pub use spread::Spread;
pub use usage::{Tier, Usage};

use crate::{
    campaign::{Campaign, Load, Run, Settings},
    check::{Promise, Violation},
    faults::Injected,
    history::Call,
    layout::Layout,
    measure::{Count, Latencies, Role, Sampled, Tally},
    steps::Completed,
};

pub const MIB: f64 = 1024.0 * 1024.0;

#[derive(Serialize)]
pub struct Results {
    pub name: String,
    pub description: String,
    pub version: &'static str,
    pub debug_build: bool,
    pub cores: usize,
    pub swept: Vec<String>,
    /// More than there are in `runs` if the campaign was cut short.
    pub planned_runs: usize,
    pub runs: Vec<RunResult>,
    pub campaign: String,
}

pub struct Observed {
    pub zero_ns: u64,
    pub seconds: u64,
    pub layout: Layout,
    pub load: Load,
    pub injected: Vec<Injected>,
    pub steps: Vec<Completed>,
    pub elections: Option<Elections>,
    pub ephemerals_lost: u64,
    pub samples: Vec<Sampled>,
}

/// In all partitions together. A mastership that is handed over counts too.
#[derive(Clone, Copy, Serialize)]
pub struct Elections {
    /// While the files were created and the clients started.
    pub before_load: u64,
    /// Until the first step, whose masterships may return long after it.
    pub under_load: u64,
}

#[derive(Serialize)]
pub struct RunResult {
    /// The value of each swept key.
    pub values: Vec<String>,
    pub operations: u64,
    pub faults: usize,
    pub violations: usize,
    /// 0 if the run kept no history.
    pub calls_checked: usize,
    pub offered_per_second: Option<f64>,
    pub done_per_second: f64,
    pub never_sent: u64,
    pub latency: Latency,
    pub by_operation: BTreeMap<String, Operations>,
    /// From a write's start to a watcher's having read it.
    pub watch_delivery: Latency,
    pub jeopardies: u64,
    pub sessions_expired: u64,
    pub locks_lost: u64,
    /// Of those that were to be held to the end.
    pub ephemerals_lost: u64,
    pub elections: Option<Elections>,
    pub last_states_missed: usize,
    pub write_gaps: Vec<Gaps>,
    pub masters: Option<Tier>,
    pub proxies: Option<Tier>,
    pub busiest_server_cpu_us_per_operation: Option<f64>,
    /// The cores that other programs kept busy meanwhile.
    pub foreign_cores: Option<f64>,
    pub saturated: Option<Saturation>,
    pub broken: Vec<Violation>,
    pub injected: Vec<Injected>,
    pub steps: Vec<Completed>,
    pub processes: Vec<Usage>,
    pub timeline: Vec<Second>,
    pub settings: Settings,
}

#[derive(Serialize)]
pub struct Operations {
    pub done: u64,
    pub refused: u64,
    pub unknown: u64,
    /// The failures, by the library's name for the error.
    pub errors: BTreeMap<String, u64>,
    pub latency: Latency,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Latency {
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub p999_ms: Option<f64>,
    pub max_ms: Option<f64>,
}

#[derive(Clone, Default, Serialize)]
pub struct Second {
    pub done: u64,
    pub failed: u64,
    pub latency: Latency,
    /// The most that a call was sent after it was due.
    pub generator_lag_ms: f64,
}

impl Latency {
    fn of(latencies: &Latencies) -> Self {
        let [p50_ms, p99_ms, p999_ms, max_ms] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| latencies.quantile_ms(quantile));
        Self { p50_ms, p99_ms, p999_ms, max_ms }
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl Results {
    pub fn new(campaign: &Campaign) -> Self {
        let first = &campaign.runs[0].settings;
        Self {
            name: first.name.clone(),
            description: first.description.clone(),
            version: env!("CARGO_PKG_VERSION"),
            debug_build: cfg!(debug_assertions),
            cores: cores(),
            swept: campaign.swept.clone(),
            planned_runs: campaign.runs.len(),
            runs: Vec::new(),
            campaign: campaign.text.clone(),
        }
    }

    pub fn title(&self, index: usize, values: &[String]) -> String {
        let values = self.swept.iter().zip(values).map(|(key, value)| format!(", {key} = {value}"));
        format!("Run {} of {}{}", index + 1, self.planned_runs, values.collect::<String>())
    }
}

impl RunResult {
    pub fn new(
        run: &Run,
        observed: Observed,
        tally: &Tally,
        history: &[Call],
        mut broken: Vec<Violation>,
    ) -> Self {
        let Observed {
            zero_ns,
            seconds,
            layout,
            load,
            mut injected,
            steps,
            elections,
            ephemerals_lost,
            samples,
        } = observed;
        let second = |second| {
            tally.by_second.get(&second).map_or_else(Second::default, |(calls, lag_ns)| Second {
                done: calls.done,
                failed: calls.refused + calls.unknown,
                latency: Latency::of(&calls.latencies),
                generator_lag_ms: *lag_ns as f64 / 1e6,
            })
        };
        let timeline: Vec<_> = (0..seconds as i64).map(second).collect();
        let by_operation = tally.by_name.iter().map(|(name, calls)| {
            let (done, refused, unknown) = (calls.done, calls.refused, calls.unknown);
            let (errors, latency) = (calls.errors.clone(), Latency::of(&calls.latencies));
            (name.clone(), Operations { done, refused, unknown, errors, latency })
        });
        if run.settings.workload.probe.is_some() {
            gaps::measure(&mut injected, history, &layout, zero_ns, seconds as f64);
        }
        let window = usage::Window { zero_ns, seconds };
        let processes: Vec<_> = samples.iter().filter_map(|one| Usage::of(one, window)).collect();
        let count = |count| tally.counts.get(&count).copied().unwrap_or(0);
        for (subject, lost) in [
            ("sessions", count(Count::SessionsExpired)),
            ("locks", count(Count::LocksLost)),
            ("ephemeral files", ephemerals_lost),
        ] {
            if run.settings.forbid_losses && lost > 0 {
                let (subject, evidence) = (subject.to_owned(), vec![format!("{lost} in all")]);
                broken.push(Violation { promise: Promise::NothingLost, subject, evidence });
            }
        }
        let done_per_second = timeline.iter().map(|s| s.done as f64).sum::<f64>() / seconds as f64;
        let masters = Tier::of(Role::Server, &samples, window);
        let busiest = masters.as_ref().filter(|_| done_per_second > 0.0);
        let missed = |violation: &&Violation| violation.promise == Promise::LastStateAnnounced;
        Self {
            values: run.values.clone(),
            operations: tally.operations(),
            faults: injected.len(),
            violations: broken.len(),
            calls_checked: history.len(),
            offered_per_second: load.rate.filter(|_| !load.mix.is_empty()),
            done_per_second,
            never_sent: count(Count::NeverSent),
            latency: Latency::of(&tally.latencies()),
            by_operation: by_operation.collect(),
            watch_delivery: Latency::of(&tally.deliveries),
            jeopardies: count(Count::Jeopardies),
            sessions_expired: count(Count::SessionsExpired),
            locks_lost: count(Count::LocksLost),
            ephemerals_lost,
            elections,
            last_states_missed: broken.iter().filter(missed).count(),
            write_gaps: gaps::summarise(&injected),
            busiest_server_cpu_us_per_operation: busiest
                .map(|tier| tier.busiest_cores * 1e6 / done_per_second),
            masters,
            proxies: Tier::of(Role::Proxy, &samples, window),
            foreign_cores: usage::foreign_cores(&processes),
            saturated: saturation::first(&processes, &timeline, &injected, cores()),
            broken,
            injected,
            steps,
            processes,
            timeline,
            settings: run.settings.clone(),
        }
    }

    /// Operations that were refused, or whose outcome is unknown.
    pub fn failed(&self) -> u64 {
        self.by_operation.values().map(|calls| calls.refused + calls.unknown).sum()
    }

    pub fn summary(&self) -> String {
        let Self { operations, faults, violations, .. } = self;
        let mut text = format!(
            "{operations} operations ({} failed), {faults} faults, {violations} violations",
            self.failed()
        );
        if self.calls_checked == 0 {
            text += " (no history kept)";
        }
        if let Some(masters) = &self.masters {
            let (keep_alives, reads) = (masters.keep_alives_per_second, masters.reads_per_second);
            text += &format!(
                "; the masters served {keep_alives:.1} KeepAlives and {reads:.1} reads a second"
            );
        }
        for gaps in &self.write_gaps {
            text += &format!("; median gap in writes {:.0} ms", gaps.median * 1e3);
        }
        let Self { sessions_expired, locks_lost, ephemerals_lost, .. } = self;
        text += &format!(
            "\n    lost: {sessions_expired} sessions, {locks_lost} locks, {ephemerals_lost} ephemeral files"
        );
        if let Some(Elections { before_load, under_load }) = self.elections {
            text +=
                &format!("\n    elections: {before_load} before the load, {under_load} under it");
            text.extend((!self.steps.is_empty()).then_some(" until the first step"));
        }
        if let Some(masters) = &self.masters {
            let (memory, disk) = (masters.peak_memory_bytes / MIB, masters.peak_disk_bytes / MIB);
            let cores = masters.busiest_cores;
            text += &format!(
                "\n    the most that a server used: {memory:.0} MiB of memory, {disk:.0} MiB of disk, {cores:.2} cores"
            );
            if let Some(micros) = self.busiest_server_cpu_us_per_operation {
                text += &format!(" ({micros:.1} µs an operation)");
            }
        }
        for Completed { name, from, until, catch_up_seconds, .. } in &self.steps {
            text += &format!("\n    {name}: from {from:.1} s to {until:.1} s");
            text.extend(catch_up_seconds.map(|took| format!(", caught up in {took:.2} s")));
        }
        for (name, calls) in self.by_operation.iter().filter(|(_, calls)| !calls.errors.is_empty())
        {
            text += &format!("\n    {name}: {} done, {}", calls.done, calls.failures());
        }
        text
    }
}

impl Operations {
    pub fn failures(&self) -> String {
        let each = self.errors.iter().map(|(error, count)| format!("{count} {error}"));
        each.collect::<Vec<_>>().join(", ")
    }
}

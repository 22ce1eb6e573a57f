//! The part of a campaign's report about one run: its violations, its plots over time and its
//! tables.

use std::collections::BTreeSet;

use anyhow::Result;
use rimlock_proto::lease::{DEFAULT_LEASE, renewal_period};

use super::{
    html::{Tone, banner, details, grid, table, tag},
    numbers::{MIB, NOTHING, count, number},
    plot::{Band, Line, Scale, XAxis, plot},
    summary,
};
use crate::{
    campaign::spelling,
    measure::Role,
    results::{Latency, RunResult, Second, Tier, Usage},
};

/// KeepAlives come in waves, so their share is taken over one round of renewals.
const SHARE_SECONDS: usize = renewal_period(DEFAULT_LEASE).as_secs() as usize;
const MAX_VIOLATIONS_SHOWN: usize = 50;
/// A table of more faults than this starts closed.
const MAX_FAULTS_UNFOLDED: usize = 20;

pub fn render(run: &RunResult) -> Result<String> {
    let mut html = String::new();
    for violation in run.broken.iter().take(MAX_VIOLATIONS_SHOWN) {
        html += &banner(Tone::Bad, &format!("{}: {}", violation.promise, violation.subject));
        html += &tag("pre", &violation.evidence.join("\n"));
    }
    for expectation in &run.expectations {
        let tone = if expectation.met { Tone::Good } else { Tone::Bad };
        html += &banner(tone, &expectation.to_string());
    }
    html += &tag("pre", &summary::figures(run).join("\n"));
    let saturation = run.saturated.as_ref().map_or("Nothing saturated.".to_owned(), |found| {
        format!("Saturated first, at {} s: {}. {}", found.from_second, found.resource, found.detail)
    });
    html += &tag("p", &saturation);
    let counts = format!(
        "Seed {}. Jeopardies: {}. Sessions expired: {}. Locks lost: {}. Ephemeral files lost: {}. \
         Calls due but never sent: {}.",
        run.settings.seed,
        run.jeopardies,
        run.sessions_expired,
        run.locks_lost,
        run.ephemerals_lost,
        run.never_sent,
    );
    html += &tag("p", &counts);
    if run.faults > 0 || !run.steps.is_empty() || run.overload.is_some() {
        html += &tag("p", "Red bands mark the faults, the steps or the overload.");
    }
    html += &plots(run)?;
    html += &(steps(run) + &operations(run) + &methods(run) + &processes(run));
    if run.faults > 0 {
        let is_open = run.faults <= MAX_FAULTS_UNFOLDED;
        html += &details(&format!("Faults: {}", run.faults), &faults(run), is_open);
    }
    Ok(html)
}

fn plots(run: &RunResult) -> Result<String> {
    let faults = run.injected.iter().map(|fault| Band { from: fault.from, until: fault.until });
    let steps = run.steps.iter().map(|step| Band { from: step.from, until: step.until });
    let overload =
        run.overload.iter().map(|it| Band { from: it.from as f64, until: it.until as f64 });
    let bands: Vec<_> = faults.chain(steps).chain(overload).collect();
    let x_axis = XAxis::Seconds(&bands);
    let line = |name, of: fn(&Second) -> Option<f64>| Line::new(name, run.timeline.iter().map(of));
    let throughput = vec![
        line("done", |second| Some(second.done as f64)),
        line("refused or unknown", |second| Some(second.failed as f64)),
    ];
    let latency = vec![
        line("median", |second| second.latency.p50_ms),
        line("99th percentile", |second| second.latency.p99_ms),
        line("longest", |second| second.latency.max_ms),
        line("generator's longest lag", |second| {
            Some(second.generator_lag_ms).filter(|&ms| ms > 0.0)
        }),
    ];
    let tiers = [("masters", &run.masters), ("proxies", &run.proxies)];
    let by_tier = |of: fn(&Tier) -> Vec<Option<f64>>| {
        tiers.iter().filter_map(|(name, tier)| Some(Line::new(name, of(tier.as_ref()?)))).collect()
    };
    let by_process = |of: fn(&Usage) -> &[f64], unit: f64| {
        let line =
            |usage: &Usage| Line::new(&usage.name, of(usage).iter().map(|value| value / unit));
        run.processes.iter().filter(|usage| usage.role != Role::Machine).map(line).collect()
    };
    let calls = by_tier(|tier| tier.calls.iter().copied().map(Some).collect());
    let linear = |title: &str, lines| plot(title, x_axis, lines, Scale::Linear);
    Ok(grid(&[
        linear("Operations a second", throughput)?,
        plot("Latency, ms", x_axis, latency, Scale::Auto)?,
        linear("Calls served a second", calls)?,
        linear(&format!("KeepAlive share over {SHARE_SECONDS} s, %"), by_tier(keep_alive_share))?,
        linear("CPU, cores", by_process(|usage| &usage.cores, 1.0))?,
        linear("Memory, MiB", by_process(|usage| &usage.memory_bytes, MIB))?,
        linear("Disk, MiB", by_process(|usage| &usage.disk_bytes, MIB))?,
    ]))
}

/// Returns, for each second, the percentage of the recent calls that were KeepAlives.
fn keep_alive_share(tier: &Tier) -> Vec<Option<f64>> {
    let at = |second: usize| {
        let recent = (second + 1).saturating_sub(SHARE_SECONDS)..=second;
        let sum = |values: &[f64]| values[recent.clone()].iter().sum::<f64>();
        (sum(&tier.calls) > 0.0).then(|| 100.0 * sum(&tier.keep_alives) / sum(&tier.calls))
    };
    (0..tier.calls.len()).map(at).collect()
}

fn operations(run: &RunResult) -> String {
    let row = |name: &str, counts: [String; 3], latency: Latency, errors: String| {
        let times = [latency.p50_ms, latency.p99_ms, latency.p999_ms, latency.max_ms].map(number);
        let errors = if errors.is_empty() { NOTHING.to_owned() } else { errors };
        [name.to_owned()].into_iter().chain(counts).chain(times).chain([errors]).collect()
    };
    let mut rows = Vec::new();
    for (name, calls) in &run.by_operation {
        let counts = [calls.done, calls.refused, calls.unknown].map(count);
        rows.push(row(name, counts, calls.latency, calls.failures()));
    }
    if run.watch_delivery.max_ms.is_some() {
        let no_counts = [NOTHING; 3].map(str::to_owned);
        rows.push(row("write to watcher", no_counts, run.watch_delivery, String::new()));
    }
    let heads = [
        "Operation",
        "Done",
        "Refused",
        "Unknown",
        "Median, ms",
        "99%",
        "99.9%",
        "Longest",
        "Errors",
    ];
    table(&heads, rows)
}

fn methods(run: &RunResult) -> String {
    let tiers =
        [&run.masters, &run.proxies].map(|tier| tier.as_ref().map(|t| &t.per_second_by_method));
    let names: BTreeSet<_> = tiers.iter().flatten().flat_map(|t| t.keys()).collect();
    let row = |name: &String| {
        let [masters, proxies] = tiers.map(|tier| number(tier.and_then(|t| t.get(name)).copied()));
        vec![name.clone(), masters, proxies]
    };
    table(&["Method", "At the masters, a second", "At the proxies"], names.into_iter().map(row))
}

fn processes(run: &RunResult) -> String {
    let row = |usage: &Usage| {
        let [memory, disk] = [usage.peak_memory_bytes, usage.peak_disk_bytes]
            .map(|bytes| number((bytes > 0.0).then_some(bytes / MIB)));
        vec![usage.name.clone(), number(usage.mean_cores), number(usage.median_cores), memory, disk]
    };
    table(
        &["Process", "Mean cores", "Median cores", "Peak memory, MiB", "Peak disk, MiB"],
        run.processes.iter().map(row),
    )
}

fn steps(run: &RunResult) -> String {
    let rows = run.steps.iter().map(|step| {
        let times = [Some(step.from), Some(step.until), step.catch_up_seconds].map(number);
        [step.name.clone()].into_iter().chain(times).chain([count(step.elections)]).collect()
    });
    table(&["Step", "From, s", "Until, s", "Caught up in, s", "Elections"], rows)
}

fn faults(run: &RunResult) -> String {
    let rows = run.injected.iter().map(|fault| {
        vec![
            format!("{} {}", spelling(fault.kind), spelling(fault.target)),
            fault.processes.join(", "),
            if fault.kind.is_on_links() { spelling(fault.peers) } else { NOTHING.to_owned() },
            format!("{:.2}", fault.from),
            format!("{:.2}", fault.until),
            number(fault.gap.map(|gap| gap * 1e3)),
        ]
    });
    table(&["Fault", "Process", "Links to", "From, s", "Until, s", "Gap in writes, ms"], rows)
}

//! The part of the report about one run.

use anyhow::Result;

use super::{
    MIB, grid,
    html::{NOTHING, classed, count, details, number, spelling, table, tag},
    plot::{Across, Line, plot},
};
use crate::{
    measure::Role,
    results::{Latency, RunResult, Second, Tier, Usage},
};

/// KeepAlives come in waves, so their share is taken over about one lease.
const SHARE_SECONDS: usize = 8;
const MAX_VIOLATIONS_SHOWN: usize = 50;

pub fn render(run: &RunResult) -> Result<String> {
    let mut html = String::new();
    for violation in run.broken.iter().take(MAX_VIOLATIONS_SHOWN) {
        html += &classed("bad", &format!("{}: {}", violation.promise, violation.subject));
        html += &tag("pre", &violation.evidence.join("\n"));
    }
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
    if run.faults > 0 || !run.steps.is_empty() {
        html += &tag("p", "Red bands mark the faults or steps, which are listed below.");
    }
    html += &plots(run)?;
    html += &(steps(run) + &operations(run) + &methods(run) + &processes(run));
    if run.faults > 0 {
        html += &details(&format!("Faults: {}", run.faults), &faults(run), run.faults <= 20);
    }
    Ok(html)
}

fn plots(run: &RunResult) -> Result<String> {
    let faults = run.injected.iter().map(|fault| (fault.from, fault.until));
    let bands: Vec<_> =
        faults.chain(run.steps.iter().map(|step| (step.from, step.until))).collect();
    let across = Across::Seconds(&bands);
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
    grid([
        plot("Operations a second", across, throughput, false),
        plot("Latency, ms", across, latency, true),
        plot("Calls served a second", across, calls, false),
        plot(&format!("KeepAlive share over {SHARE_SECONDS} s, %"), across, by_tier(share), false),
        plot("CPU, cores", across, by_process(|usage| &usage.cores, 1.0), false),
        plot("Memory, MiB", across, by_process(|usage| &usage.memory_bytes, MIB), false),
        plot("Disk, MiB", across, by_process(|usage| &usage.disk_bytes, MIB), false),
    ])
}

fn share(tier: &Tier) -> Vec<Option<f64>> {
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
    let calls = (run.by_operation.iter()).map(|(name, of)| {
        row(name, [of.done, of.refused, of.unknown].map(count), of.latency, of.failures())
    });
    let delivery = (run.watch_delivery.max_ms).map(|_| {
        row("write to watcher", [NOTHING; 3].map(str::to_owned), run.watch_delivery, String::new())
    });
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
    table(&heads, calls.chain(delivery))
}

fn methods(run: &RunResult) -> String {
    let tiers =
        [&run.masters, &run.proxies].map(|tier| tier.as_ref().map(|t| &t.per_second_by_method));
    let names: std::collections::BTreeSet<_> =
        tiers.iter().flatten().flat_map(|t| t.keys()).collect();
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

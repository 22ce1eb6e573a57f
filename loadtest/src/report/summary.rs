//! The few lines that are printed after each run.

use super::numbers::{MIB, number};
use crate::{
    campaign::spelling,
    results::{CompletedStep, Elections, Greed, InjectedFault, OverloadResult, RunResult},
};

/// With fewer clients than this, a generator's memory is mostly that of the program itself.
const MANY_CLIENTS: usize = 1000;

pub fn summary(run: &RunResult) -> String {
    let RunResult { sessions_expired, locks_lost, ephemerals_lost, .. } = run;
    let mut lines = vec![headline(run)];
    lines.push(format!(
        "lost: {sessions_expired} sessions, {locks_lost} locks, {ephemerals_lost} ephemeral files"
    ));
    lines.push(format!("jeopardies: {}, of live clients {}", run.jeopardies, run.live_jeopardies));
    if let Some(Elections { before_load, under_load }) = run.elections {
        let until = if run.steps.is_empty() { "" } else { " until the first step" };
        lines.push(format!(
            "elections: {before_load} before the load, {under_load} under it{until}"
        ));
    }
    lines.extend(server_usage(run));
    lines.extend(figures(run));
    lines.extend(run.steps.iter().map(step));
    for (name, calls) in &run.by_operation {
        if !calls.errors.is_empty() {
            lines.push(format!("{name}: {} done, {}", calls.done, calls.failures()));
        }
    }
    if run.never_sent > 0 {
        lines.push(format!("{} operations fell due, but were never sent", run.never_sent));
    }
    lines.extend(run.expectations.iter().map(ToString::to_string));
    lines.join("\n    ")
}

/// Returns the lines about the cell as a whole, the overload and the greedy clients.
pub(super) fn figures(run: &RunResult) -> Vec<String> {
    let footprint = &run.footprint;
    let mut lines = Vec::new();
    if let (Some(cores), Some(bytes)) = (footprint.cores, footprint.memory_bytes) {
        let mut line = format!("servers and proxies: {:.0} MiB, {cores:.2} cores", bytes / MIB);
        if let Some(seconds) = footprint.proxy_cpu_seconds {
            line += &format!("; the proxies used {seconds:.2} s of CPU");
        }
        lines.push(line);
    }
    if let Some(bytes) = footprint.generator_bytes_per_client
        && run.settings.clients.count >= MANY_CLIENTS
    {
        lines.push(format!("generators: {:.1} KiB of memory for each client", bytes / 1024.0));
    }
    if let Some(received) = run.received {
        lines.push(format!(
            "received: {:.0} bytes for each client, and at most {} on one connection",
            received.mean_per_client, received.most_on_one_connection
        ));
    }
    lines.extend(run.overload.iter().flat_map(overload));
    lines.extend(run.injected.iter().filter_map(greedy_client));
    lines
}

fn overload(overload: &OverloadResult) -> [String; 3] {
    let OverloadResult { capacity_per_second, offered_per_second, useful_per_second, .. } =
        overload;
    let steps = overload.ramp.iter();
    let steps = steps.map(|it| format!("{:.0}/{:.0}", it.useful_per_second, it.offered_per_second));
    let recovery = match overload.recovery_seconds {
        Some(seconds) => format!("back to normal after {seconds} s"),
        None => "not back to normal by the end".to_owned(),
    };
    [
        format!(
            "capacity: {capacity_per_second:.0} a second (useful/offered: {})",
            Vec::from_iter(steps).join(", ")
        ),
        format!(
            "overload from {} s to {} s: {offered_per_second:.0} offered and \
             {useful_per_second:.0} useful a second",
            overload.from, overload.until
        ),
        format!(
            "99th percentile: {} ms before, {} ms during the overload, {recovery}",
            number(overload.baseline_p99_ms),
            number(overload.overload_p99_ms)
        ),
    ]
}

fn greedy_client(fault: &InjectedFault) -> Option<String> {
    let Greed { connections, reads_sent, reads_answered, error } = fault.greed.as_ref()?;
    let targets = fault.processes.join(", ");
    let mut line = format!("{} at {targets}: {connections} connections", spelling(fault.kind));
    if fault.kind.reads_large_files() {
        line += &format!(", {reads_sent} reads sent, {reads_answered} answers taken");
    }
    if let Some(error) = error {
        line += &format!("; last error: {error}");
    }
    Some(line)
}

fn headline(run: &RunResult) -> String {
    let RunResult { operations, faults, violations, .. } = run;
    let failed = run.failed();
    let mut text = format!(
        "{operations} operations ({failed} failed), {faults} faults, {violations} violations"
    );
    if run.calls_checked == 0 {
        text += " (no history kept)";
    }
    if let Some(masters) = &run.masters {
        text += &format!(
            "; the masters served {:.1} KeepAlives and {:.1} reads a second",
            masters.keep_alives_per_second, masters.reads_per_second
        );
    }
    for gaps in &run.write_gaps {
        text += &format!("; median gap in writes {:.0} ms", gaps.median * 1e3);
    }
    text
}

fn server_usage(run: &RunResult) -> Option<String> {
    let masters = run.masters.as_ref()?;
    let mut text = format!(
        "the most that a server used: {:.0} MiB of memory, {:.0} MiB of disk, {:.2} cores",
        masters.peak_memory_bytes / MIB,
        masters.peak_disk_bytes / MIB,
        masters.busiest_cores
    );
    if let Some(micros) = run.busiest_server_cpu_us_per_operation {
        text += &format!(" ({micros:.1} µs an operation)");
    }
    Some(text)
}

fn step(CompletedStep { name, from, until, catch_up_seconds, .. }: &CompletedStep) -> String {
    let mut text = format!("{name}: from {from:.1} s to {until:.1} s");
    if let Some(seconds) = catch_up_seconds {
        text += &format!(", caught up in {seconds:.2} s");
    }
    text
}

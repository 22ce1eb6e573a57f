//! The few lines that are printed after each run.

use super::numbers::MIB;
use crate::results::{CompletedStep, Elections, RunResult};

pub fn summary(run: &RunResult) -> String {
    let RunResult { sessions_expired, locks_lost, ephemerals_lost, .. } = run;
    let mut lines = vec![headline(run)];
    lines.push(format!(
        "lost: {sessions_expired} sessions, {locks_lost} locks, {ephemerals_lost} ephemeral files"
    ));
    if let Some(Elections { before_load, under_load }) = run.elections {
        let until = if run.steps.is_empty() { "" } else { " until the first step" };
        lines.push(format!(
            "elections: {before_load} before the load, {under_load} under it{until}"
        ));
    }
    lines.extend(server_usage(run));
    lines.extend(run.steps.iter().map(step));
    for (name, calls) in &run.by_operation {
        if !calls.errors.is_empty() {
            lines.push(format!("{name}: {} done, {}", calls.done, calls.failures()));
        }
    }
    lines.join("\n    ")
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

//! The part of the report that compares the runs.

use anyhow::Result;

use super::{
    MIB, grid,
    html::{NOTHING, count, number, spelling, table, tag},
    plot::{Across, Line, plot},
};
use crate::results::{Results, RunResult};

type Measure = (&'static str, fn(&RunResult) -> Option<f64>);

const OFFERED: Measure = ("Operations offered a second", |run| run.offered_per_second);
const DONE: Measure =
    ("Operations done a second", |run| (run.operations > 0).then_some(run.done_per_second));
const P50: Measure = ("Median latency, ms", |run| run.latency.p50_ms);
const P99: Measure = ("99th percentile, ms", |run| run.latency.p99_ms);
const KEEP_ALIVES: Measure =
    ("Masters' KeepAlives a second", |run| Some(run.masters.as_ref()?.keep_alives_per_second));
const READS: Measure =
    ("Masters' reads a second", |run| Some(run.masters.as_ref()?.reads_per_second));
const SHARE: Measure =
    ("Masters' KeepAlive share, %", |run| Some(run.masters.as_ref()?.keep_alive_share? * 100.0));
const SERVER_CORES: Measure = ("Cores, all servers", |run| Some(run.masters.as_ref()?.cores));
const PROXY_CORES: Measure = ("Cores, all proxies", |run| Some(run.proxies.as_ref()?.cores));
const SERVER_MEMORY: Measure =
    ("Largest server, MiB", |run| Some(run.masters.as_ref()?.peak_memory_bytes / MIB));
const SERVER_DISK: Measure =
    ("Largest server's disk, MiB", |run| Some(run.masters.as_ref()?.peak_disk_bytes / MIB));
const BUSIEST: Measure =
    ("Busiest server, µs of CPU an operation", |run| run.busiest_server_cpu_us_per_operation);
const CATCH_UP: Measure = ("Slowest restart, s", |run| {
    run.steps.iter().filter_map(|step| step.catch_up_seconds).reduce(f64::max)
});
const ELECTIONS: Measure = ("Elections before any step", |run| {
    run.elections.map(|elections| (elections.before_load + elections.under_load) as f64)
});
const PROXY_MEMORY: Measure =
    ("Largest proxy, MiB", |run| Some(run.proxies.as_ref()?.peak_memory_bytes / MIB));
const CLIENTS: Measure = ("Clients", |run| Some(run.settings.clients.count as f64));
const PER_SERVER_CORE: Measure = ("Clients per server core", |run| per_core(run, SERVER_CORES));
const PER_PROXY_CORE: Measure = ("Clients per proxy core", |run| per_core(run, PROXY_CORES));

fn per_core(run: &RunResult, cores: Measure) -> Option<f64> {
    // Less than this is mostly what an idle process uses, and would not scale.
    Some(CLIENTS.1(run)? / cores.1(run).filter(|&cores| cores >= 0.1)?)
}

pub fn render(results: &Results) -> Result<String> {
    let mut html = tag("h2", "What the cell did");
    html += &by_run(
        results,
        &[OFFERED, DONE, P50, P99, KEEP_ALIVES, READS, SHARE, ELECTIONS, CATCH_UP],
        false,
    );
    html += &gaps(results);
    html += &tag("h2", "What it needed");
    let needs = [
        CLIENTS,
        SERVER_CORES,
        PROXY_CORES,
        SERVER_MEMORY,
        PROXY_MEMORY,
        SERVER_DISK,
        BUSIEST,
        PER_SERVER_CORE,
        PER_PROXY_CORE,
    ];
    html += &by_run(results, &needs, true);
    html += &tag(
        "p",
        "To size a cell, take the largest run that is like your use and in which nothing \
         saturated. Divide your clients by its clients per core, then double the result: the \
         survivors of a failure take over its load, and every client comes back at once. Clients \
         per core are given only where a tenth of a core was used. A run in which the generators \
         saturated shows their limit, not the cell's.",
    );
    if let Some(key) = results.swept.last().filter(|_| results.runs.len() > 1) {
        html += &tag("h2", &format!("The sweep over {key}"));
        html += &sweep(results, key)?;
    }
    Ok(html)
}

fn by_run(results: &Results, measures: &[Measure], saturation: bool) -> String {
    let mut heads = vec!["Run"];
    heads.extend(results.swept.iter().map(String::as_str));
    heads.extend(measures.iter().map(|measure| measure.0));
    heads.push("Saturated first");
    let row = |(index, run): (usize, &RunResult)| {
        let mut row = vec![(index + 1).to_string()];
        row.extend(run.values.iter().cloned());
        row.extend(measures.iter().map(|measure| number(measure.1(run))));
        let saturated = run.saturated.as_ref().map_or("nothing", |found| &found.resource);
        row.push(if saturation { saturated } else { NOTHING }.to_owned());
        row
    };
    table(&heads, results.runs.iter().enumerate().map(row))
}

fn gaps(results: &Results) -> String {
    let rows = results.runs.iter().enumerate().flat_map(|(index, run)| {
        run.write_gaps.iter().map(move |gaps| {
            let fault = format!("{} {}", spelling(gaps.kind), spelling(gaps.target));
            let mut row = vec![(index + 1).to_string(), fault, gaps.faults.to_string()];
            row.extend([gaps.median, gaps.shortest, gaps.longest].map(|gap| number(gap * 1e3)));
            row.extend([run.locks_lost, run.last_states_missed as u64].map(count));
            row
        })
    });
    let heads = [
        "Run",
        "Fault",
        "Times",
        "Median gap in writes, ms",
        "Shortest",
        "Longest",
        "Locks lost in the run",
        "Last states missed",
    ];
    table(&heads, rows)
}

/// The last key goes across, and each combination of the others is a line.
fn sweep(results: &Results, key: &str) -> Result<String> {
    let others = results.swept.len() - 1;
    let same_line = |a: &RunResult, b: &RunResult| a.values[..others] == b.values[..others];
    let groups: Vec<_> = results.runs.chunk_by(same_line).collect();
    let labels: Vec<_> = groups[0].iter().map(|run| run.values[others].as_str()).collect();
    let figure = |(title, measure): Measure| {
        let line = |runs: &&[RunResult]| {
            let pairs = results.swept.iter().zip(&runs[0].values[..others]);
            let name: Vec<_> = pairs.map(|(key, value)| format!("{key} = {value}")).collect();
            Line::new(&name.join(", "), runs.iter().map(measure))
        };
        plot(title, Across::Labels(key, &labels), groups.iter().map(line).collect(), true)
    };
    let measures = [
        KEEP_ALIVES,
        READS,
        DONE,
        P99,
        SHARE,
        SERVER_CORES,
        PROXY_CORES,
        SERVER_MEMORY,
        PROXY_MEMORY,
        BUSIEST,
        CATCH_UP,
    ];
    grid(measures.map(figure))
}

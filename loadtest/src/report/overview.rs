//! The part of a campaign's report that compares its runs, in tables and in plots of the sweep.

use anyhow::Result;

use super::{
    html::{grid, table, tag},
    numbers::{MIB, NOTHING, count, number},
    plot::{Line, Scale, XAxis, plot},
};
use crate::{
    campaign::spelling,
    results::{Results, RunResult},
};

/// Clients per core are not given for fewer cores than this. So little is mostly what an idle
/// process uses, and does not grow with the clients.
const MIN_CORES_TO_SCALE: f64 = 0.1;

/// A figure that runs are compared by, in a table or in a plot of the sweep.
#[derive(Clone, Copy)]
struct Column {
    title: &'static str,
    value: fn(&RunResult) -> Option<f64>,
}

impl Column {
    const fn new(title: &'static str, value: fn(&RunResult) -> Option<f64>) -> Self {
        Self { title, value }
    }
}

const OFFERED: Column = Column::new("Operations offered a second", |run| run.offered_per_second);
const DONE: Column = Column::new("Operations done a second", |run| {
    (run.operations > 0).then_some(run.done_per_second)
});
const P50: Column = Column::new("Median latency, ms", |run| run.latency.p50_ms);
const P99: Column = Column::new("99th percentile, ms", |run| run.latency.p99_ms);
const KEEP_ALIVES: Column = Column::new("Masters' KeepAlives a second", |run| {
    Some(run.masters.as_ref()?.keep_alives_per_second)
});
const READS: Column =
    Column::new("Masters' reads a second", |run| Some(run.masters.as_ref()?.reads_per_second));
const SHARE: Column = Column::new("Masters' KeepAlive share, %", |run| {
    Some(run.masters.as_ref()?.keep_alive_share? * 100.0)
});
const SERVER_CORES: Column =
    Column::new("Cores, all servers", |run| Some(run.masters.as_ref()?.cores));
const PROXY_CORES: Column =
    Column::new("Cores, all proxies", |run| Some(run.proxies.as_ref()?.cores));
const SERVER_MEMORY: Column =
    Column::new("Largest server, MiB", |run| Some(run.masters.as_ref()?.peak_memory_bytes / MIB));
const SERVER_DISK: Column = Column::new("Largest server's disk, MiB", |run| {
    Some(run.masters.as_ref()?.peak_disk_bytes / MIB)
});
const BUSIEST: Column = Column::new("Busiest server, µs of CPU an operation", |run| {
    run.busiest_server_cpu_us_per_operation
});
const CATCH_UP: Column = Column::new("Slowest restart, s", |run| {
    run.steps.iter().filter_map(|step| step.catch_up_seconds).reduce(f64::max)
});
const ELECTIONS: Column = Column::new("Elections before any step", |run| {
    run.elections.map(|elections| (elections.before_load + elections.under_load) as f64)
});
const PROXY_MEMORY: Column =
    Column::new("Largest proxy, MiB", |run| Some(run.proxies.as_ref()?.peak_memory_bytes / MIB));
const CLIENTS: Column = Column::new("Clients", |run| Some(run.settings.clients.count as f64));
const PER_SERVER_CORE: Column =
    Column::new("Clients per server core", |run| per_core(run, SERVER_CORES));
const PER_PROXY_CORE: Column =
    Column::new("Clients per proxy core", |run| per_core(run, PROXY_CORES));

fn per_core(run: &RunResult, cores: Column) -> Option<f64> {
    let cores = (cores.value)(run).filter(|&cores| cores >= MIN_CORES_TO_SCALE)?;
    Some(run.settings.clients.count as f64 / cores)
}

pub fn render(results: &Results) -> Result<String> {
    let mut html = tag("h2", "What the cell did");
    html += &by_run(
        results,
        &[OFFERED, DONE, P50, P99, KEEP_ALIVES, READS, SHARE, ELECTIONS, CATCH_UP],
        |_| NOTHING,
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
    html += &by_run(results, &needs, saturated_first);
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

fn saturated_first(run: &RunResult) -> &str {
    run.saturated.as_ref().map_or("nothing", |found| &found.resource)
}

/// Makes a table with a row for each run. `saturated` gives the last column, which is left out if
/// it is [`NOTHING`] for every run.
fn by_run(results: &Results, columns: &[Column], saturated: fn(&RunResult) -> &str) -> String {
    let mut heads = vec!["Run"];
    heads.extend(results.swept.iter().map(String::as_str));
    heads.extend(columns.iter().map(|column| column.title));
    heads.push("Saturated first");
    let row = |(index, run): (usize, &RunResult)| {
        let mut row = vec![(index + 1).to_string()];
        row.extend(run.values.iter().cloned());
        row.extend(columns.iter().map(|column| number((column.value)(run))));
        row.push(saturated(run).to_owned());
        row
    };
    table(&heads, results.runs.iter().enumerate().map(row))
}

/// Makes the table of the gaps in writes, which has rows only for runs with a probe and faults.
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

/// Plots each figure against `key`, which is the last swept key. Each combination of the other
/// keys' values gives one line.
fn sweep(results: &Results, key: &str) -> Result<String> {
    let others = results.swept.len() - 1;
    let same_line = |a: &RunResult, b: &RunResult| a.values[..others] == b.values[..others];
    let groups: Vec<_> = results.runs.chunk_by(same_line).collect();
    let labels: Vec<_> = groups[0].iter().map(|run| run.values[others].as_str()).collect();
    let figure = |Column { title, value }| {
        let line = |runs: &&[RunResult]| {
            let pairs = results.swept.iter().zip(&runs[0].values[..others]);
            let name: Vec<_> = pairs.map(|(key, value)| format!("{key} = {value}")).collect();
            Line::new(&name.join(", "), runs.iter().map(value))
        };
        plot(
            title,
            XAxis::Swept { key, labels: &labels },
            groups.iter().map(line).collect(),
            Scale::Auto,
        )
    };
    let columns = [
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
    Ok(grid(&columns.into_iter().map(figure).collect::<Result<Vec<_>>>()?))
}

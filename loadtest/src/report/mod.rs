//! `report.html`: one file, with no script and nothing to fetch.

pub mod comparison;
mod html;
mod overview;
mod plot;
mod run;

use anyhow::Result;
use html::{classed, count, details, tag};
pub use html::{number, spelling};

use crate::results::{MIB, Results};

/// Other programs that use more cores than this spoil the timings.
const NOISY_CORES: f64 = 0.2;

const DEBUG_NOTE: &str = "This is a debug build. Take figures only from a release build.";

pub fn render(results: &Results) -> Result<String> {
    let mut body = tag("h1", &results.name) + &tag("p", &results.description) + &verdict(results);
    body += &overview::render(results)?;
    body += &tag("h2", "Each run");
    for (index, run) in results.runs.iter().enumerate() {
        let open = results.runs.len() == 1 || run.violations > 0;
        body += &details(&results.title(index, &run.values), &run::render(run)?, open);
    }
    body += &(tag("h2", "The campaign") + &tag("pre", &results.campaign));
    body += &tag("p", &format!("Rimlock {}, on {} cores.", results.version, results.cores));
    Ok(page(&results.name, &body))
}

fn page(name: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         {}<style>{}</style></head>\n<body>\n{body}</body></html>\n",
        tag("title", &format!("{name}: Rimlock load test")),
        include_str!("style.css"),
    )
}

fn verdict(results: &Results) -> String {
    let runs = &results.runs;
    let sum =
        |of: fn(&crate::results::RunResult) -> usize| runs.iter().map(of).sum::<usize>() as u64;
    let (calls, faults) = (sum(|run| run.calls_checked), sum(|run| run.faults));
    let evidence = format!("{} calls were checked, under {} faults.", count(calls), count(faults));
    let mut html = match sum(|run| run.violations) {
        0 if calls == 0 => classed("good", "No process crashed. No history was kept or checked."),
        0 => classed("good", &format!("No promise was broken. {evidence}")),
        found => classed("bad", &format!("Violations: {found}. {evidence}")),
    };
    if runs.len() < results.planned_runs {
        let text = format!("Only {} of {} runs have finished.", runs.len(), results.planned_runs);
        html += &classed("note", &text);
    }
    if runs.iter().any(|run| run.failed() > run.operations / 2) {
        let text = "In some run most operations failed, so it shows little about the promises. \
                    Lower the rate, or leave more time between the faults.";
        html += &classed("note", text);
    }
    if results.debug_build {
        html += &classed("note", DEBUG_NOTE);
    }
    let foreign = runs.iter().filter_map(|run| run.foreign_cores).fold(0.0, f64::max);
    if foreign > NOISY_CORES {
        let text = format!(
            "Other programs used up to {foreign:.1} of this machine's {} cores, so the latencies \
             and top rates are worse than the cell's own.",
            results.cores
        );
        html += &classed("note", &text);
    }
    html
}

fn grid(plots: impl IntoIterator<Item = Result<String>>) -> Result<String> {
    Ok(format!("<div class=\"plots\">{}</div>\n", plots.into_iter().collect::<Result<String>>()?))
}

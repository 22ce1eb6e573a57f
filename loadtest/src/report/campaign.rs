//! The page about a load campaign: the verdict, an overview of the runs, and then each run.

use anyhow::Result;

use super::{
    html::{Tone, banner, debug_build_banner, details, page, tag},
    numbers::count,
    overview, run,
};
use crate::results::{Results, RunResult};

/// The report warns that the timings are spoilt if other programs used more cores than this.
const NOISY_CORES: f64 = 0.2;

pub fn html(results: &Results) -> Result<String> {
    let mut body = tag("h1", &results.name) + &tag("p", &results.description) + &verdict(results);
    body += &overview::render(results)?;
    body += &tag("h2", "Each run");
    for (index, run) in results.runs.iter().enumerate() {
        let is_open = results.runs.len() == 1 || run.violations + run.unmet() > 0;
        body += &details(&results.title(index, &run.values), &run::render(run)?, is_open);
    }
    body += &(tag("h2", "The campaign") + &tag("pre", &results.campaign));
    body += &tag("p", &format!("Rimlock {}, on {} cores.", results.version, results.cores));
    Ok(page(&results.name, &body))
}

/// Says whether any promise was broken, and warns of anything that weakens the results.
fn verdict(results: &Results) -> String {
    let runs = &results.runs;
    let sum = |of: fn(&RunResult) -> usize| runs.iter().map(of).sum::<usize>() as u64;
    let calls = sum(|run| run.calls_checked);
    let faults = sum(|run| run.faults);
    let evidence = format!("{} calls were checked, under {} faults.", count(calls), count(faults));
    let mut html = match sum(|run| run.violations) {
        0 if calls == 0 => {
            banner(Tone::Good, "No process crashed. No history was kept or checked.")
        }
        0 => banner(Tone::Good, &format!("No promise was broken. {evidence}")),
        found => banner(Tone::Bad, &format!("Violations: {found}. {evidence}")),
    };
    let unmet = sum(RunResult::unmet);
    if unmet > 0 {
        html += &banner(Tone::Bad, &format!("Expectations that were not met: {unmet}."));
    }
    if runs.len() < results.planned_runs {
        let text = format!("Only {} of {} runs have finished.", runs.len(), results.planned_runs);
        html += &banner(Tone::Note, &text);
    }
    if runs.iter().any(|run| run.failed() > run.operations / 2) {
        let text = "In some run most operations failed, so it shows little about the promises. \
                    Lower the rate, or leave more time between the faults.";
        html += &banner(Tone::Note, text);
    }
    if results.debug_build {
        html += &debug_build_banner();
    }
    let foreign = runs.iter().filter_map(|run| run.foreign_cores).fold(0.0, f64::max);
    if foreign > NOISY_CORES {
        let text = format!(
            "Other programs used up to {foreign:.1} of this machine's {} cores, so the latencies \
             and top rates are worse than the cell's own.",
            results.cores
        );
        html += &banner(Tone::Note, &text);
    }
    html
}

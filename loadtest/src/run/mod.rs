//! Runs a load campaign: each of its runs in turn, with a new cell for each.

mod generators;
mod once;
mod scratch;

use std::path::Path;

use anyhow::{Context, Result};

use crate::{
    campaign::Campaign,
    clock::Clock,
    coordinator,
    exit::Verdict,
    out_dir::OutDir,
    progress::{Progress, say, say_violations},
    report,
    results::Results,
};

/// The files in `out` are brought up to date after each run, so a campaign that is cut short keeps
/// the results of its finished runs.
pub async fn campaign(campaign: &Campaign, out: &Path) -> Result<Verdict> {
    let out = OutDir::prepare(out)?;
    coordinator::raise_file_limit();
    let interrupted = coordinator::catch_interrupts()?;
    let clock = Clock::start();
    let mut results = Results::new(campaign);
    for (index, run) in campaign.runs.iter().enumerate() {
        let title = results.title(index, &run.values);
        let progress = Progress::new(&title, &run.settings);
        let outcome = once::run(run, index, &out, clock, &progress, &interrupted).await;
        drop(progress);
        let (result, history) = outcome.context(title.clone())?;
        say(&format!("{title}: {}", report::summary(&result)));
        say_violations(&result.broken);
        results.runs.push(result);
        out.save_campaign(&results, &history)?;
    }
    out.say_report_path();
    let failures = results.runs.iter().map(|run| run.violations + run.unmet());
    Ok(Verdict::from_violations(failures.sum()))
}

//! Runs a campaign, and writes what came of it.

mod once;
mod scratch;

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::Path,
};

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::{
    campaign::Campaign,
    clock::Clock,
    history::Call,
    progress::{Progress, say, say_violations},
    report,
    results::Results,
};

pub const RESULTS: &str = "results.json";
pub const REPORT: &str = "report.html";
pub const PLOT: &str = "comparison.svg";
const HISTORY: &str = "history.jsonl";

/// Returns whether every promise was kept. The files are brought up to date after each run.
pub async fn campaign(campaign: &Campaign, out: &Path) -> Result<bool> {
    let (interrupted, clock) = (begin(out)?, Clock::start());
    let mut results = Results::new(campaign);
    for (index, run) in campaign.runs.iter().enumerate() {
        let title = results.title(index, &run.values);
        let progress = Progress::new(&title, &run.settings);
        let logs = out.join(format!("logs/run-{}", index + 1));
        let outcome = once::run(run, out, logs, clock, &progress, &interrupted).await;
        drop(progress);
        let (result, history) = outcome.context(title.clone())?;
        say(&format!("{title}: {}", result.summary()));
        say_violations(&result.broken);
        results.runs.push(result);
        save(&results, &history, out)
            .with_context(|| format!("cannot write to {}", out.display()))?;
    }
    say(&format!("report: {}", out.join(REPORT).display()));
    Ok(results.runs.iter().all(|run| run.violations == 0))
}

/// Makes `out` and this process ready, and returns what tells of an interruption.
pub fn begin(out: &Path) -> Result<CancellationToken> {
    prepare(out).with_context(|| format!("cannot write to {}", out.display()))?;
    // The children inherit it. Where it is refused, the present limit may well do.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    Ok(on_signal()?)
}

/// An earlier campaign's files must not pass for this one's.
fn prepare(out: &Path) -> io::Result<()> {
    fs::create_dir_all(out)?;
    for path in [RESULTS, REPORT, PLOT, HISTORY].map(|name| out.join(name)) {
        if path.exists() {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

fn save(results: &Results, history: &[Call], out: &Path) -> Result<()> {
    if !history.is_empty() {
        // Each run has paths of its own, so the histories can share a file.
        let file = File::options().create(true).append(true).open(out.join(HISTORY))?;
        let mut file = BufWriter::new(file);
        for call in history {
            serde_json::to_writer(&mut file, call)?;
            file.write_all(b"\n")?;
        }
        file.flush()?;
    }
    fs::write(out.join(RESULTS), serde_json::to_string_pretty(results)? + "\n")?;
    Ok(fs::write(out.join(REPORT), report::render(results)?)?)
}

/// The first signal asks for a tidy end. The second ends this process, and so its children.
fn on_signal() -> io::Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let interrupted = CancellationToken::new();
    let raise = interrupted.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if raise.is_cancelled() {
                std::process::exit(crate::FAILED.into());
            }
            raise.cancel();
        }
    });
    Ok(interrupted)
}

//! Load and fault campaigns for Rimlock.
//!
//! `run` is the coordinator. It runs this same program again for each server, proxy and process of
//! clients, and speaks to them over their standard streams.

mod campaign;
mod cell;
mod check;
mod child;
mod clock;
mod compare;
mod faults;
mod generator;
mod history;
mod journal;
mod layout;
mod measure;
mod progress;
mod report;
mod results;
mod run;
mod steps;
mod tls;

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Result;
use clap::Parser;

const BROKEN: u8 = 1;
const INVALID: u8 = 2;
const FAILED: u8 = 70;

/// Loads a Rimlock cell, injects faults, and checks that its promises were kept.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exits 0 if every promise was kept, 1 if one was broken, 2 on invalid input, and \
                  70 if the campaign could not be run to its end."
)]
enum Command {
    /// Runs a campaign, and writes results.json, report.html and any history.jsonl
    Run {
        /// The campaign, a TOML file
        campaign: PathBuf,
        /// The folder for the results, and meanwhile for the servers' data
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// A seed in place of the campaign's
        #[arg(long)]
        seed: Option<u64>,
    },
    /// Checks a recorded history again
    Check {
        /// A history.jsonl
        history: PathBuf,
    },
    #[command(hide = true)]
    Child { name: String },
    #[command(hide = true)]
    Exec { program: std::ffi::OsString, arguments: Vec<std::ffi::OsString> },
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run { campaign, out, seed } => run_campaign(&campaign, &out, seed),
        Command::Check { history } => check_history(&history),
        Command::Child { name: _ } => child::main().map(|()| true).map_err(|error| (FAILED, error)),
        Command::Exec { program, arguments } => child::become_program(program, arguments)
            .map(|()| true)
            .map_err(|error| (FAILED, error)),
    };
    ExitCode::from(match result {
        Ok(true) => 0,
        Ok(false) => BROKEN,
        Err((code, error)) => {
            let _ = writeln!(std::io::stderr(), "rimlock-loadtest: {error:#}");
            code
        }
    })
}

/// Whether every promise was kept, or an exit code and its cause.
type Verdict = Result<bool, (u8, anyhow::Error)>;

fn run_campaign(path: &Path, out: &Path, seed: Option<u64>) -> Verdict {
    let mut campaign = match campaign::read(path).map_err(|error| (INVALID, error))? {
        campaign::File::Load(campaign) => campaign,
        campaign::File::Comparison(comparison) => return run_comparison(&comparison, out, seed),
    };
    if let Some(seed) = seed {
        if campaign.swept.iter().any(|key| key == "seed") {
            return Err((INVALID, anyhow::anyhow!("--seed cannot replace a seed that is swept")));
        }
        campaign.runs.iter_mut().for_each(|run| run.settings.seed = seed);
    }
    let run = || tokio::runtime::Runtime::new()?.block_on(run::campaign(&campaign, out));
    run().map_err(|error| (FAILED, error))
}

fn run_comparison(comparison: &compare::Comparison, out: &Path, seed: Option<u64>) -> Verdict {
    let settings = &comparison.settings;
    if seed.is_some() {
        return Err((INVALID, anyhow::anyhow!("a comparison has no seed")));
    }
    if !cfg!(feature = "peers") && settings.systems.iter().any(|&it| it != compare::Name::Rimlock) {
        let advice = "build with `--features peers`, or set systems = [\"rimlock\"]";
        return Err((INVALID, anyhow::anyhow!("this build has no clients of the peers: {advice}")));
    }
    // On one thread, no call has to wake another.
    let mut runtime = match settings.threads {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    runtime.worker_threads(settings.threads).enable_all();
    let mut run = || runtime.build()?.block_on(compare::compare(comparison, out));
    run().map_err(|error| (FAILED, error))
}

fn check_history(path: &Path) -> Verdict {
    let history = history::read(path).map_err(|error| (INVALID, error))?;
    let violations = check::check(&history);
    progress::say_violations(&violations);
    progress::say(&format!("{} calls checked, {} violations", history.len(), violations.len()));
    Ok(violations.is_empty())
}

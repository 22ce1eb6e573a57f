//! Load and fault campaigns for Rimlock. `docs/load-testing.md` is the manual.
//!
//! The process that the user starts with `run` is the **coordinator**. It starts this same program
//! again as a child for each server, each proxy and each **generator** (a process of clients), and
//! talks to the children over their standard streams. It then injects faults or performs an
//! operator's steps, gathers the measurements, checks the history of calls, and writes the report.
//!
//! The modules form layers. A module uses only those in earlier rows, and those to its left.
//!
//! | Layer | Modules | Job |
//! |---|---|---|
//! | Basics | [`exit`], [`clock`], [`layout`], [`tls`] | Small types that the other layers share |
//! | Input | [`campaign`] | Reads and validates a campaign file, and plans its faults |
//! | Evidence | [`history`], [`check`], [`measure`] | Records and checks what happened |
//! | Output | [`results`], [`report`], [`progress`], [`out_dir`] | Presents the figures |
//! | Children | [`protocol`], [`generator`], [`child`] | Runs inside the child processes |
//! | Control | [`coordinator`], [`cell`] | Controls the children |
//! | Disruptions | [`greedy`], [`faults`], [`steps`], [`overload`] | Disturbs the cell under load |
//! | Drivers | [`run`], [`compare`] | Takes a load campaign or a comparison from start to end |

mod campaign;
mod cell;
mod check;
mod child;
mod clock;
mod compare;
mod coordinator;
mod exit;
mod faults;
mod generator;
mod greedy;
mod history;
mod layout;
mod measure;
mod out_dir;
mod overload;
mod progress;
mod protocol;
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

use anyhow::anyhow;
use campaign::{CampaignFile, Comparison, SystemName};
use clap::Parser;
use exit::{Failure, Verdict};
use tokio::runtime;

/// Loads a Rimlock cell, injects faults, and checks that its promises were kept.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exits 0 if every promise was kept and every expectation met, 1 if not, 2 on \
                  invalid input, and 70 if the campaign could not be run to its end."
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
        // The name is an argument only so that `ps` shows which child is which.
        Command::Child { name: _ } => {
            child::main().map(|()| Verdict::Passed).map_err(Failure::aborted)
        }
        Command::Exec { program, arguments } => {
            Err(Failure::aborted(child::exec(&program, &arguments)))
        }
    };
    ExitCode::from(match result {
        Ok(verdict) => verdict.code(),
        Err(Failure { code, cause }) => {
            let _ = writeln!(std::io::stderr(), "rimlock-loadtest: {cause:#}");
            code
        }
    })
}

fn run_campaign(path: &Path, out: &Path, seed: Option<u64>) -> Result<Verdict, Failure> {
    let campaign = match campaign::read(path, seed).map_err(Failure::invalid)? {
        CampaignFile::Load(campaign) => campaign,
        CampaignFile::Comparison(comparison) => return run_comparison(&comparison, out, seed),
    };
    let runtime = runtime::Runtime::new().map_err(Failure::aborted)?;
    runtime.block_on(run::campaign(&campaign, out)).map_err(Failure::aborted)
}

fn run_comparison(
    comparison: &Comparison,
    out: &Path,
    seed: Option<u64>,
) -> Result<Verdict, Failure> {
    let settings = &comparison.settings;
    if seed.is_some() {
        return Err(Failure::invalid(anyhow!("a comparison has no seed")));
    }
    let needs_peers = settings.systems.iter().any(|&system| system != SystemName::Rimlock);
    if needs_peers && !cfg!(feature = "peers") {
        let advice = "build with `--features peers`, or set systems = [\"rimlock\"]";
        return Err(Failure::invalid(anyhow!("this build has no clients of the peers: {advice}")));
    }
    // A current-thread runtime is the cheaper one, since no call has to wake another thread.
    let mut builder = match settings.threads {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    builder.worker_threads(settings.threads).enable_all();
    let runtime = builder.build().map_err(Failure::aborted)?;
    runtime.block_on(compare::compare(comparison, out)).map_err(Failure::aborted)
}

fn check_history(path: &Path) -> Result<Verdict, Failure> {
    let history = history::read(path).map_err(Failure::invalid)?;
    let violations = check::check(&history);
    progress::say_violations(&violations);
    progress::say(&format!("{} calls checked, {} violations", history.len(), violations.len()));
    Ok(Verdict::from_violations(violations.len()))
}

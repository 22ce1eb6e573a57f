//! Runs a comparison: the same rows of work against Rimlock and its peers.
//!
//! [`system`] has the traits that each system implements, and [`rows`] says what each row does with
//! them. [`turns`] takes one system through its rows, in turns with the other systems. The clients
//! run in this process, and no history is recorded.

mod bench;
mod delays;
#[cfg(feature = "peers")]
mod peers;
mod rates;
mod rimlock;
mod rows;
mod sessions;
mod system;
mod turns;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use turns::{Turns, run_all_rows};

use crate::{
    campaign::{Comparison, ComparisonSettings, SystemName},
    coordinator,
    exit::Verdict,
    out_dir::OutDir,
    progress::say,
    report,
    results::ComparisonResults,
};

/// The verdict says whether any process crashed. If a run fails, the other runs are still reported
/// before the error is returned.
pub async fn compare(comparison: &Comparison, out: &Path) -> Result<Verdict> {
    let out = OutDir::prepare(out)?;
    coordinator::raise_file_limit();
    let interrupted = coordinator::catch_interrupts()?;
    let settings = &comparison.settings;
    let turns = Turns::new(ComparisonResults::new(comparison));
    let error_of = async |name: SystemName| {
        let ended = interrupted.run_until_cancelled(run_system(name, settings, &turns, &out)).await;
        let error = ended.context("interrupted").flatten().err()?;
        Some(format!("{}: {error:#}", name.title()))
    };
    let names = SystemName::ALL.into_iter().filter(|name| settings.systems.contains(name));
    let errors = join_all(names.map(error_of)).await;

    let mut results = turns.into_inner();
    results.errors.extend(errors.into_iter().flatten());
    results.summarise();
    out.save_comparison(&results)?;
    say(&report::comparison::text(&results));
    out.say_report_path();
    ensure!(results.errors.is_empty(), "{}", results.errors.join("\n"));
    Ok(Verdict::from_violations(results.runs.iter().map(|run| run.violations).sum()))
}

async fn run_system(
    name: SystemName,
    settings: &ComparisonSettings,
    turns: &Turns,
    out: &OutDir,
) -> Result<()> {
    match name {
        SystemName::Rimlock => run_all_rows::<rimlock::Rimlock>(settings, turns, out).await,
        #[cfg(feature = "peers")]
        SystemName::ZooKeeper => run_all_rows::<peers::ZooKeeper>(settings, turns, out).await,
        #[cfg(feature = "peers")]
        SystemName::Etcd => run_all_rows::<peers::Etcd>(settings, turns, out).await,
        #[cfg(not(feature = "peers"))]
        _ => unreachable!("a build without `peers` refuses a comparison that names one"),
    }
}

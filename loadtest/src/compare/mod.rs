//! Runs the same work against Rimlock and its peers, which take turns.

mod bench;
mod delays;
#[cfg(feature = "peers")]
pub mod peers;
mod rates;
mod results;
mod rimlock;
mod sessions;
mod settings;
mod system;

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use bench::{Bench, Figure};
use futures_util::future::join_all;
use rates::{Work, rate};
use results::Measured;
pub use results::{Compared, Summary};
pub use settings::{Comparison, Name, Row, Settings};
use system::{Route, System};
use tempfile::TempDir;
use tokio::time::timeout;

use crate::{campaign::Span, progress::say, report, run};

/// What one run of a row may take beyond the time for which it measures.
const PATIENCE: Duration = Duration::from_secs(180);
/// They go through all that the JVM will run later.
const WARMING: [Row; 7] = [
    Row::Writes,
    Row::SharedWrites,
    Row::Reads,
    Row::ProxyReads,
    Row::LockCycles,
    Row::LockHandovers,
    Row::FanOut,
];

/// The results so far. Only the system that holds them does any work, and they go round after each
/// run, so a machine whose speed drifts favours none.
type Turns = tokio::sync::Mutex<Compared>;

/// Returns whether no process crashed.
pub async fn compare(comparison: &Comparison, out: &Path) -> Result<bool> {
    let interrupted = &run::begin(out)?;
    let (settings, turns) = (&comparison.settings, Turns::new(Compared::new(comparison)));
    let system = async |name: Name| {
        let all = async {
            match name {
                Name::Rimlock => all_rows::<rimlock::Rimlock>(settings, &turns, out).await,
                #[cfg(feature = "peers")]
                Name::ZooKeeper => all_rows::<peers::ZooKeeper>(settings, &turns, out).await,
                #[cfg(feature = "peers")]
                Name::Etcd => all_rows::<peers::Etcd>(settings, &turns, out).await,
                #[cfg(not(feature = "peers"))]
                _ => anyhow::bail!("this build lacks the feature `peers`"),
            }
        };
        let ended = interrupted.run_until_cancelled(all).await.context("interrupted").flatten();
        ended.err().map(|error| format!("{}: {error:#}", name.title()))
    };
    let names = Name::ALL.into_iter().filter(|name| settings.systems.contains(name));
    let errors = join_all(names.map(system)).await;
    let mut compared = turns.into_inner();
    compared.errors.extend(errors.into_iter().flatten());
    compared.summarise();
    save(&compared, out).with_context(|| format!("cannot write to {}", out.display()))?;
    say(&report::comparison::text(&compared));
    say(&format!("report: {}", out.join(run::REPORT).display()));
    ensure!(compared.errors.is_empty(), "{}", compared.errors.join("\n"));
    Ok(compared.runs.iter().all(|run| run.violations == 0))
}

fn save(compared: &Compared, out: &Path) -> Result<()> {
    fs::write(out.join(run::RESULTS), serde_json::to_string_pretty(compared)? + "\n")?;
    fs::write(out.join(run::PLOT), report::comparison::svg(compared))?;
    Ok(fs::write(out.join(run::REPORT), report::comparison::html(compared))?)
}

async fn start<S: System>(settings: &Settings, out: &Path) -> Result<(TempDir, Bench<S>)> {
    let data = tempfile::Builder::new().prefix("data-").tempdir_in(out)?;
    let logs = out.join("logs").join(report::spelling(S::NAME));
    fs::create_dir_all(&logs)?;
    let system = S::start(data.path(), &logs).await?;
    Ok((data, Bench::new(system, settings)))
}

async fn all_rows<S: System>(settings: &Settings, turns: &Turns, out: &Path) -> Result<()> {
    let wanted = |row: &Row| settings.rows.contains(row);
    // Processes that have been under load have memory to spare, and would not grow.
    for _ in (0..settings.runs).filter(|_| wanted(&Row::SessionMemory)) {
        let compared = &mut *turns.lock().await;
        let (_data, mut bench) = start::<S>(settings, out).await?;
        compared.versions.insert(S::NAME, bench.system.version().await?);
        record(&mut bench, Row::SessionMemory, compared).await?;
        bench.system.stop().await?;
    }
    let rows = Row::ALL.into_iter().filter(wanted).filter(|&row| row != Row::SessionMemory);
    let rows: Vec<_> = rows.collect();
    if rows.is_empty() {
        return Ok(());
    }

    let mut compared = turns.lock().await;
    let (_data, mut bench) = start::<S>(settings, out).await?;
    compared.versions.insert(S::NAME, bench.system.version().await?);
    if S::NAME == Name::ZooKeeper && !settings.jvm_warm_up.0.is_zero() {
        say(&format!("{}: warming up for {:?}", S::NAME.title(), settings.jvm_warm_up.0));
        let duration = Span(settings.jvm_warm_up.0 / WARMING.len() as u32);
        bench.settings = Settings { duration, warm_up: Span::default(), ..settings.clone() };
        for row in WARMING {
            measure_in_time(&mut bench, row).await.context("cannot warm up")?;
        }
        bench.settings = settings.clone();
    }
    drop(compared);
    for row in rows {
        for _ in 0..settings.runs {
            let compared = &mut *turns.lock().await;
            // An earlier row may have given this one's figures too.
            let done = compared.runs.iter().filter(|run| (run.system, run.row) == (S::NAME, row));
            if done.count() < settings.runs {
                record(&mut bench, row, compared).await?;
            }
        }
    }
    let _turn = turns.lock().await;
    bench.system.stop().await
}

/// A run that fails is noted, and the rest go on if the system can.
async fn record<S: System>(bench: &mut Bench<S>, row: Row, compared: &mut Compared) -> Result<()> {
    let label = |row| format!("{}, {}", S::NAME.title(), report::spelling(row));
    let measured = measure_in_time(bench, row).await;
    bench.settle().await;
    let violations = bench.system.crashes()?;
    let recover = measured.is_err() || violations > 0;
    match measured {
        Ok(figures) => {
            for (row, figure) in
                figures.into_iter().filter(|it| bench.settings.rows.contains(&it.0))
            {
                let faults = usize::from(row == Row::WriteGap);
                let run = Measured { system: S::NAME, row, figure, faults, violations };
                say(&format!("{}: {}", label(row), describe(&run)));
                compared.runs.push(run);
            }
        }
        Err(error) => {
            let error = format!("{}: {error:#}", label(row));
            say(&error);
            compared.errors.push(error);
        }
    }
    if recover {
        timeout(PATIENCE, bench.system.revive()).await.context("it did not recover")??;
    }
    Ok(())
}

fn describe(Measured { row, figure, violations, .. }: &Measured) -> String {
    let Figure { value, server_cores, generator_cores, failed, first_failure, .. } = figure;
    let mut text = format!(
        "{} {} (cores: servers {server_cores:.2}, generator {generator_cores:.2})",
        report::number(*value),
        row.unit()
    );
    text.extend(first_failure.iter().map(|first| format!("; {failed} calls failed: {first}")));
    text.extend((*violations > 0).then(|| format!("; {violations} processes crashed")));
    text
}

async fn measure_in_time<S: System>(bench: &mut Bench<S>, row: Row) -> Result<Vec<(Row, Figure)>> {
    let Settings { warm_up, duration, quiet, .. } = bench.settings;
    let patience = PATIENCE + warm_up.0 + duration.0 + quiet.0;
    let measured = timeout(patience, Box::pin(measure(bench, row))).await;
    measured.ok().with_context(|| format!("it did not end within {patience:?}"))?
}

/// Returns the figure of `row`, and of any later row that is the same work.
async fn measure<S: System>(bench: &mut Bench<S>, row: Row) -> Result<Vec<(Row, Figure)>> {
    let Settings { writers, callers, contenders, quiet, .. } = bench.settings;
    let [apart, together] = [false, true].map(|one_directory| Work::Write { one_directory });
    let [fresh, stale] = [false, true].map(|stale| Work::Read { stale });
    let figure = match row {
        Row::WriteLatency => delays::write_latency(bench).await?,
        Row::Writes => rate(bench, apart, Route::Direct, writers).await?,
        Row::WritesOneDirectory => rate(bench, together, Route::Direct, writers).await?,
        Row::SharedWrites => rate(bench, apart, Route::Shared, writers).await?,
        Row::SharedWritesOneDirectory => rate(bench, together, Route::Shared, writers).await?,
        Row::Reads => rate(bench, fresh, Route::Direct, callers).await?,
        Row::ProxyReads => rate(bench, stale, Route::Proxy, callers).await?,
        Row::CachedReads => rate(bench, stale, Route::Cached, callers).await?,
        Row::LockCycles => rate(bench, Work::LockCycle, Route::Direct, callers).await?,
        Row::LockHandovers => rate(bench, Work::Handover, Route::Direct, contenders).await?,
        Row::FanOut => delays::fan_out(bench).await?,
        Row::SessionCores => {
            let sessions::Quiet { cores, start, .. } = sessions::quiet(bench, quiet.0).await?;
            return Ok(vec![(row, cores), (Row::SessionStart, start)]);
        }
        Row::SessionMemory => sessions::quiet(bench, quiet.0).await?.memory,
        Row::SessionStart => sessions::quiet(bench, Duration::from_millis(100)).await?.start,
        Row::WriteGap => delays::write_gap(bench).await?,
    };
    let same = (row == Row::ProxyReads && S::NAME != Name::Rimlock).then_some(Row::CachedReads);
    Ok([row].into_iter().chain(same).map(|row| (row, figure.clone())).collect())
}

//! Takes one system through all its runs, in turns with the other systems.

use anyhow::{Context, Result};
use tempfile::TempDir;
use tokio::time::timeout;

use super::{
    bench::Bench,
    rows::{self, RUN_TIMEOUT},
    system::System,
};
use crate::{
    campaign::{ComparisonSettings, Row, SystemName, TimeSpan, spelling},
    out_dir::OutDir,
    progress::say,
    report,
    results::{ComparisonResults, Figure, RowRun},
};

/// These rows together exercise all the code that ZooKeeper's JVM will run later.
const JVM_WARM_UP_ROWS: [Row; 7] = [
    Row::Writes,
    Row::SharedWrites,
    Row::Reads,
    Row::ProxyReads,
    Row::LockCycles,
    Row::LockHandovers,
    Row::FanOut,
];

/// The results so far. A system works only while it holds this lock, and gives the lock up after
/// each run. The lock is fair, so the systems take turns, and a drift in the machine's speed
/// favours none.
pub type Turns = tokio::sync::Mutex<ComparisonResults>;

pub async fn run_all_rows<S: System>(
    settings: &ComparisonSettings,
    turns: &Turns,
    out: &OutDir,
) -> Result<()> {
    // A process that has been under load would reuse its freed memory, and would not grow. So each
    // run of this row has servers of its own.
    if settings.rows.contains(&Row::SessionMemory) {
        for _ in 0..settings.runs {
            let results = &mut *turns.lock().await;
            let (_data, mut bench) = start::<S>(settings, out).await?;
            results.versions.insert(S::NAME, bench.system.version().await?);
            run_row(&mut bench, Row::SessionMemory, results).await?;
            bench.system.stop().await?;
        }
    }
    let mut rows = Row::ALL.to_vec();
    rows.retain(|row| settings.rows.contains(row) && *row != Row::SessionMemory);
    if rows.is_empty() {
        return Ok(());
    }

    let mut results = turns.lock().await;
    let (_data, mut bench) = start::<S>(settings, out).await?;
    results.versions.insert(S::NAME, bench.system.version().await?);
    if S::NAME == SystemName::ZooKeeper && !settings.jvm_warm_up.0.is_zero() {
        warm_up_jvm(&mut bench, settings).await?;
    }
    drop(results);
    for row in rows {
        for _ in 0..settings.runs {
            let results = &mut *turns.lock().await;
            // The runs of an earlier row may have given this row's figures too.
            if results.runs_of(S::NAME, row).count() < settings.runs {
                run_row(&mut bench, row, results).await?;
            }
        }
    }
    let _turn = turns.lock().await;
    bench.system.stop().await
}

/// Starts the system. Its data is removed when the returned folder is dropped.
async fn start<S: System>(
    settings: &ComparisonSettings,
    out: &OutDir,
) -> Result<(TempDir, Bench<S>)> {
    let data = out.create_data_dir()?;
    let logs = out.create_log_dir(&spelling(S::NAME))?;
    let system = S::start(data.path(), &logs).await?;
    Ok((data, Bench::new(system, settings)))
}

async fn warm_up_jvm<S: System>(bench: &mut Bench<S>, settings: &ComparisonSettings) -> Result<()> {
    say(&format!("{}: warming up for {:?}", S::NAME.title(), settings.jvm_warm_up.0));
    let duration = TimeSpan(settings.jvm_warm_up.0 / JVM_WARM_UP_ROWS.len() as u32);
    bench.settings =
        ComparisonSettings { duration, warm_up: TimeSpan::default(), ..settings.clone() };
    for row in JVM_WARM_UP_ROWS {
        rows::measure(bench, row).await.context("cannot warm up")?;
    }
    bench.settings = settings.clone();
    Ok(())
}

/// Measures one run of `row`, and adds its figures or its error to `results`. Fails only if the
/// system cannot go on to further runs.
async fn run_row<S: System>(
    bench: &mut Bench<S>,
    row: Row,
    results: &mut ComparisonResults,
) -> Result<()> {
    let label = |row| format!("{}, {}", S::NAME.title(), spelling(row));
    let measured = rows::measure(bench, row).await;
    bench.wait_until_idle().await;
    let violations = bench.system.crashes()?;
    let needs_recovery = measured.is_err() || violations > 0;
    match measured {
        Ok(mut figures) => {
            figures.retain(|(row, _)| bench.settings.rows.contains(row));
            for (row, figure) in figures {
                let faults = usize::from(row == Row::WriteGap);
                let run = RowRun { system: S::NAME, row, figure, faults, violations };
                say(&format!("{}: {}", label(row), describe(&run)));
                results.runs.push(run);
            }
        }
        Err(error) => {
            let error = format!("{}: {error:#}", label(row));
            say(&error);
            results.errors.push(error);
        }
    }
    if needs_recovery {
        timeout(RUN_TIMEOUT, bench.system.ensure_running())
            .await
            .context("it did not recover")??;
    }
    Ok(())
}

fn describe(RowRun { row, figure, violations, .. }: &RowRun) -> String {
    let Figure { value, server_cores, generator_cores, failed, first_failure, .. } = figure;
    let mut text = format!(
        "{} {} (cores: servers {server_cores:.2}, generator {generator_cores:.2})",
        report::number(*value),
        row.unit()
    );
    if let Some(first) = first_failure {
        text += &format!("; {failed} calls failed: {first}");
    }
    if *violations > 0 {
        text += &format!("; {violations} processes crashed");
    }
    text
}

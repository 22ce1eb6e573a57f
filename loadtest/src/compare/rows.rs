//! Says what work each row of a comparison measures.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::timeout;

use super::{
    bench::{Bench, KeyLayout},
    delays,
    rates::{Work, rate},
    sessions,
    system::{Consistency, Route, System},
};
use crate::{
    campaign::{ComparisonSettings, Row, SystemName},
    results::Figure,
};

/// The time that one run of a row may take beyond the time for which it measures.
pub const RUN_TIMEOUT: Duration = Duration::from_secs(180);
/// How long the sessions are kept when only the time to establish them is measured.
const BRIEF_QUIET: Duration = Duration::from_millis(100);

/// Performs one run of `row`. Returns its figure, and that of any later row which is the same work.
pub async fn measure<S: System>(bench: &mut Bench<S>, row: Row) -> Result<Vec<(Row, Figure)>> {
    let ComparisonSettings { warm_up, duration, quiet, .. } = bench.settings;
    let limit = RUN_TIMEOUT + warm_up.0 + duration.0 + quiet.0;
    let measured = timeout(limit, Box::pin(perform(bench, row))).await;
    measured.ok().with_context(|| format!("it did not end within {limit:?}"))?
}

async fn perform<S: System>(bench: &mut Bench<S>, row: Row) -> Result<Vec<(Row, Figure)>> {
    let ComparisonSettings { writers, callers, contenders, quiet, .. } = bench.settings;
    let apart = Work::Write(KeyLayout::DirectoryEach);
    let together = Work::Write(KeyLayout::OneDirectory);
    let fresh = Work::Read(Consistency::Linearizable);
    let stale = Work::Read(Consistency::StaleAllowed);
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
        Row::SessionStart => sessions::quiet(bench, BRIEF_QUIET).await?.start,
        Row::WriteGap => delays::write_gap(bench).await?,
    };
    // A peer has neither a proxy nor a client's cache, so its stale reads stand for both rows.
    if row == Row::ProxyReads && S::NAME != SystemName::Rimlock {
        return Ok(vec![(row, figure.clone()), (Row::CachedReads, figure)]);
    }
    Ok(vec![(row, figure)])
}

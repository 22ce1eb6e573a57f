//! The rows that measure a delay, in which one caller makes one change after another.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures_util::StreamExt;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{
    bench::{Bench, close},
    system::{Client, Route, SERVERS, System},
};
use crate::results::{Figure, Spread};

/// In `fan-out`, this pause lets the watchers' acknowledgements through before the next change.
const BETWEEN_CHANGES: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_millis(5);
/// `write-gap` ends once this many writes have succeeded after the kill, which shows that the
/// system has recovered for good.
const WRITES_AFTER: u64 = 50;

/// Calls `once` again and again, through the warm-up and the duration. The figure is the median of
/// the times that it returns after the warm-up, in milliseconds.
async fn median<S: System>(
    bench: &Bench<S>,
    mut once: impl AsyncFnMut() -> Result<Duration>,
) -> Result<Figure> {
    let warm_up_end = Instant::now() + bench.settings.warm_up.0;
    while Instant::now() < warm_up_end {
        once().await?;
    }
    let start = bench.reading();
    let mut times = Vec::new();
    while times.is_empty() || start.at.elapsed() < bench.settings.duration.0 {
        times.push(once().await?.as_secs_f64() * 1e3);
    }
    let value = Spread::of(&times).expect("the loop times at least one call").median;
    Ok(Figure { value, operations: times.len() as u64, ..bench.reading().cores_since(&start) })
}

async fn connect_to_leader<S: System>(bench: &Bench<S>, key: &str) -> Result<S::Client> {
    bench.system.connect(Route::Direct, bench.system.leader(key).await?).await
}

pub async fn write_latency<S: System>(bench: &mut Bench<S>) -> Result<Figure> {
    let key = bench.create_key().await?;
    let client = connect_to_leader(bench, &key).await?;
    let write = async || {
        let started = Instant::now();
        client.write(&key, &bench.value).await.map(|()| started.elapsed())
    };
    let figure = median(bench, write).await;
    client.close().await;
    figure
}

/// Times each write from its start until the last watcher has been told of it.
pub async fn fan_out<S: System>(bench: &mut Bench<S>) -> Result<Figure> {
    let key = bench.create_key().await?;
    let count = bench.settings.watchers;
    let watch = async |client: S::Client| Ok((client.watch(&key).await?, client));
    let (watches, clients): (Vec<_>, Vec<_>) =
        bench.connect(Route::Proxy, count, &key, watch).await?.into_iter().unzip();
    // The watchers count their events together, and the last to get each change reports the time.
    let events = Arc::new(AtomicUsize::new(0));
    let (report, mut reports) = mpsc::channel(1);
    let mut tasks = JoinSet::new();
    for mut watch in watches {
        let events = events.clone();
        let report = report.clone();
        tasks.spawn(async move {
            while let Some(change) = watch.next().await {
                if change.is_err() || (events.fetch_add(1, Relaxed) + 1).is_multiple_of(count) {
                    let _ = report.send(change.map(|()| Instant::now())).await;
                }
            }
        });
    }
    let client = connect_to_leader(bench, &key).await?;
    let mut value = bench.value.clone();
    let change = async || {
        sleep(BETWEEN_CHANGES).await;
        value.rotate_left(1);
        let started = Instant::now();
        client.write(&key, &value).await?;
        let last = reports.recv().await.context("the watchers have gone")??;
        last.checked_duration_since(started).context("a watcher heard of one change twice")
    };
    let figure = median(bench, change).await;
    tasks.shutdown().await;
    close(clients.into_iter().chain([client])).await;
    figure
}

/// Kills the leader, and measures the longest time between two acknowledged writes of one caller.
pub async fn write_gap<S: System>(bench: &mut Bench<S>) -> Result<Figure> {
    let key = bench.create_key().await?;
    let leader = bench.system.leader(&key).await?;
    let survivor = (leader + 1) % SERVERS;
    let mut client = bench.system.connect(Route::Direct, survivor).await?;
    let warm_up_end = Instant::now() + bench.settings.warm_up.0;
    let mut last_write = loop {
        client.write(&key, &bench.value).await?;
        let now = Instant::now();
        if now >= warm_up_end {
            break now;
        }
    };

    bench.system.kill(leader).await?;
    let start = bench.reading();
    let mut gap = Duration::ZERO;
    let mut failed_attempts = 0;
    let limit = S::ATTEMPT_TIMEOUT.unwrap_or(Duration::MAX);
    for _ in 0..WRITES_AFTER {
        while !matches!(timeout(limit, client.write(&key, &bench.value)).await, Ok(Ok(()))) {
            failed_attempts += 1;
            sleep(RETRY_PAUSE).await;
            let connect = bench.system.connect(Route::Direct, survivor);
            if let Ok(Ok(fresh)) = timeout(limit, connect).await {
                client = fresh;
            }
        }
        let now = Instant::now();
        gap = gap.max(now - last_write);
        last_write = now;
    }
    let figure = bench.reading().cores_since(&start);
    let value = gap.as_secs_f64() * 1e3;
    client.close().await;
    bench.system.ensure_running().await?;
    Ok(Figure { value, operations: WRITES_AFTER + failed_attempts, ..figure })
}

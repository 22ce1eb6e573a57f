//! The rows that time one change after another.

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
    bench::{Bench, Figure, close},
    system::{Client, Route, SERVERS, System},
};
use crate::results::Spread;

/// Lets the watchers' acknowledgements through before the next change.
const BETWEEN_CHANGES: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_millis(5);
/// After a kill, so many writes show that they are back for good.
const WRITES_AFTER: u64 = 50;

/// The median of what `once` returns, in milliseconds.
async fn median<S: System>(
    bench: &Bench<S>,
    mut once: impl AsyncFnMut() -> Result<Duration>,
) -> Result<Figure> {
    let warm = Instant::now() + bench.settings.warm_up.0;
    while Instant::now() < warm {
        once().await?;
    }
    let (start, mut times) = (bench.read(), Vec::new());
    while times.is_empty() || start.at.elapsed() < bench.settings.duration.0 {
        times.push(once().await?.as_secs_f64() * 1e3);
    }
    let value = Spread::of(&times).context("nothing was timed")?.median;
    Ok(Figure { value, operations: times.len() as u64, ..bench.read().since(&start) })
}

async fn writer<S: System>(bench: &Bench<S>, key: &str) -> Result<S::Client> {
    bench.system.connect(Route::Direct, bench.system.leader(key).await?).await
}

pub async fn write_latency<S: System>(bench: &mut Bench<S>) -> Result<Figure> {
    let key = bench.key().await?;
    let client = writer(bench, &key).await?;
    let write = async || {
        let started = Instant::now();
        client.write(&key, &bench.value).await.map(|()| started.elapsed())
    };
    let figure = median(bench, write).await;
    client.close().await;
    figure
}

/// From a write's start until the last watcher has heard of it.
pub async fn fan_out<S: System>(bench: &mut Bench<S>) -> Result<Figure> {
    let (key, count) = (bench.key().await?, bench.settings.watchers);
    let watch = async |client: S::Client| Ok((client.watch(&key).await?, client));
    let (watches, clients): (Vec<_>, Vec<_>) =
        bench.connect((Route::Proxy, count, &key), watch).await?.into_iter().unzip();
    let (heard, (tell, mut told)) = (Arc::new(AtomicUsize::new(0)), mpsc::channel(1));
    let mut tasks = JoinSet::new();
    for mut watch in watches {
        let (heard, tell) = (heard.clone(), tell.clone());
        tasks.spawn(async move {
            while let Some(change) = watch.next().await {
                if change.is_err() || (heard.fetch_add(1, Relaxed) + 1).is_multiple_of(count) {
                    let _ = tell.send(change.map(|()| Instant::now())).await;
                }
            }
        });
    }
    let client = writer(bench, &key).await?;
    let mut value = bench.value.clone();
    let change = async || {
        sleep(BETWEEN_CHANGES).await;
        value.rotate_left(1);
        let started = Instant::now();
        client.write(&key, &value).await?;
        let last = told.recv().await.context("the watchers have gone")??;
        last.checked_duration_since(started).context("a watcher heard of one change twice")
    };
    let figure = median(bench, change).await;
    tasks.shutdown().await;
    close(clients.into_iter().chain([client])).await;
    figure
}

/// The longest time between two acknowledged writes of one caller, from the kill on.
pub async fn write_gap<S: System>(bench: &mut Bench<S>) -> Result<Figure> {
    let key = bench.key().await?;
    let leader = bench.system.leader(&key).await?;
    let survivor = (leader + 1) % SERVERS;
    let mut client = bench.system.connect(Route::Direct, survivor).await?;
    let (warm, mut last) = (Instant::now() + bench.settings.warm_up.0, None);
    while last.is_none_or(|last| last < warm) {
        client.write(&key, &bench.value).await?;
        last = Some(Instant::now());
    }

    let (mut last, mut gap) = (last.unwrap_or(warm), Duration::ZERO);
    bench.system.kill(leader).await?;
    let (start, mut attempts) = (bench.read(), 0);
    let patience = S::ATTEMPT.unwrap_or(Duration::MAX);
    for _ in 0..WRITES_AFTER {
        while !matches!(timeout(patience, client.write(&key, &bench.value)).await, Ok(Ok(()))) {
            attempts += 1;
            sleep(RETRY_PAUSE).await;
            let connect = bench.system.connect(Route::Direct, survivor);
            if let Ok(Ok(fresh)) = timeout(patience, connect).await {
                client = fresh;
            }
        }
        gap = gap.max(std::mem::replace(&mut last, Instant::now()).elapsed());
    }
    let (figure, value) = (bench.read().since(&start), gap.as_secs_f64() * 1e3);
    client.close().await;
    bench.system.revive().await?;
    Ok(Figure { value, operations: WRITES_AFTER + attempts, ..figure })
}

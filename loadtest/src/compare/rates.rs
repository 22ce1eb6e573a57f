//! The rows in which callers never pause.
//!
//! The generator shares its cores with the servers, so a call costs it only a counter and a flag:
//! no clock, no lock and no allocation.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use tokio::{task::JoinSet, time::sleep};

use super::{
    bench::{Bench, Figure, close},
    system::{Client, Route, SERVERS, System},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Write {
        one_directory: bool,
    },
    Read {
        stale: bool,
    },
    LockCycle,
    /// All callers want one lock, and only a grant to another than the last holder counts.
    Handover,
}

#[derive(Default)]
struct Shared {
    value: Vec<u8>,
    stop: AtomicBool,
    holder: AtomicUsize,
    failed: AtomicU64,
    first_failure: OnceLock<String>,
}

/// On a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Counter(AtomicU64);

pub async fn rate<S: System>(
    bench: &mut Bench<S>,
    work: Work,
    route: Route,
    callers: usize,
) -> Result<Figure> {
    let key_count = if work == Work::Handover { 1 } else { callers };
    let keys = bench.keys(key_count, work == Work::Write { one_directory: true }).await?;
    let sessions = if route == Route::Shared { SERVERS } else { callers };
    let clients = bench.connect((route, sessions, &keys[0]), async |client| Ok(client)).await?;
    let shared = Arc::new(Shared { value: bench.value.clone(), ..Shared::default() });
    let counters: Vec<Arc<Counter>> = (0..callers).map(|_| Arc::default()).collect();
    let mut tasks = JoinSet::new();
    for (number, counter) in counters.iter().enumerate() {
        let (client, key) = (clients[number % sessions].clone(), keys[number % key_count].clone());
        tasks.spawn(call(work, number, client, key, shared.clone(), counter.clone()));
    }

    let done = || counters.iter().map(|counter| counter.0.load(Relaxed)).sum::<u64>();
    sleep(bench.settings.warm_up.0).await;
    let (start, before) = (bench.read(), done());
    sleep(bench.settings.duration.0).await;
    let (end, operations) = (bench.read(), done() - before);
    shared.stop.store(true, Relaxed);
    let used = tasks.join_all().await;
    close(if route == Route::Shared { clients } else { used }).await;

    let (failed, first_failure) =
        (shared.failed.load(Relaxed), shared.first_failure.get().cloned());
    if let (0, Some(failure)) = (operations, &first_failure) {
        bail!("every call failed: {failure}");
    }
    let value = operations as f64 / end.seconds_since(&start);
    Ok(Figure { value, operations, failed, first_failure, ..end.since(&start) })
}

async fn call<C: Client>(
    work: Work,
    number: usize,
    mut client: C,
    key: String,
    shared: Arc<Shared>,
    counter: Arc<Counter>,
) -> C {
    let mut done = 0;
    while !shared.stop.load(Relaxed) {
        let mut counts = true;
        let result = match work {
            Work::Write { .. } => client.write(&key, &shared.value).await,
            Work::Read { stale } => client.read(&key, stale).await.and_then(|bytes| {
                ensure!(bytes == shared.value.len(), "a read gave {bytes} bytes");
                Ok(())
            }),
            Work::LockCycle => client.lock_cycle(&key, || {}).await,
            Work::Handover => {
                let holding = || counts = shared.holder.swap(number, Relaxed) != number;
                client.lock_cycle(&key, holding).await
            }
        };
        if let Err(error) = result {
            shared.failed.fetch_add(1, Relaxed);
            shared.first_failure.get_or_init(|| format!("{error:#}"));
            sleep(Duration::from_millis(10)).await;
            continue;
        }
        done += u64::from(counts);
        counter.0.store(done, Relaxed);
        // A cache hit never waits. This yields once in many calls.
        tokio::task::coop::consume_budget().await;
    }
    client
}

//! The rows that measure a rate, in which each caller makes its next call as soon as it is
//! answered.
//!
//! The generator shares its cores with the servers, so the bookkeeping of a call is kept to one
//! counter and one flag. It reads no clock, takes no lock and allocates nothing.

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
    bench::{Bench, KeyLayout, close},
    system::{Client, Consistency, Route, SERVERS, System},
};
use crate::results::Figure;

/// The pause after a failed call.
const RETRY_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Write(KeyLayout),
    Read(Consistency),
    /// Each caller takes and releases a lock of its own.
    LockCycle,
    /// All callers contend for one lock. A grant counts only if the previous holder was another
    /// caller.
    Handover,
}

/// The state that all the callers of a run share.
#[derive(Default)]
struct Shared {
    value: Vec<u8>,
    stop: AtomicBool,
    /// In [`Work::Handover`], the number of the caller that held the lock last.
    holder: AtomicUsize,
    failed: AtomicU64,
    first_failure: OnceLock<String>,
}

/// One caller's count of successful calls. It has a cache line to itself, so that callers on
/// different threads do not slow each other.
#[derive(Default)]
#[repr(align(64))]
struct Counter(AtomicU64);

/// Measures how many calls a second succeed, over all the callers.
pub async fn rate<S: System>(
    bench: &mut Bench<S>,
    work: Work,
    route: Route,
    callers: usize,
) -> Result<Figure> {
    let key_count = if work == Work::Handover { 1 } else { callers };
    let layout = match work {
        Work::Write(layout) => layout,
        _ => KeyLayout::DirectoryEach,
    };
    let keys = bench.create_keys(key_count, layout).await?;
    let sessions = if route == Route::Shared { SERVERS } else { callers };
    let clients = bench.connect(route, sessions, &keys[0], async |client| Ok(client)).await?;
    let shared = Arc::new(Shared { value: bench.value.clone(), ..Shared::default() });
    let counters: Vec<Arc<Counter>> = (0..callers).map(|_| Arc::default()).collect();
    let mut tasks = JoinSet::new();
    for (number, counter) in counters.iter().enumerate() {
        let client = clients[number % sessions].clone();
        let key = keys[number % key_count].clone();
        tasks.spawn(keep_calling(work, number, client, key, shared.clone(), counter.clone()));
    }

    let done = || counters.iter().map(|counter| counter.0.load(Relaxed)).sum::<u64>();
    sleep(bench.settings.warm_up.0).await;
    let start = bench.reading();
    let done_before = done();
    sleep(bench.settings.duration.0).await;
    let end = bench.reading();
    let operations = done() - done_before;
    shared.stop.store(true, Relaxed);
    let used = tasks.join_all().await;
    // A caller's clone may have gained state that closing needs, such as an etcd lease. But shared
    // sessions are closed through the originals, so that each is closed only once.
    close(if route == Route::Shared { clients } else { used }).await;

    let failed = shared.failed.load(Relaxed);
    let first_failure = shared.first_failure.get().cloned();
    if operations == 0
        && let Some(failure) = &first_failure
    {
        bail!("every call failed: {failure}");
    }
    let value = operations as f64 / end.seconds_since(&start);
    Ok(Figure { value, operations, failed, first_failure, ..end.cores_since(&start) })
}

/// Makes calls until the run is stopped, and returns the client for closing.
async fn keep_calling<C: Client>(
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
            Work::Write(_) => client.write(&key, &shared.value).await,
            Work::Read(consistency) => client.read(&key, consistency).await.and_then(|bytes| {
                ensure!(bytes == shared.value.len(), "a read gave {bytes} bytes");
                Ok(())
            }),
            Work::LockCycle => client.lock_cycle(&key, || {}).await,
            Work::Handover => {
                let while_held = || counts = shared.holder.swap(number, Relaxed) != number;
                client.lock_cycle(&key, while_held).await
            }
        };
        if let Err(error) = result {
            shared.failed.fetch_add(1, Relaxed);
            shared.first_failure.get_or_init(|| format!("{error:#}"));
            sleep(RETRY_PAUSE).await;
            continue;
        }
        done += u64::from(counts);
        counter.0.store(done, Relaxed);
        // A cache hit never waits, so this caller could starve the others. Using up Tokio's budget
        // makes it yield, but only once in many calls.
        tokio::task::coop::consume_budget().await;
    }
    client
}

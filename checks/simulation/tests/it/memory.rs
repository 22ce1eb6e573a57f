//! Memory levels off. A whole cell runs on the test's thread, so its heap can be measured.

use futures_util::future::join_all;

use crate::support::*;

/// An unoptimised build would take minutes over the full number.
const MANY: usize = if cfg!(debug_assertions) { 2_000 } else { 100_000 };
/// Room for tables that have grown a step. A leak of each event or watch would be far more.
const ALLOWANCE: u64 = 256 * 1024;

/// The most heap that masters, proxies and clients had at once.
fn peak<F>(script: impl FnOnce(std::sync::Arc<Cell>) -> F + Send + 'static) -> u64
where
    F: Future<Output = ()> + Send + 'static,
{
    // A proxy would cache the names that watchers read, up to a bound of its own.
    let mut plan = Plan::new(0);
    plan.proxy.cache_bytes = 0;
    allocation_counter::measure(|| Cell::run(plan, script).unwrap()).bytes_max
}

#[test]
fn a_hundred_watchers_that_stop_reading_cost_no_more_however_many_writes_they_miss() {
    for way in [DIRECT, PROXIED] {
        // The simulation keeps every write, so the measure is a run whose writes nobody watches.
        let [unwatched, watched] = [1, 0].map(|watched| {
            peak(async move |cell| {
                let (writer, files) = writer(&cell).await;
                let mut watchers = Vec::new();
                for number in 0..100 {
                    let user = User::new(&cell, &format!("c{number}"), way).await;
                    watchers.push((user.watch(&files[watched]).await.unwrap(), user));
                }
                // Some have stopped reading their watch, and the others their sockets.
                for (_, user) in &watchers[5..] {
                    user.process.pause();
                }
                for _ in 0..MANY / 100 {
                    let written = join_all((0..100).map(|_| writer.put(&files[0], ""))).await;
                    assert!(written.iter().all(Result::is_ok));
                }
            })
        });
        assert!(watched < unwatched + 2 * ALLOWANCE, "{watched} against {unwatched}");
    }
}

#[test]
fn watches_that_are_opened_and_dropped_cost_no_more_however_many_there_were() {
    for way in [DIRECT, PROXIED] {
        let [few, many] = [MANY, 3 * MANY].map(|count| {
            peak(async move |cell| {
                let watcher = User::new(&cell, "c", way).await;
                for round in 0..count / 100 {
                    let names: Vec<_> = (0..100).map(|n| format!("/{round:05}-{n:02}")).collect();
                    let watches = join_all(names.iter().map(|name| watcher.watch(name))).await;
                    assert!(watches.iter().all(Result::is_ok));
                }
            })
        });
        assert!(many < few + ALLOWANCE, "{many} against {few}");
    }
}

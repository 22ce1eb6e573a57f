//! Partitions that are slow or busy, and have not stalled.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use rimlock_client::Status;
use rimlock_proto::limits::MAX_FILE_BYTES;

use crate::support::*;

/// Promise 7, for a holder whose connection closes: a lease and the lock-delay.
const PASSES_WITHIN: Duration = secs(17);
/// The expiry and the end of the lock-delay each wait for the entry under way, and for their own.
const COMMITS_TO_PASS: u32 = 4;
const SLOW: Duration = ms(1500);
/// Time for a few messages, and too short for a tick.
const AT_ONCE: Duration = ms(30);

/// How long a waiter has to wait once the holder has died, with `load` running from before that.
async fn time_to_pass(cell: &Cell, way: &str, load: impl Future) -> Duration {
    let path = format!("{}/lock", directory(cell, 0, 0));
    let holder = User::new(cell, "holder", way).await;
    let waiter = User::new(cell, "waiter", way).await;
    let lock = holder.lock(&path).await.unwrap();
    let passing = async {
        cell.sleep(secs(8)).await;
        let mut waiting = pin!(waiter.lock(&path));
        // The holder dies just after a renewal, which is the worst case.
        run_until(&mut waiting, async {
            while lock.safe_for() > LEASE / 2 {
                cell.sleep(ms(50)).await;
            }
            while lock.safe_for() <= LEASE / 2 {
                lock.changed().await;
            }
        })
        .await;
        holder.process.kill(Crash::Closed);
        let (lock, took) = timed(cell, waiting).await;
        assert_eq!(lock.unwrap().status(), Status::Safe);
        took
    };
    let load = async {
        load.await;
        std::future::pending::<()>().await;
    };
    run_until(load, passing).await
}

#[test]
fn a_dead_holders_lock_passes_in_time_under_400_writers_of_the_largest_file() {
    for way in [DIRECT, PROXIED] {
        once(async move |cell| {
            let (writer, [file, _]) = writer(&cell).await;
            let contents = Bytes::from(vec![0; MAX_FILE_BYTES]);
            let commit = ms(400);
            let write = async |number| {
                cell.logs()[0].set_sync_time(commit);
                loop {
                    writer.put(&format!("{file}{number}"), &contents).await.unwrap();
                }
            };
            let took = time_to_pass(&cell, way, join_all((0..400).map(write))).await;
            assert!(took < PASSES_WITHIN + COMMITS_TO_PASS * commit + MOMENT, "{took:?}");
            assert!(cell.history().node(&format!("{file}100")).is_some(), "the writers starved");
        });
    }
}

#[test]
fn a_dead_holders_lock_passes_in_time_when_every_commit_is_slow() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let load = async {
            cell.logs()[0].set_sync_time(SLOW);
            while writer.put(&file, "busy").await.is_ok() {}
        };
        let took = time_to_pass(&cell, way, load).await;
        assert!(took < PASSES_WITHIN + COMMITS_TO_PASS * SLOW + MOMENT, "{took:?}");
    });
}

#[test]
fn a_dead_holders_lock_passes_in_time_when_every_confirmation_is_slow() {
    script(async |cell| {
        let round = ms(600);
        let load = async { cell.logs()[0].set_confirmation_time(round) };
        let took = time_to_pass(&cell, DIRECT, load).await;
        assert!(took < PASSES_WITHIN + round + MOMENT, "{took:?}");
    });
}

#[test]
fn a_read_of_an_unwritten_file_does_not_wait_for_slow_disks() {
    both_ways(async |cell, way| {
        let (writer, [busy, _]) = writer(&cell).await;
        let sibling = format!("{busy}2");
        let elsewhere = file(&cell, 0, 1);
        for path in [&sibling, &elsewhere] {
            writer.put(path, "quiet").await.unwrap();
        }
        let reader = User::new(&cell, "reader", way).await;
        reader.cache(&cell, &file(&cell, 0, 2)).await;
        cell.logs()[0].set_sync_time(SLOW);
        writer.put(&busy, "slow").await.unwrap();

        let reads = async {
            // Each is the reader's first in its directory, so the roster does not let it cache yet.
            for path in [&sibling, &elsewhere] {
                for client in [reader.client.clone(), reader.uncached()] {
                    let (found, took) = timed(&cell, client.get(path)).await;
                    assert!(found.is_ok() && took < AT_ONCE, "{path} took {took:?}");
                }
            }
            // A new client has no lease yet, and does not wait for the entry that would give it
            // one.
            let newcomer = User::new(&cell, "newcomer", way).await;
            let took = timed(&cell, newcomer.text(&sibling)).await.1;
            assert!(took < ms(100) + AT_ONCE, "{took:?}");
            cell.sleep(2 * SLOW + MOMENT).await;
            reader.cache(&cell, &elsewhere).await;
        };
        run_until(async { while writer.put(&busy, "busy").await.is_ok() {} }, reads).await;
    });
}

#[test]
fn renewals_do_not_wait_for_disks_that_are_slower_than_the_lease() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let holder = User::with(&cell, "holder", way, |builder| builder.lease(secs(2))).await;
        let lock = holder.take(&format!("{file}.lock")).await;
        let raw = Raw::check_in(&cell, "raw").await;
        cell.logs()[0].set_sync_time(secs(3));
        let renewals = async {
            for _ in 0..60 {
                let (reply, took) = timed(&cell, raw.renew()).await;
                assert!(reply.unwrap().grants[0].lease_ms > 0 && took < AT_ONCE, "{took:?}");
                still_waits(&cell, ms(700), lock.lost()).await;
            }
        };
        run_until(async { while writer.put(&file, "busy").await.is_ok() {} }, renewals).await;
    });
}

#[test]
fn a_short_lease_outlives_a_fail_over_on_disks_that_are_slower_than_it() {
    both_ways(async |cell, way| {
        let holder = User::with(&cell, "holder", way, |builder| builder.lease(secs(2))).await;
        let lock = holder.take(&file(&cell, 0, 0)).await;
        cell.logs()[0].set_sync_time(ms(2200));
        fail_over(&cell, 0).await;
        assert_kept(&cell, &lock).await;
    });
}

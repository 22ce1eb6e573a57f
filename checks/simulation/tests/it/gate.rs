//! The gate, where a change waits for the cachers of its node.

use std::pin::pin;

use futures_util::{future::join_all, join};
use rimlock_client::{Mode, OpenOptions};
use rimlock_proto::v1::notice::What;

use crate::support::*;

#[test]
fn a_node_that_a_proxys_check_in_names_is_invalidated_before_the_write_that_waited() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", "p0").await;
        reader.cache(&cell, &file).await;
        let check_in = cell.network().intercept(|m| m.caller == "p0" && m.checks_in());
        let invalidation = cell
            .network()
            .intercept(|m| m.caller == "c" && matches!(m.notices()[..], [What::Invalidate(_)]));
        fail_over(&cell, 0).await;
        let mut write = pin!(writer.put(&file, "new"));
        still_waits(&cell, MOMENT, &mut write).await;
        assert_eq!((check_in.count(), invalidation.count()), (1, 0));
        check_in.release();
        still_waits(&cell, MOMENT, &mut write).await;
        assert_eq!(invalidation.count(), 1);
        invalidation.release();
        cell.within(MOMENT, write).await.unwrap().unwrap();
        assert_eq!(reader.text(&file).await, "new");
    });
}

#[test]
fn a_check_in_of_several_pages_counts_at_its_last_and_flushes_nothing() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", "p0").await;
        let names: Vec<_> = (0..1100).map(|number| format!("{file}{number:04}")).collect();
        join_all(names.iter().map(|name| reader.exists(name))).await;
        let first = names[0].clone();
        let last_page = cell.network().intercept(move |m| {
            matches!(m.request, Request::KeepAlive(call) if call.holding.iter().any(|key| key.path == first))
        });
        let pages = record(&cell, |m| {
            matches!(m.request, Request::KeepAlive(call) if call.more_holding && m.answer.is_some())
                .then_some(())
        });
        fail_over(&cell, 0).await;
        let mut write = pin!(writer.put(&names[0], "new"));
        still_waits(&cell, MOMENT, &mut write).await;
        assert_eq!((pages.lock().len(), last_page.count()), (2, 1));
        last_page.release();
        cell.within(MOMENT, write).await.unwrap().unwrap();
        assert!(reader.exists(&names[0]).await.unwrap());
        for name in [&names[1], &names[600], &names[1099]] {
            assert_eq!(timed(&cell, reader.exists(name)).await, (Ok(false), secs(0)));
            writer.put(name, "new").await.unwrap();
            assert!(reader.exists(name).await.unwrap());
        }
    });
}

#[test]
fn two_sessions_that_close_one_ephemeral_together_wait_for_its_cachers() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let reader = User::new(&cell, "c", way).await;
        let one = User::new(&cell, "a", way).await;
        let other = User::new(&cell, "b", way).await;
        let one = one.open(&path, ephemeral()).await.unwrap();
        let other = other.open(&path, ephemeral()).await.unwrap();
        reader.cache(&cell, &path).await;
        reader.process.pause();
        let mut closes = pin!(async { join!(one.close(), other.close()) });
        still_waits(&cell, secs(3), &mut closes).await;
        assert!(cell.history().node(&path).is_some());
        reader.process.resume();
        assert_eq!(closes.await, (Ok(()), Ok(())));
        assert_eq!(reader.exists(&path).await, Ok(false));
    });
}

#[test]
fn an_acquire_that_finds_the_lock_free_after_all_waits_for_its_cachers() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let reader = User::new(&cell, "c", way).await;
        let holder = User::new(&cell, "a", way).await;
        let rival = User::new(&cell, "b", way).await;
        let lock = holder.take(&path).await;
        let handle = rival.open(&path, OpenOptions::new()).await.unwrap();
        let request = cell.network().intercept(|m| m.asks("Acquire"));
        let mut acquire = pin!(handle.acquire(Mode::Exclusive));
        run_until(&mut acquire, request.wait_for_message()).await;
        lock.release().await.unwrap();
        reader.cache(&cell, &path).await;
        reader.process.pause();
        request.release();
        // The lock has been changing, so the reader has only a short term.
        still_waits(&cell, ms(800), &mut acquire).await;
        reader.process.resume();
        let lock = acquire.await.unwrap();
        assert_eq!(reader.check_sequencer(lock.sequencer()).await, Ok(true));
    });
}

#[test]
fn a_flood_of_reads_is_held_briefly_for_a_commit_and_not_for_a_silent_cacher() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let raw = Raw::check_in(&cell, "raw").await;
        assert!(raw.read(&file).await.cache_from > 0);
        let mut write = pin!(writer.put(&file, "new"));
        still_waits(&cell, MOMENT, &mut write).await;
        let flood = async || {
            let reads = join_all((0..200).map(|_| timed(&cell, raw.read(&file)))).await;
            assert!(reads.iter().all(|(reply, took)| reply.contents == "old"
                && reply.cache_from == 0
                && *took < ms(160)));
            reads.iter().filter(|(_, took)| *took < ms(50)).count()
        };
        assert_eq!(run_until(&mut write, flood()).await, 200);

        // Once its cacher has acknowledged, the write waits only for the log.
        cell.log_of(&file).stall(true);
        run_until(&mut write, raw.acknowledge()).await;
        assert_eq!(run_until(&mut write, flood()).await, 32);
        cell.log_of(&file).stall(false);
        write.await.unwrap();
    });
}

#[test]
fn a_silent_cacher_delays_only_changes_to_what_it_had_cached() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", way).await;
        let sibling = format!("{file}2");
        let neighbour = User::new(&cell, "d", way).await;
        reader.cache(&cell, &file).await;
        reader.process.kill(Crash::Silent);
        let others = async {
            loop {
                neighbour.cache(&cell, &sibling).await;
                assert!(timed(&cell, writer.put(&sibling, "x")).await.1 < ms(50));
                cell.sleep(secs(1)).await;
            }
        };
        let took = run_until(others, timed(&cell, writer.put(&file, "new"))).await.1;
        assert!((LEASE - secs(1)..LEASE + MOMENT).contains(&took), "{took:?}");
    });
}

#[test]
fn after_a_fail_over_a_silent_cacher_delays_its_directories_or_past_64_the_partition() {
    for directories in [64, 65] {
        script(async move |cell| {
            let (writer, [cached, _]) = writer(&cell).await;
            let reader = User::new(&cell, "c", DIRECT).await;
            let sibling = format!("{cached}2");
            let elsewhere = file(&cell, 0, 100);
            writer.put(&elsewhere, "old").await.unwrap();
            for nth in 0..directories {
                reader.cache(&cell, &file(&cell, 0, nth)).await;
            }
            reader.process.kill(Crash::Silent);
            fail_over(&cell, 0).await;
            let write = async |path| timed(&cell, writer.put(path, "new")).await.1;
            let (near, far) = join!(write(&sibling), write(&elsewhere));
            assert!((LEASE - secs(1)..LEASE + MOMENT).contains(&near), "{near:?}");
            assert_eq!(far < MOMENT, directories == 64, "{far:?}");
        });
    }
}

#[test]
fn a_proxy_that_stops_halfway_through_its_check_in_has_not_finished_it() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", "p0").await;
        let names: Vec<_> = (0..600).map(|number| format!("{file}{number:04}")).collect();
        join_all(names.iter().map(|name| reader.exists(name))).await;
        let last_page = cell.network().intercept(|m| {
            matches!(m.request, Request::KeepAlive(call) if !call.holding.is_empty() && !call.more_holding)
        });
        fail_over(&cell, 0).await;
        last_page.wait_for_message().await;
        cell.network().cut_both_ways("c", "*");
        cell.drain_proxy(0).await;
        writer.put(&names[0], "new").await.unwrap();
        still_waits(&cell, MOMENT, reader.exists(&names[0])).await;
    });
}

#[test]
fn a_change_that_is_held_back_for_callers_who_never_return_does_not_wait_for_a_tick() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        for _ in 0..20 {
            let burst = join_all((0..32).map(|_| writer.put(&file, "burst"))).await;
            assert!(burst.iter().all(Result::is_ok));
            let (written, took) = timed(&cell, writer.put(&file, "last")).await;
            assert!(written.is_ok() && took < ms(25), "{took:?}");
        }
    });
}

//! Races that could leave a stale entry in a cache.

use std::pin::pin;

use rimlock_client::Status;
use rimlock_simulation::NetworkConditions;

use crate::support::*;

#[test]
fn a_reply_is_not_cacheable_until_its_roster_entry_has_committed() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", DIRECT).await;
        reader.cache(&cell, "/").await;
        reader.cache(&cell, &crate::support::file(&cell, 0, 1)).await;
        let replies = record(&cell, |m| m.answers("GetContentsAndStat").then(|| m.is_cacheable()));
        cell.logs()[0].stall(true);
        assert_eq!(reader.text(&file).await, "old");
        assert_eq!(*replies.lock(), [false]);

        cell.network().cut_both_ways("c", "*");
        fail_over(&cell, 0).await;
        cell.logs()[0].stall(false);
        assert!(timed(&cell, writer.put(&file, "new")).await.1 < secs(1), "nobody knew to wait");
        still_waits(&cell, secs(1), reader.get(&file)).await;
    });
}

#[test]
fn a_reply_that_the_invalidation_for_a_later_write_overtook_is_not_stored() {
    for (way, hop) in [(DIRECT, "c"), (PROXIED, "c"), (PROXIED, "p0")] {
        for writes in [false, true] {
            script(async move |cell| {
                let (writer, [file, _]) = writer(&cell).await;
                let user = User::new(&cell, "c", way).await;
                if writes {
                    user.cache(&cell, &file).await;
                }
                let reply = cell.network().intercept(move |m| m.caller == hop && m.is_cacheable());
                let mut call = pin!(async {
                    match writes {
                        true => user.put(&file, "mine").await.map(drop).unwrap(),
                        false => assert_eq!(user.text(&file).await, "old"),
                    }
                });
                run_until(&mut call, reply.wait_for_message()).await;
                run_until(&mut call, writer.put(&file, "new")).await.unwrap();
                reply.release();
                call.await;
                assert_eq!(user.text(&file).await, "new");
            });
        }
    }
}

#[test]
fn a_reply_that_was_stuck_while_udp_renewed_the_lease_is_not_served() {
    for way in [DIRECT, "p0"] {
        script(async move |cell| {
            cell.network()
                .set_conditions(NetworkConditions { udp: true, ..cell.network().conditions() });
            let (writer, [file, _]) = writer(&cell).await;
            let holder = User::new(&cell, "c", way).await;
            let lock = holder.take(&format!("{file}.lock")).await;
            let reply = cell.network().intercept(|m| m.caller == "c" && m.is_cacheable());
            let _keep_alives = cell
                .network()
                .intercept(|m| m.caller == "c" && matches!(m.request, Request::KeepAlive(_)));
            cell.sleep(secs(7)).await;
            let mut read = pin!(holder.text(&file));
            run_until(&mut read, reply.wait_for_message()).await;
            let _reads = cell.network().intercept(|m| m.caller == "c");
            writer.put(&file, "new").await.unwrap();
            reply.release();
            if let Some(text) = cell.within(MOMENT, read).await {
                assert_eq!(text, "old", "it began before the write");
            }
            still_waits(&cell, secs(20), holder.get(&file)).await;
            assert_eq!((lock.status(), is_held(&cell, &lock)), (Status::Safe, true));
        });
    }
}

#[test]
fn a_client_that_was_paused_through_a_write_does_not_read_the_old_value() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", way).await;
        reader.cache(&cell, &file).await;
        reader.process.pause();
        let took = timed(&cell, writer.put(&file, "new")).await.1;
        assert!((LEASE - secs(1)..LEASE + MOMENT).contains(&took), "{took:?}");
        // None of the reader's tasks has run since the write.
        reader.process.resume();
        assert_eq!(reader.text(&file).await, "new");
    });
}

#[test]
fn a_proxy_that_was_paused_through_a_write_does_not_serve_the_old_value() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", "p0").await;
        reader.cache(&cell, &file).await;
        cell.proxy(0).pause();
        let took = timed(&cell, writer.put(&file, "new")).await.1;
        assert!((LEASE..PROXY_LEASE + MOMENT).contains(&took), "{took:?}");
        let _notices = cell.network().intercept(|m| m.caller == "p0" && m.answers("KeepAlive"));
        let mut read = pin!(reader.text(&file));
        still_waits(&cell, secs(1), &mut read).await;
        cell.proxy(0).resume();
        assert_eq!(read.await, "new");
    });
}

#[test]
fn permission_to_cache_a_write_does_not_pass_to_the_proxy_that_retries_it() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", PROXIED).await;
        let slow = User::new(&cell, "slow", DIRECT).await;
        user.cache(&cell, &file).await;
        slow.cache(&cell, &file).await;
        slow.process.pause();
        let mut write = pin!(user.put(&file, "mine"));
        still_waits(&cell, MOMENT, &mut write).await;
        let retries = record(&cell, |m| (m.caller == "p1" && m.asks("SetContents")).then_some(()));
        cell.network().cut_both_ways("c", "p0");
        still_waits(&cell, secs(8), &mut write).await;
        assert!(retries.lock().len() >= 2, "the second names a tenure");
        slow.process.resume();
        write.await.unwrap();
        writer.put(&file, "new").await.unwrap();
        assert_eq!(user.text(&file).await, "new");
    });
}

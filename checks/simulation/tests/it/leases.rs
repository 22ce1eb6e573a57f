//! The granting and renewal of leases.

use std::pin::pin;

use futures_util::future::join_all;
use rimlock_client::Status;
use rimlock_proto::time::from_ms;

use crate::support::*;

#[test]
fn a_master_that_slept_through_its_replacement_grants_no_lease() {
    script(async |cell| {
        let raw = Raw::check_in(&cell, "raw").await;
        let log = &cell.logs()[0];
        // A round of confirmation is under way, so the renewal waits for the next. The majority
        // confirms that next round, but the master has not heard yet.
        log.hold_confirmations(true);
        cell.sleep(MOMENT).await;
        let sent = cell.now();
        let mut renewal = pin!(raw.renew());
        still_waits(&cell, ms(10), &mut renewal).await;
        log.hold_confirmations(false);
        cell.sleep(ms(1) / 10).await;
        log.hold_confirmations(true);
        still_waits(&cell, ms(10), &mut renewal).await;

        cell.server(0).pause();
        log.hold_confirmations(false);
        for peer in ["s1", "s2"] {
            cell.network().cut_both_ways("s0", peer);
            cell.network().cut_both_ways("raw", peer);
        }
        let ended = cell.committed(|history| history.joins().find_map(|join| join.ended)).await;
        cell.server(0).resume();
        let grant = renewal.await.unwrap().grants[0];
        assert!(sent + from_ms(grant.lease_ms) * 98 / 100 < ended, "it outlasts the session");
        still_waits(&cell, 2 * LEASE, raw.renew()).await;
    });
}

#[test]
fn a_carrier_that_renews_but_never_acknowledges_delays_a_write_by_the_lease_that_stood() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let raw = Raw::check_in(&cell, "raw").await;
        assert!(raw.read(&file).await.cache_from > 0);
        let renewing = async {
            loop {
                cell.sleep(secs(1)).await;
                let reply = raw.renew().await.unwrap();
                assert_eq!((reply.grants.len(), reply.notices.len()), (1, 1));
            }
        };
        let (written, took) = run_until(renewing, timed(&cell, writer.put(&file, "new"))).await;
        written.unwrap();
        assert!((LEASE - MOMENT..LEASE + MOMENT).contains(&took), "{took:?}");
    });
}

#[test]
fn a_client_that_only_hits_its_cache_for_over_a_minute_still_sees_the_next_write() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::new(&cell, "c", way).await;
        reader.cache(&cell, &file).await;
        for _ in 0..80 {
            cell.sleep(secs(1)).await;
            assert_eq!(timed(&cell, reader.text(&file)).await, ("old".into(), secs(0)));
        }
        writer.put(&file, "new").await.unwrap();
        assert_eq!(reader.text(&file).await, "new");
    });
}

#[test]
fn nobody_expires_while_check_ins_wait_for_a_new_masters_stalled_disk() {
    both_ways(async |cell, way| {
        let holder = User::new(&cell, "c", way).await;
        let log = &cell.logs()[0];
        let lock = holder.take(&file(&cell, 0, 0)).await;
        let check_ins = cell.network().intercept(|message| message.checks_in());
        let before = log.committed();
        fail_over(&cell, 0).await;
        assert!(log.committed() > before && check_ins.count() > 0);
        log.stall(true);
        check_ins.release();
        cell.sleep(2 * LEASE).await;
        assert_eq!(lock.status(), Status::Jeopardy);
        log.stall(false);
        assert_kept(&cell, &lock).await;
    });
}

#[test]
fn the_default_lease_stretches_under_load_and_shrinks_back() {
    let mut plan = Plan::new(0);
    plan.master.max_renewals = 1;
    let script = async |cell: std::sync::Arc<Cell>| {
        let path = file(&cell, 0, 0);
        let plain = User::new(&cell, "plain", DIRECT).await;
        let asking = User::with(&cell, "asking", DIRECT, |builder| builder.lease(LEASE)).await;
        let locks = [plain.take(&path).await, asking.take(&format!("{path}2")).await];
        assert_eq!(locks[0].lease(), LEASE);
        let mut watchers = Vec::new();
        for number in 0..20 {
            let user = User::new(&cell, &format!("c{number}"), DIRECT).await;
            watchers.push((user.watch(&path).await.unwrap(), user));
        }
        cell.sleep(secs(60)).await;
        let renewals = record(&cell, |m| {
            (m.callee == "s0" && m.caller.starts_with('c') && m.answers("KeepAlive")).then_some(())
        });
        cell.sleep(secs(100)).await;
        assert!(renewals.lock().len() <= 100, "{} renewals in 100 s", renewals.lock().len());
        assert!(locks[0].lease() > secs(30), "{:?}", locks[0].lease());
        assert_eq!(locks[1].lease(), LEASE);

        // A successor must honour the stretched lease.
        plain.process.pause();
        fail_over(&cell, 0).await;
        cell.sleep(locks[0].safe_for() - secs(1)).await;
        assert!(is_held(&cell, &locks[0]));
        plain.process.resume();

        join_all(watchers.iter().map(|(_, user)| user.close())).await;
        assert_kept(&cell, &locks[0]).await;
        assert_eq!(locks[0].lease(), LEASE);
    };
    Cell::run(plan, script).unwrap();
}

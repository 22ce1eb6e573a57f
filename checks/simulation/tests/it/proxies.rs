//! Proxies that crash, stall or drain, and the sessions that move between them.

use std::pin::pin;

use futures_util::join;
use rimlock_client::{SessionEvent, Status};

use crate::support::*;

fn cut_from_servers(cell: &Cell, name: &str) {
    for server in ["s0", "s1", "s2"] {
        cell.network().cut_both_ways(name, server);
    }
}

#[test]
fn holders_behind_a_proxy_that_rejoins_too_late_hear_expired_and_never_safe() {
    script(async |cell| {
        let path = file(&cell, 0, 0);
        let holder = User::new(&cell, "c", "p0").await;
        let lock = holder.take(&path).await;
        let mut events = holder.session_events();
        cut_from_servers(&cell, "p0");
        assert_eq!(status_when_it_passes(&cell, &lock).await, Status::Jeopardy);
        assert_eq!(events.next().await, Some(SessionEvent::Jeopardy));
        for server in ["s0", "s1", "s2"] {
            cell.network().heal_both_ways("p0", server);
        }
        assert_eq!(cell.within(LEASE, lock.regained()).await, Some(false));
        assert_eq!(events.next().await, Some(SessionEvent::Expired));
    });
}

#[test]
fn a_move_that_lands_after_the_client_has_gone_back_costs_it_nothing() {
    script(async |cell| {
        let holder = User::new(&cell, "c", PROXIED).await;
        let lock = holder.take(&file(&cell, 0, 0)).await;
        let to_b = cell.network().intercept(|m| m.caller == "p1" && m.asks("Attach"));
        let back = cell.network().intercept(|m| m.caller == "p0" && m.answers("Attach"));
        let refusals = record(&cell, |m| {
            m.answer?.as_ref().err().filter(|_| m.answers("Attach")).map(|f| f.code())
        });
        let silence = cell.network().intercept(|m| m.caller == "c" && m.callee == "p0");
        to_b.wait_for_message().await;
        silence.stop_catching();
        cell.network().cut("c", "p1");
        back.wait_for_message().await;
        back.release();
        to_b.release();
        assert_kept(&cell, &lock).await;
        assert!(refusals.lock().contains(&Code::CheckIn), "{:?}", refusals.lock());
    });
}

#[test]
fn writers_and_waiters_wait_out_a_client_that_missed_its_proxys_notice_to_move() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let holder = User::new(&cell, "c", PROXIED).await;
        let lock = holder.take(&format!("{file}.lock")).await;
        holder.cache(&cell, &file).await;
        cell.network().cut_both_ways("c", "*");
        cell.drain_proxy(0).await;
        let write = async {
            let took = timed(&cell, writer.put(&file, "new")).await.1;
            assert!((secs(10)..LEASE).contains(&took), "{took:?}");
            still_waits(&cell, MOMENT, holder.get(&file)).await;
        };
        assert_eq!(join!(status_when_it_passes(&cell, &lock), write).0, Status::Jeopardy);
    });
}

#[test]
fn a_client_that_is_slow_to_move_from_a_stopped_proxy_keeps_its_lock_and_delays_nobody() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let holder = User::new(&cell, "c", PROXIED).await;
        let lock = holder.take(&format!("{file}.lock")).await;
        holder.cache(&cell, &file).await;
        let moving = cell.network().intercept(|m| m.callee == "p1");
        cell.drain_proxy(0).await;
        assert!(timed(&cell, writer.put(&file, "new")).await.1 < MOMENT);
        cell.sleep(secs(10)).await;
        assert!(moving.count() > 0);
        moving.release();
        assert_kept(&cell, &lock).await;
    });
}

#[test]
fn a_session_that_moves_during_an_outage_outlives_its_old_proxys_report() {
    script(async |cell| {
        let (_writer, [path, _]) = writer(&cell).await;
        let holder = User::new(&cell, "c", PROXIED).await;
        let log = &cell.logs()[0];
        let lock = holder.take(&path).await;
        let moving = cell.network().intercept(|m| m.caller == "p1" && m.asks("Attach"));
        let report = cell.network().intercept(|m| m.caller == "p0" && m.asks("EndSession"));
        let answers = record(&cell, |m| m.answers("EndSession").then_some(()));
        cell.network().cut_both_ways("c", "p0");
        report.wait_for_message().await;
        report.stop_catching();
        log.ban_elections(true);
        for peer in ["s1", "s2"] {
            cell.network().cut_both_ways("s0", peer);
        }
        cell.sleep(secs(30)).await;
        for peer in ["s1", "s2"] {
            cell.network().heal_both_ways("s0", peer);
        }
        log.elect(0);
        cell.sleep(secs(2)).await;
        report.release();
        cell.sleep(secs(2)).await;
        assert!(moving.count() > 0 && answers.lock().len() == 1);
        moving.release();
        assert_kept(&cell, &lock).await;
    });
}

#[test]
fn keep_alives_do_not_spin_for_a_silent_client_or_a_partition_without_a_master() {
    for silent_client in [true, false] {
        script(async move |cell| {
            let (writer, [file, elsewhere]) = writer(&cell).await;
            let user = User::new(&cell, "c", "p0").await;
            let other = User::new(&cell, "d", "p0").await;
            other.put(&format!("{elsewhere}-other"), "joined").await.unwrap();
            user.cache(&cell, &elsewhere).await;
            if silent_client {
                user.process.pause();
            } else {
                cell.logs()[1].ban_elections(true);
                cell.kill_server(1, Crash::Closed);
            }
            let calls = record(&cell, |m| m.asks("KeepAlive").then(|| m.caller.to_owned()));
            let mut blocked = pin!(writer.put(&elsewhere, "new"));
            still_waits(&cell, secs(5), &mut blocked).await;
            other.cache(&cell, &file).await;
            assert!(timed(&cell, writer.put(&file, "new")).await.1 < ms(50));
            cell.sleep(secs(25)).await;
            for (caller, most) in [("d", 60), ("p0", 150)] {
                let made = calls.lock().iter().filter(|name| *name == caller).count();
                assert!(made < most, "{caller} made {made} calls in 30 s");
            }
        });
    }
}

#[test]
fn clients_of_a_proxy_that_is_cut_off_move_or_are_in_jeopardy_within_a_lease() {
    script(async |cell| {
        let path = file(&cell, 0, 0);
        let stuck = User::new(&cell, "a", "p0").await;
        let mobile = User::new(&cell, "b", PROXIED).await;
        let lost = stuck.take(&path).await;
        let kept = mobile.take(&format!("{path}2")).await;
        let mut watch = mobile.watch(&path).await.unwrap();
        cut_from_servers(&cell, "p0");
        let released = async {
            cell.within(PROXY_LEASE, lost.lost()).await.unwrap();
            while watch.next().await.unwrap().kind != rimlock_client::EventKind::LockReleased {}
        };
        run_until(kept.lost(), released).await;
        assert_kept(&cell, &kept).await;
    });
}

#[test]
fn a_client_behind_a_load_balancer_keeps_its_lock_when_its_proxy_stalls() {
    script(async |cell| {
        let callees = record(&cell, |m| (m.caller == "c").then(|| m.callee == "p1"));
        let holder = User::new(&cell, "c", "lb").await;
        let lock = holder.take(&file(&cell, 0, 0)).await;
        let first = usize::from(callees.lock()[0]);
        cell.proxy(first).pause();
        cell.network().balance("lb", vec![format!("p{}", 1 - first)]);
        run_until(lock.lost(), assert_kept(&cell, &lock)).await;
    });
}

#[test]
fn connecting_again_does_not_wait_on_the_same_dead_connection() {
    script(async |cell| {
        cell.network().balance("lb", vec!["p0".into()]);
        cell.kill_proxy(0, Crash::Silent);
        let builder = cell.client(&cell.start_process("c"), "lb");
        assert!(matches!(builder.clone().connect().await, Err(Error::Unavailable(_))));
        cell.network().balance("lb", vec!["p1".into()]);
        builder.connect().await.unwrap();
    });
}

#[test]
fn a_session_that_closes_while_it_is_being_attached_is_not_left_behind() {
    script(async |cell| {
        let (_writer, [file, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", "p0").await;
        let attach = cell.network().intercept(|m| m.asks("Attach"));
        let session = user.session_id().unwrap();
        run_until(user.put(&file, "new"), attach.wait_for_message()).await;
        cell.sleep(MOMENT).await;
        user.close().await;
        attach.release();
        assert!(cell.within(LEASE + secs(1), session_end(&cell, &session)).await.is_some());
    });
}

#[test]
fn a_dead_proxys_clients_come_spread_out_and_stay_while_they_are_being_attached() {
    script(async |cell| {
        let (_writer, [file, _]) = writer(&cell).await;
        let mut holders = Vec::new();
        for number in 0..100 {
            let user = User::new(&cell, &format!("c{number}"), PROXIED).await;
            holders.push((user.take(&format!("{file}{number}")).await, user));
        }
        cell.sleep(LEASE).await;
        let clock = cell.clone();
        let check_ins = record(&cell, move |m| {
            (m.caller.starts_with('c') && m.checks_in()).then(|| clock.now())
        });
        let mut attached = 0;
        let every_other = cell.network().intercept(move |m| {
            attached += usize::from(m.answers("Attach"));
            m.answers("Attach") && attached % 2 == 0
        });
        cell.kill_proxy(0, Crash::Closed);
        cell.sleep(ms(2500)).await;
        every_other.stop_catching();
        every_other.release();
        cell.sleep(2 * LEASE).await;
        assert!(holders.iter().all(|(lock, _)| lock.status() == Status::Safe));
        let check_ins = check_ins.lock();
        assert_eq!(check_ins.len(), 100);
        assert!(check_ins[99] - check_ins[0] > ms(7), "{check_ins:?}");
    });
}

fn expiries(cell: &Cell, proxy: usize) -> f64 {
    cell.proxy_metric(proxy, "rimlock_sessions_expired_total").unwrap()
}

#[test]
fn a_proxy_counts_the_sessions_that_expire_and_not_those_that_move() {
    for (is_paused, outage) in [(true, secs(10)), (true, secs(40)), (false, secs(40))] {
        script(async move |cell| {
            let (_writer, files) = writer(&cell).await;
            let holder = User::new(&cell, "a", PROXIED).await;
            let reader = User::new(&cell, "b", PROXIED).await;
            let locks = [holder.take(&files[0]).await, holder.take(&files[1]).await];
            let _watch = reader.watch(&files[0]).await.unwrap();
            if is_paused {
                cell.proxy(0).pause();
                cell.sleep(outage).await;
                cell.proxy(0).resume();
            } else {
                for client in ["a", "b"] {
                    cell.network().cut_both_ways(client, "p0");
                }
                cell.sleep(outage).await;
            }
            assert_kept(&cell, &locks[0]).await;
            assert_eq!([expiries(&cell, 0), expiries(&cell, 1)], [0.0, 0.0]);

            holder.process.kill(Crash::Closed);
            cell.sleep(2 * LEASE).await;
            assert_eq!([expiries(&cell, 0), expiries(&cell, 1)], [0.0, 1.0]);
        });
    }
}

#[test]
fn a_copy_of_a_first_attach_that_comes_after_the_sessions_end_leaves_nothing() {
    for fails_over in [false, true] {
        script(async move |cell| {
            let attaches = record(&cell, |m| m.asks("Attach").then(|| m.request.clone()));
            let user = User::new(&cell, "c", "p0").await;
            let path = file(&cell, 0, 0);
            let session = user.session_id().unwrap();
            user.put(&path, "").await.unwrap();
            user.close().await;
            let left = || {
                let history = cell.history();
                history
                    .joins()
                    .filter(|join| join.session == session && join.ended.is_none())
                    .count()
            };
            assert_eq!(left(), 0);

            let is_in_first = |r: &&Request| matches!(r, Request::Attach(a) if a.partition == 0);
            let copy = attaches.lock().iter().find(is_in_first).unwrap().clone();
            send(&cell.proxy(0), "s0", copy).await.unwrap();
            assert_eq!(left(), 1);
            if fails_over {
                fail_over(&cell, 0).await;
            }
            cell.sleep(LEASE + secs(2)).await;
            assert_eq!((left(), expiries(&cell, 0)), (0, 0.0));
        });
    }
}

#[test]
fn a_session_that_has_joined_and_made_no_change_yet_is_kept() {
    script(async |cell| {
        let (_writer, [file, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", "p0").await;
        let change = cell.network().intercept(|m| m.asks("SetContents"));
        let mut write = pin!(user.put(&file, "late"));
        still_waits(&cell, 3 * LEASE, &mut write).await;
        change.release();
        write.await.unwrap();
        assert!(cell.history().joins().all(|join| join.ended.is_none()));
    });
}

//! Jeopardy, expiry, and sessions that outlive outages.

use futures_util::future::join_all;
use rimlock_client::{Mode, OpenOptions, SessionEvent, Status};

use crate::support::*;

#[test]
fn a_client_that_was_cut_off_past_its_grace_hears_expired_and_its_handles_fail() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let user = User::new(&cell, "c", way).await;
        let lock = user.take(&path).await;
        let mut events = user.session_events();
        let plain = user.open(&path, OpenOptions::new()).await.unwrap();
        let ephemeral_file = user.open(&file(&cell, 1, 0), ephemeral()).await.unwrap();
        cell.network().cut_both_ways("c", "*");
        assert_eq!(cell.within(LEASE, events.next()).await.flatten(), Some(SessionEvent::Jeopardy));
        let (event, took) = timed(&cell, events.next()).await;
        assert_eq!(event, Some(SessionEvent::Expired));
        assert!((secs(44)..secs(46)).contains(&took), "{took:?}");
        cell.network().heal_both_ways("c", "*");
        cell.sleep(secs(5)).await;
        for handle in [lock.handle(), &plain, &ephemeral_file] {
            assert!(matches!(handle.get().await, Err(Error::Expired(_))));
            assert!(matches!(handle.set_contents("").await, Err(Error::Expired(_))));
        }
        assert!(matches!(plain.acquire(Mode::Shared).await, Err(Error::Expired(_))));
        assert!(matches!(lock.release().await, Err(Error::Expired(_))));
        drop(user.reconnect().try_lock(&path).await.unwrap());
    });
}

#[test]
fn nobody_expires_while_the_masters_disk_is_stalled_for_three_leases() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let holder = User::new(&cell, "c", way).await;
        let lock = holder.take(&format!("{file}.lock")).await;
        cell.logs()[0].stall(true);
        let mut write = std::pin::pin!(writer.put(&file, "new"));
        run_until(lock.lost(), still_waits(&cell, 3 * LEASE, &mut write)).await;
        cell.logs()[0].stall(false);
        write.await.unwrap();
        assert_eq!(cell.history().joins().find_map(|join| join.ended), None);
        assert_kept(&cell, &lock).await;
    });
}

#[test]
fn locks_outlive_a_restart_of_every_server_that_takes_most_of_the_grace_period() {
    for crash in [Crash::Closed, Crash::Silent] {
        for way in [DIRECT, PROXIED] {
            script(async move |cell| {
                let holder = User::with(&cell, "c", way, |builder| builder.lease(secs(2))).await;
                let lock = holder.take(&file(&cell, 0, 0)).await;
                cell.logs()[0].checkpoint(1);
                for server in 0..3 {
                    cell.kill_server(server, crash);
                }
                cell.sleep(secs(40)).await;
                for server in 0..3 {
                    cell.start_server(server);
                }
                assert_kept(&cell, &lock).await;
                assert_eq!(cell.logs()[0].divergent_replica(), None);
            });
        }
    }
}

#[test]
fn a_lock_stays_safe_while_its_holder_floods_another_partition() {
    both_ways(async |cell, way| {
        let (_writer, [path, flooded]) = writer(&cell).await;
        let holder = User::with(&cell, "c", way, |builder| builder.lease(secs(2))).await;
        let lock = holder.take(&path).await;
        let log = &cell.logs()[1];
        let flood = join_all((0..50).map(|_| async {
            loop {
                holder.put(&flooded, "").await.unwrap();
            }
        }));
        // Writes pile up, since the partition takes them only now and then.
        let ten_leases = async {
            for _ in 0..5 {
                cell.sleep(ms(15)).await;
                log.stall(true);
                cell.sleep(secs(4)).await;
                log.stall(false);
            }
        };
        run_until(flood, run_until(lock.lost(), ten_leases)).await;
        assert!(cell.history().node(&flooded).unwrap().stat.content_generation > 250);
    });
}

#[test]
fn a_holder_that_wakes_from_suspension_does_not_trust_its_old_lease() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let holder = User::new(&cell, "c", way).await;
        let lock = holder.take(&path).await;
        // A renewal is on its way, and is the first thing that the holder sees on waking.
        let renewal = cell.network().intercept(|m| m.caller == "c" && m.answers("KeepAlive"));
        renewal.wait_for_message().await;
        holder.process.pause();
        renewal.release();
        session_end(&cell, &holder.session_id().unwrap()).await;
        holder.process.resume();
        assert_eq!(lock.status(), Status::Jeopardy);
        assert!(!lock.regained().await);
    });
}

#[test]
fn an_idle_session_ends_quietly_and_the_next_call_starts_another() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let idle = User::new(&cell, "a", way).await;
        let holder = User::new(&cell, "b", way).await;
        let lock = holder.take(&format!("{path}.lock")).await;
        idle.put(&path, "old").await.unwrap();
        idle.cache(&cell, &path).await;
        let session = idle.session_id().unwrap();
        let mut events = idle.session_events();
        let took = timed(&cell, session_end(&cell, &session)).await.1;
        assert!((secs(58)..secs(61)).contains(&took), "{took:?}");
        let calls = record(&cell, |m| (m.caller == "a" && m.asks("KeepAlive")).then_some(()));
        assert!(timed(&cell, holder.put(&path, "new")).await.1 < MOMENT);
        still_waits(&cell, 2 * LEASE, events.next()).await;
        assert_eq!(calls.lock().len(), 0);
        assert_eq!(idle.text(&path).await, "new");
        assert_ne!(idle.session_id().unwrap(), session);
        assert_eq!(lock.status(), Status::Safe);
    });
}

#[test]
fn an_ephemeral_file_opened_in_a_partition_that_was_given_up_on_is_not_safe() {
    script(async |cell| {
        let (_writer, [path, elsewhere]) = writer(&cell).await;
        let user = User::with(&cell, "c", DIRECT, |builder| builder.grace(secs(3))).await;
        user.put(&path, "joined").await.unwrap();
        user.cache(&cell, &elsewhere).await;
        // The master renews the lease, and the client never hears.
        let _renewals = cell
            .network()
            .intercept(|m| m.caller == "c" && m.callee == "s0" && m.answers("KeepAlive"));
        cell.sleep(LEASE + secs(4)).await;
        assert_eq!(user.status(), Status::Safe);
        let mut events = user.session_events();
        let _open = user.open(&format!("{path}2"), ephemeral()).await.unwrap();
        assert_eq!(events.next().await, Some(SessionEvent::Jeopardy));
        assert_eq!(cell.within(secs(4), events.next()).await, Some(Some(SessionEvent::Expired)));
    });
}

#[test]
fn a_deposed_master_leads_a_client_to_its_successor_when_the_others_announcements_are_lost() {
    script(async |cell| {
        let _announcements = cell
            .network()
            .intercept(|m| m.caller == "c" && m.callee != "s0" && m.answers("AwaitMaster"));
        let holder = User::new(&cell, "c", DIRECT).await;
        let lock = holder.take(&file(&cell, 0, 0)).await;
        cell.sleep(LEASE).await;
        cell.logs()[0].elect(1);
        assert_kept(&cell, &lock).await;
    });
}

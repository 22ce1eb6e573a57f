//! Races over taking, holding and releasing locks.

use std::pin::pin;

use futures_util::join;
use rimlock_client::{OpenOptions, PutOptions, Status, recipes::CachedLock};
use rimlock_proto::v1::{
    AcquireRequest, CloseRequest, OpenRequest, ReleaseRequest, SetContentsRequest, notice::What,
};

use crate::support::*;

fn is_locked(cell: &Cell, path: &str) -> bool {
    cell.history().node(path).unwrap().stat.lock != 0
}

#[test]
fn a_grant_that_comes_after_the_session_has_lapsed_and_rejoined_is_not_believed() {
    for rejoins_first in [true, false] {
        both_ways(async move |cell, way| {
            let (rival, [path, _]) = writer(&cell).await;
            let user = User::with(&cell, "c", way, |builder| builder.lease(secs(2))).await;
            let grant = cell.network().intercept(|m| m.caller == "c" && m.answers("Acquire"));
            let mut lock = pin!(user.take(&path));
            run_until(&mut lock, grant.wait_for_message()).await;
            grant.stop_catching();

            user.process.pause();
            let theirs = rival.take(&path).await;
            if rejoins_first {
                user.process.resume();
                cell.sleep(secs(1)).await;
                user.put(&format!("{path}2"), "rejoined").await.unwrap();
                grant.release();
            } else {
                grant.release();
                cell.sleep(MOMENT).await;
                user.process.resume();
            }
            still_waits(&cell, secs(5), &mut lock).await;
            let generation = theirs.sequencer().generation();
            theirs.release().await.unwrap();
            assert_eq!(lock.await.sequencer().generation(), generation + 1);
        });
    }
}

#[test]
fn a_holder_that_is_evicted_just_after_renewing_is_not_safe_when_its_lock_passes() {
    for (way, hears) in [(DIRECT, true), (DIRECT, false), (PROXIED, true), (PROXIED, false)] {
        script(async move |cell| {
            let path = file(&cell, 0, 0);
            let holder = User::new(&cell, "c", way).await;
            let lock = holder.take(&path).await;
            cell.sleep(secs(1)).await;
            lock.changed().await;
            assert!(lock.safe_for() > LEASE - secs(1));
            if !hears {
                cell.network().cut("*", "c");
            }
            cell.evict(cell.partition_of(&path), &holder.session_id().unwrap()).await.unwrap();
            let (status, took) = timed(&cell, status_when_it_passes(&cell, &lock)).await;
            assert_eq!(status, if hears { Status::Lost } else { Status::Jeopardy });
            assert!(took < if hears { MOMENT } else { PROXY_LEASE + MOMENT }, "{took:?}");
        });
    }
}

#[test]
fn an_eviction_waits_for_a_proxy_that_stays_in_the_roster_without_hearing_of_it() {
    script(async |cell| {
        let path = file(&cell, 0, 0);
        let holder = User::new(&cell, "c", PROXIED).await;
        let lock = holder.take(&path).await;
        let replies =
            cell.network().intercept(|m| m.caller.starts_with('p') && m.answers("KeepAlive"));
        cell.evict(cell.partition_of(&path), &holder.session_id().unwrap()).await.unwrap();
        cell.sleep(PROXY_LEASE + secs(2)).await;
        assert!(is_held(&cell, &lock));
        // The notice dies with this master. Were the session gone, the next would not send it
        // again.
        fail_over(&cell, 0).await;
        replies.stop_catching();
        cell.sleep(LEASE).await;
        assert_eq!((lock.status(), is_held(&cell, &lock)), (Status::Lost, false));
    });
}

#[test]
fn a_cancel_that_overtakes_its_acquire_leaves_the_lock_free() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let user = User::new(&cell, "c", way).await;
        let request = cell.network().intercept(|m| m.callee == "s0" && m.asks("Acquire"));
        let answers = record(&cell, |m| {
            let outcome = m
                .answer
                .filter(|_| m.callee == "s0" && (m.answers("Acquire") || m.answers("Release")))?;
            Some(outcome.as_ref().err().map(|failure| failure.code()))
        });
        run_until(user.lock(&path), request.wait_for_message()).await;
        cell.sleep(MOMENT).await;
        request.release();
        cell.sleep(MOMENT).await;
        assert_eq!(*answers.lock(), [None, Some(Code::Superseded)]);
        assert!(!is_locked(&cell, &path));
    });
}

#[test]
fn forged_foreign_and_closed_handles_are_refused_even_by_a_new_master() {
    script(async |cell| {
        let (_writer, [path, _]) = writer(&cell).await;
        let ours = Raw::check_in(&cell, "a").await;
        let theirs = Raw::check_in(&cell, "b").await;
        let open = || Request::Open(OpenRequest::default());
        let acquire = || Request::Acquire(AcquireRequest::default());
        let foreign = theirs.change(open(), &path, 1, 0).await.unwrap().handle;
        let live = ours.change(open(), &path, 1, 0).await.unwrap().handle;
        let closed = ours.change(open(), &path, 2, 0).await.unwrap().handle;
        // The Close overtakes an Acquire.
        ours.change(Request::Close(CloseRequest::default()), &path, 4, closed).await.unwrap();
        assert_eq!(ours.change(acquire(), &path, 3, closed).await, Err(Code::Superseded));
        assert!(!is_locked(&cell, &path));

        theirs.change(acquire(), &path, 2, foreign).await.unwrap();
        fail_over(&cell, 0).await;
        let mut serial = 5..;
        let mut change = async |request, path, handle| {
            ours.change(request, path, serial.next().unwrap(), handle).await.map(drop)
        };
        let write = || Request::SetContents(SetContentsRequest::default());

        for handle in [live ^ 1, foreign, closed] {
            assert_eq!(change(acquire(), &path, handle).await, Err(Code::InvalidHandle));
            assert_eq!(change(write(), &path, handle).await, Err(Code::InvalidHandle));
            change(Request::Release(ReleaseRequest::default()), &path, handle).await.unwrap();
        }
        let sibling = format!("{path}2");
        assert_eq!(change(write(), &sibling, live).await, Err(Code::InvalidHandle));
        assert!(is_locked(&cell, &path));
        assert_eq!(committed_text(&cell, &path), "old");
        change(write(), &path, live).await.unwrap();
    });
}

#[test]
fn only_the_holding_handle_can_delete_a_locked_node() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let holder = User::new(&cell, "c", way).await;
        let lock = holder.take(&path).await;
        let other = holder.open(&path, OpenOptions::new()).await.unwrap();
        assert!(matches!(holder.delete(&path).await, Err(Error::Busy(_))));
        assert!(matches!(other.delete().await, Err(Error::Busy(_))));
        let (status, deleted) = join!(status_when_it_passes(&cell, &lock), lock.handle().delete());
        assert_eq!((status, deleted), (Status::Lost, Ok(())));
    });
}

#[test]
fn a_fenced_write_that_waited_at_the_gate_while_the_lock_passed_on_is_refused() {
    both_ways(async |cell, way| {
        let (rival, files) = writer(&cell).await;
        let holder = User::new(&cell, "a", way).await;
        let reader = User::new(&cell, "b", way).await;
        let path = format!("{}.lock", files[0]);
        for file in &files {
            let lock = holder.take(&path).await;
            reader.cache(&cell, file).await;
            reader.process.pause();
            let mut write = pin!(holder.put_with(
                file,
                "late",
                PutOptions::new().sequencer(lock.sequencer().clone())
            ));
            still_waits(&cell, MOMENT, &mut write).await;
            lock.release().await.unwrap();
            let _theirs = rival.take(&path).await;
            reader.process.resume();
            assert!(matches!(write.await, Err(Error::StaleSequencer(_))));
            assert_eq!(committed_text(&cell, file), "old");
        }
    });
}

#[test]
fn an_acquire_that_is_cancelled_as_the_lock_is_released_is_known_or_undone() {
    both_ways(async |cell, way| {
        let (holder, [path, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", way).await;
        let mut granted = 0;
        for round in 0..250 {
            let held = holder.take(&path).await;
            let mut asking = Box::pin(user.take(&path));
            still_waits(&cell, ms(round % 5 * 3), &mut asking).await;
            let (_, lock) = join!(held.release(), cell.within(ms(round % 50) / 8, asking));
            cell.sleep(ms(30)).await;
            assert_eq!(is_locked(&cell, &path), lock.is_some(), "in round {round}");
            granted += u32::from(lock.is_some());
        }
        assert!((20..230).contains(&granted), "{granted}");
    });
}

#[test]
fn an_old_release_that_comes_again_does_not_end_the_next_hold() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let user = User::new(&cell, "c", way).await;
        let releases = record(&cell, |m| m.asks("Release").then(|| m.request.clone()));
        user.take(&path).await.release().await.unwrap();
        let lock = user.take(&path).await;
        let release = releases.lock()[0].clone();
        let answer = cell.call(cell.partition_of(&path), release).await;
        assert_eq!(answer.unwrap_err().code(), Code::Superseded);
        assert_kept(&cell, &lock).await;
    });
}

#[test]
fn a_holder_whose_renewals_were_slow_is_in_jeopardy_before_its_lock_passes() {
    for way in [DIRECT, "p0"] {
        script(async move |cell| {
            let path = file(&cell, 0, 0);
            let holder = User::new(&cell, "c", way).await;
            let lock = holder.take(&path).await;
            let replies = cell.network().intercept(|m| m.caller == "c" && m.answers("KeepAlive"));
            replies.delay(LEASE * 4 / 10);
            cell.sleep(LEASE + secs(1)).await;
            while lock.safe_for() < secs(5) {
                lock.changed().await;
            }
            cell.network().cut_both_ways("c", "*");
            assert_eq!(status_when_it_passes(&cell, &lock).await, Status::Jeopardy);
        });
    }
}

#[test]
fn a_waiter_gets_a_cached_lock_although_the_master_died_before_telling_its_keeper() {
    both_ways(async |cell, way| {
        let (rival, [path, _]) = writer(&cell).await;
        let keeper = User::new(&cell, "c", way).await;
        let cached = CachedLock::new(&keeper, &path);
        drop(cached.lock().await.unwrap());
        cell.sleep(secs(1)).await;
        let notices = cell
            .network()
            .intercept(|m| m.callee == "s0" && matches!(m.notices()[..], [What::Event(_)]));
        let mut wanted = pin!(rival.take(&path));
        run_until(&mut wanted, notices.wait_for_message()).await;
        still_waits(&cell, MOMENT, &mut wanted).await;
        notices.stop_catching();
        fail_over(&cell, 0).await;
        assert!(is_held(&cell, &cell.within(MOMENT, wanted).await.unwrap()));
    });
}

#[test]
fn a_lock_can_be_taken_again_after_a_rejoin_although_its_file_was_deleted() {
    both_ways(async |cell, way| {
        let (writer, [path, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", way).await;
        // The library keeps the handle for the next use.
        user.take(&path).await.release().await.unwrap();
        cell.sleep(MOMENT).await;
        user.process.pause();
        session_end(&cell, &user.session_id().unwrap()).await;
        writer.delete(&path).await.unwrap();
        user.process.resume();
        cell.sleep(secs(2)).await;
        assert!(is_held(&cell, &cell.within(secs(1), user.take(&path)).await.unwrap()));
    });
}

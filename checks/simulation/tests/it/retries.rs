//! Retried changes, which must take effect once and keep their first answer.

use std::pin::pin;

use rimlock_client::PutOptions;
use rimlock_proto::v1::Context;

use crate::support::*;

#[test]
fn a_change_whose_reply_is_lost_until_the_session_has_lapsed_does_not_run_again() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", way).await;
        let reply = cell.network().intercept(|m| m.caller == "c" && m.answers("SetContents"));
        let mut write = pin!(user.put(&file, "mine"));
        run_until(&mut write, reply.wait_for_message()).await;
        assert_eq!(committed_text(&cell, &file), "mine");
        reply.stop_catching();
        cell.network().cut_both_ways("c", "*");
        run_until(&mut write, session_end(&cell, &user.session_id().unwrap())).await;
        writer.put(&file, "later").await.unwrap();
        cell.network().heal_both_ways("c", "*");
        // The session rejoins before the change is sent again.
        user.put(&format!("{file}2"), "").await.unwrap();
        assert!(matches!(write.await, Err(Error::OutcomeUnknown(_))));
        assert_eq!(user.text(&file).await, "later");
    });
}

#[test]
fn a_first_change_through_a_proxy_that_died_does_not_run_again_through_another() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", PROXIED).await;
        let reply = cell.network().intercept(|m| m.caller == "c" && m.answers("SetContents"));
        let mut write = pin!(user.put(&file, "mine"));
        run_until(&mut write, reply.wait_for_message()).await;
        reply.stop_catching();
        user.process.pause();
        cell.kill_proxy(0, Crash::Closed);
        session_end(&cell, &user.session_id().unwrap()).await;
        writer.put(&file, "later").await.unwrap();
        let retries = record(&cell, |m| (m.caller == "p1" && m.asks("SetContents")).then_some(()));
        user.process.resume();
        assert!(matches!(write.await, Err(Error::OutcomeUnknown(_))));
        assert_eq!(retries.lock().len(), 1);
        assert_eq!(user.text(&file).await, "later");
    });
}

/// Loses the master's first answer to `call`, kills the master, and lets `meanwhile` run.
pub async fn answer_lost<T>(
    cell: &Cell,
    method: &'static str,
    call: impl Future<Output = T>,
    meanwhile: impl Future,
) -> T {
    let reply = cell.network().intercept(move |m| m.answers(method));
    let mut call = pin!(call);
    run_until(&mut call, reply.wait_for_message()).await;
    reply.stop_catching();
    fail_over(cell, 0).await;
    meanwhile.await;
    call.await
}

#[test]
fn a_change_whose_master_died_before_answering_has_one_effect_and_its_first_answer() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let user = User::new(&cell, "c", way).await;
        let path = format!("{file}2");
        let generation = |path: &str| cell.history().node(path).unwrap().stat.content_generation;
        let overwrite = || async { writer.put(&path, "theirs").await.unwrap() };

        let create = user.put_with(&path, "first", PutOptions::new().create(Create::Must));
        let created = answer_lost(&cell, "SetContents", create, overwrite()).await.unwrap();
        assert_eq!(created.content_generation + 1, generation(&path));

        let swap =
            user.put_with(&path, "second", PutOptions::new().if_generation(generation(&path)));
        let swapped = answer_lost(&cell, "SetContents", swap, overwrite()).await.unwrap();
        assert_eq!(swapped.content_generation, created.content_generation + 2);

        answer_lost(&cell, "Delete", user.delete(&path), overwrite()).await.unwrap();
        assert_eq!(user.text(&path).await, "theirs");

        let before = user.stat(&path).await.unwrap().lock_generation;
        for (round, method) in [(1, "Acquire"), (2, "TryAcquire")] {
            let options = rimlock_client::LockOptions::new().wait(round == 1);
            let lock =
                answer_lost(&cell, method, user.lock_with(&path, options), async {}).await.unwrap();
            assert_eq!(lock.sequencer().generation(), before + round);
            lock.release().await.unwrap();
        }
    });
}

fn acquire() -> Request {
    Request::Acquire(Default::default())
}

#[test]
fn an_acquire_that_waited_gives_every_retry_its_first_answer() {
    script(async |cell| {
        let (holder, [path, _]) = writer(&cell).await;
        let raw = Raw::check_in(&cell, "raw").await;
        let lock = holder.take(&path).await;
        let open = Request::Open(Default::default());
        let handle = raw.change(open, &path, 1, 0).await.unwrap().handle;
        let ask = |slot| raw.change_as(raw.id(slot, 2), acquire(), &path, handle);
        let release =
            |serial| raw.change(Request::Release(Default::default()), &path, serial, handle);

        let mut cancelled = pin!(ask(1));
        still_waits(&cell, MOMENT, &mut cancelled).await;
        release(2).await.unwrap();
        assert_eq!(cancelled.await, Err(Code::InvalidHandle));

        let mut waiting = pin!(ask(2));
        still_waits(&cell, MOMENT, &mut waiting).await;
        lock.release().await.unwrap();
        let granted = waiting.await.unwrap();
        holder.put(&path, "changed").await.unwrap();
        assert_eq!(ask(2).await, Ok(granted.clone()));
        assert_eq!(ask(1).await, Err(Code::InvalidHandle));

        release(3).await.unwrap();
        cell.logs()[0].checkpoint(0);
        cell.kill_server(0, Crash::Closed);
        cell.start_server(0);
        cell.logs()[0].elect(0);
        cell.sleep(MOMENT).await;
        assert_eq!(ask(2).await, Ok(granted));
        assert_eq!(cell.history().node(&path).unwrap().stat.lock, 0);
    });
}

#[test]
fn another_change_under_the_id_of_a_waiting_acquire_is_refused_and_logs_nothing() {
    script(async |cell| {
        let (holder, [path, _]) = writer(&cell).await;
        let raw = Raw::check_in(&cell, "raw").await;
        let _lock = holder.take(&path).await;
        let open = Request::Open(Default::default());
        let handle = raw.change(open, &path, 1, 0).await.unwrap().handle;
        still_waits(&cell, MOMENT, raw.change(acquire(), &path, 2, handle)).await;
        let before = cell.logs()[0].committed();
        for other in [Request::TryAcquire(Default::default()), write("", "", Context::default())] {
            assert_eq!(raw.change(other, &path, 2, handle).await, Err(Code::Invalid));
        }
        still_waits(&cell, secs(2), raw.change(acquire(), &path, 2, handle)).await;
        assert_eq!(cell.logs()[0].committed(), before);
    });
}

//! Calls that pass a limit, and masters that are overloaded.

use bytes::Bytes;
use futures_util::future::join_all;
use rimlock_client::Status;
use rimlock_proto::{
    Failure,
    limits::{MAX_FILE_BYTES, MAX_MESSAGE_BYTES, MAX_SLOTS, MAX_SUBSCRIPTIONS, PAGE_KEYS},
    v1::{Context, EndSessionRequest, Key, ReadDirRequest},
};

use crate::support::*;

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Failure>, code: Code, cause: &str) {
    let failure = outcome.err().unwrap();
    assert!(failure.code() == code && failure.message.contains(cause), "{failure:?}");
}

fn list(path: &str, after: String) -> Request {
    Request::ReadDir(ReadDirRequest { path: path.into(), after, ..ReadDirRequest::default() })
}

/// An oversized call would share a message with the calls of others, and break their stream.
#[test]
fn a_proxy_passes_on_no_oversized_call() {
    script(async |cell| {
        let user = cell.start_process("c");
        let passed_on = record(&cell, |m| {
            (m.caller == "p0" && (m.asks("SetContents") || m.asks("ReadDir"))).then_some(())
        });
        let huge = MAX_MESSAGE_BYTES - 100;
        for to in ["s0", "p0"] {
            for (request, cause) in [
                (write(&file(&cell, 0, 0), vec![0; huge], Context::default()), "512 KiB"),
                (write(&"/".repeat(huge), "", Context::default()), "512 KiB"),
                (list(&directory(&cell, 0, 0), "n".repeat(256)), "255 bytes"),
            ] {
                assert_refused(send(&user, to, request).await, Code::Invalid, cause);
            }
        }
        assert!(passed_on.lock().is_empty());
        send(&user, "p0", list("/", "n".repeat(255))).await.unwrap();
    });
}

#[test]
fn a_master_that_is_full_of_changes_refuses_more_at_once_and_still_lets_sessions_move_and_let_go() {
    once(async |cell| {
        let (_writer, [file, _]) = writer(&cell).await;
        let slow = User::new(&cell, "slow", DIRECT).await;
        let holder = User::new(&cell, "holder", PROXIED).await;
        let lock = holder.take(&crate::support::file(&cell, 0, 1)).await;
        slow.cache(&cell, &file).await;
        slow.process.pause();
        let flooder = cell.start_process("flooder");
        let contents = Bytes::from(vec![0; MAX_FILE_BYTES]);
        let flood = || send(&flooder, "s0", write(&file, contents.clone(), Context::default()));
        let mut waiting = Box::pin(join_all((0..512).map(|_| flood())));
        still_waits(&cell, MOMENT, &mut waiting).await;

        let refusal = cell.within(MOMENT, flood()).await.unwrap();
        assert_refused(refusal, Code::Unavailable, "too many changes");
        let moves = record(&cell, |m| m.answer.filter(|_| m.answers("Attach")).map(Result::is_ok));
        cell.kill_proxy(0, Crash::Closed);
        cell.sleep(secs(1)).await;
        assert!(moves.lock().contains(&true) && !moves.lock().contains(&false));
        assert_eq!(lock.status(), Status::Safe);
        cell.within(MOMENT, lock.release()).await.unwrap().unwrap();
    });
}

#[test]
fn a_release_passes_a_flood_of_calls_that_end_unknown_sessions() {
    once(async |cell| {
        let holder = User::new(&cell, "holder", DIRECT).await;
        let lock = holder.take(&file(&cell, 0, 0)).await;
        let flooder = cell.start_process("flooder");
        let answers = record(&cell, |m| m.answers("EndSession").then_some(()));
        cell.logs()[0].set_sync_time(ms(200));
        let flood = join_all((0..5000_u64).map(|number| {
            let secret = number.to_be_bytes().repeat(4).into();
            let end = EndSessionRequest { secret, ..EndSessionRequest::default() };
            send(&flooder, "s0", Request::EndSession(end))
        }));
        let release = async {
            cell.sleep(ms(50)).await;
            lock.release().await.unwrap();
            answers.lock().len()
        };
        let (outcomes, answered_first) = tokio::join!(flood, release);
        assert!(outcomes.iter().all(Result::is_ok));
        assert!(answered_first < 3000, "{answered_first}");
    });
}

#[test]
fn a_flood_of_large_listings_is_shed_and_other_reads_are_not() {
    once(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let directory = directory(&cell, 0, 0);
        let names = Vec::from_iter((0..2048).map(|n| format!("{directory}/{n}")));
        join_all(names.iter().map(async |name| writer.put(name, "").await.unwrap())).await;
        let flooder = cell.start_process("flooder");
        let reader = writer.uncached().with_timeout(secs(1));
        let refusals = record(&cell, |m| {
            m.answer.filter(|answer| m.caller == "writer" && answer.is_err()).map(drop)
        });
        let flood =
            join_all((0..400).map(|_| send(&flooder, "s0", list(&directory, String::new()))));
        let (outcomes, read) = tokio::join!(biased; flood, reader.get(&file));
        assert!(read.is_ok() && refusals.lock().is_empty());
        let (served, shed): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
        assert!((128..=256).contains(&served.len()), "{} were served", served.len());
        for outcome in shed {
            assert_refused(outcome, Code::Unavailable, "too many listings");
        }
        assert_eq!(reader.list(&directory).await.unwrap().len(), 2049);
    });
}

#[test]
fn a_change_in_a_slot_past_the_last_is_refused_by_name() {
    script(async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let raw = Raw::check_in(&cell, "c").await;
        let in_slot = |slot| {
            let context = Context { id: raw.id(slot, 1), ..Context::default() };
            send(&writer.process, "s0", write(&file, "new", context))
        };
        assert_refused(in_slot(MAX_SLOTS).await, Code::Limit, "131072 slots");
        in_slot(MAX_SLOTS - 1).await.unwrap();
    });
}

#[test]
fn subscriptions_past_the_limit_are_refused_by_name_and_the_session_goes_on() {
    once(async |cell| {
        let raw = Raw::check_in(&cell, "c").await;
        let directory = directory(&cell, 0, 0);
        let mut keys = (0..).map(|n| Key { path: format!("{directory}/{n}"), listing: false });
        let mut taken = 0;
        let refusal = loop {
            match raw.subscribe(keys.by_ref().take(PAGE_KEYS).collect()).await {
                Ok(_) if taken < 2 * MAX_SUBSCRIPTIONS => taken += PAGE_KEYS,
                outcome => break outcome,
            }
        };
        assert_refused(refusal, Code::Limit, "subscriptions");
        assert!(taken >= MAX_SUBSCRIPTIONS);
        assert!(raw.renew().await.unwrap().grants[0].lease_ms > 0);
    });
}

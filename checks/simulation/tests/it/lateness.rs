//! What callers and masters do while a grantor's answers are late.

use std::{sync::Arc, time::Duration};

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use rimlock_client::Status;
use rimlock_proto::{
    CellId, Failure,
    v1::{GetCellRequest, ReadRequest},
};
use rimlock_simulation::{NetworkConditions, Process};

use crate::support::*;

/// Counts the messages of the process `c` that `pick` picks, from now on.
fn count(cell: &Cell, pick: fn(&Message<'_>) -> bool) -> impl Fn() -> usize + use<> {
    let picked = record(cell, move |it| (it.caller == "c" && pick(it)).then_some(()));
    move || picked.lock().len()
}

/// Gives `slow` enough calls to keep it behind for `span`.
async fn swamp(cell: &Cell, slow: &Process, span: Duration) {
    const CALLS: u32 = 100;
    // A process that has just started has no earlier sweep to measure from.
    cell.sleep(MOMENT).await;
    slow.slow_down(span / (6 * CALLS));
    let crowd = cell.start_process("crowd").env();
    for _ in 0..CALLS {
        let request = Request::GetCell(GetCellRequest::default());
        tokio::spawn(crowd.network.call(&slow.name().parse().unwrap(), CellId(0), request));
    }
}

#[test]
fn late_calls_are_not_sent_again_and_share_a_few_probes() {
    for way in ["p0", DIRECT] {
        once(async move |cell| {
            let (_, [file, _]) = writer(&cell).await;
            let user = User::new(&cell, "c", way).await;
            let lock = user.take("/lock").await;
            user.cache(&cell, &file).await;
            let slow = if way == DIRECT { cell.server(0) } else { cell.proxy(0) };
            swamp(&cell, &slow, secs(20)).await;
            cell.sleep(MOMENT).await;
            let check_ins = count(&cell, |it| it.checks_in());
            let reads = count(&cell, |it| it.asks("GetContentsAndStat"));
            let probes = count(&cell, |it| it.asks("GetCell"));

            let uncached = user.uncached();
            try_join_all([(); 5].map(|()| uncached.get(&file))).await.unwrap();
            slow.slow_down(ms(0));
            assert_kept(&cell, &lock).await;
            assert_eq!((check_ins(), reads()), (0, 5));
            assert!((1..=4).contains(&probes()), "{} probes", probes());
        });
    }
}

#[test]
fn a_client_moves_straight_to_the_proxy_that_answers_its_probe() {
    planned(Plan { proxies: 4, ..Plan::new(0) }, async |cell| {
        let lock = User::new(&cell, "c", "p0,p1,p2,p3").await.take("/lock").await;
        let check_ins =
            record(&cell, |it| (it.caller == "c" && it.checks_in()).then(|| it.callee.to_owned()));
        for (proxy, crash) in [(0, Crash::Silent), (1, Crash::Closed), (2, Crash::Silent)] {
            cell.kill_proxy(proxy, crash);
        }
        assert_kept(&cell, &lock).await;
        assert_eq!(*check_ins.lock(), ["p3"]);
    });
}

#[test]
fn an_answer_that_the_network_has_delayed_does_not_put_off_the_next_probe() {
    both_ways(async |cell, way| {
        let user = User::new(&cell, "c", way).await;
        let lock = user.take("/lock").await;
        cell.sleep(MOMENT).await;
        let network = cell.network();
        let cut = network.intercept(|it| it.caller == "c" && it.answer.is_some());
        network.set_conditions(NetworkConditions { udp: false, ..network.conditions() });
        cut.wait_for_message().await;
        cell.sleep(ms(2500)).await;
        cut.release();
        cell.sleep(MOMENT).await;

        let lost = network.intercept(|it| it.caller == "c" && it.answers("KeepAlive"));
        lost.wait_for_message().await;
        lost.stop_catching();
        cell.sleep(secs(2)).await;
        assert!(lock.safe_for() > secs(10), "{:?}", lock.safe_for());
    });
}

#[test]
fn a_session_is_kept_while_the_proxy_that_it_moves_to_is_behind() {
    for old_proxy_dies in [true, false] {
        once(async move |cell| {
            let lock = User::new(&cell, "c", PROXIED).await.take("/lock").await;
            swamp(&cell, &cell.proxy(1), secs(30)).await;
            if old_proxy_dies {
                cell.kill_proxy(0, Crash::Closed);
            } else {
                cell.network().cut_both_ways("c", "p0");
            }
            cell.sleep(secs(28)).await;
            assert_eq!((lock.status(), is_held(&cell, &lock)), (Status::Jeopardy, true));
            cell.proxy(1).slow_down(ms(0));
            assert_kept(&cell, &lock).await;
        });
    }
}

#[test]
fn a_proxy_that_stays_behind_keeps_a_dead_holders_lock_for_at_most_45_s_more() {
    once(async |cell| {
        let user = User::new(&cell, "c", PROXIED).await;
        let lock = user.take("/lock").await;
        swamp(&cell, &cell.proxy(1), secs(600)).await;
        user.process.kill(Crash::Closed);
        let (_, took) = timed(&cell, status_when_it_passes(&cell, &lock)).await;
        assert!((secs(55)..LEASE + secs(47)).contains(&took), "{took:?}");
    });
}

#[test]
fn a_proxy_that_dies_while_it_is_behind_keeps_a_dead_holders_lock_for_at_most_15_s_more() {
    once(async |cell| {
        let user = User::new(&cell, "c", "p0").await;
        let lock = user.take("/lock").await;
        swamp(&cell, &cell.proxy(0), secs(600)).await;
        cell.sleep(secs(10)).await;
        user.process.kill(Crash::Closed);
        cell.kill_proxy(0, Crash::Closed);
        let (_, took) = timed(&cell, status_when_it_passes(&cell, &lock)).await;
        assert!((secs(25)..PROXY_LEASE + secs(15) + MOMENT).contains(&took), "{took:?}");
    });
}

#[test]
fn a_call_to_a_silent_grantor_is_reported_and_given_up_after_the_grace_period() {
    once(async |cell| {
        let process = cell.start_process("c");
        let reports = Arc::new(Mutex::new(Vec::new()));
        let hear = reports.clone();
        let builder = cell.client(&process, PROXIED).cache_bytes(0).grace(secs(10));
        let builder = builder.on_wait(move |why| hear.lock().push(why.to_owned()));
        let client = builder.connect().await.unwrap();
        cell.kill_proxy(0, Crash::Closed);
        cell.kill_proxy(1, Crash::Silent);
        let reads = join_all([(); 3].map(|()| client.get("/f")));
        let (results, took) = timed(&cell, reads).await;
        assert!(results.iter().all(|it| matches!(it, Err(Error::Unavailable(_)))), "{results:?}");
        assert!((secs(9)..secs(11)).contains(&took), "{took:?}");
        assert!(reports.lock()[0].contains("p1:7400 did not answer"), "{:?}", reports.lock());
    });
}

#[test]
fn a_wait_for_a_lock_is_not_reported_as_silence() {
    once(async |cell| {
        let _held = User::new(&cell, "holder", DIRECT).await.take("/lock").await;
        let waiter = User::with(&cell, "c", DIRECT, |builder| {
            builder.on_wait(|why| assert!(!why.contains("did not answer"), "{why}"))
        })
        .await;
        still_waits(&cell, secs(50), waiter.take("/lock")).await;
    });
}

#[test]
fn a_first_contact_that_is_refused_comes_back_once_and_is_then_served() {
    planned(Plan { calls_per_sweep: 1, ..Plan::new(0) }, async |cell| {
        cell.proxy(0).slow_down(ms(10));
        let crowd = cell.start_process("crowd");
        for _ in 0..100 {
            let (crowd, request) = (crowd.clone(), GetCellRequest { may_wait: true });
            tokio::spawn(async move { send(&crowd, "p0", Request::GetCell(request)).await });
        }
        let refusals =
            count(&cell, |it| matches!(it.answer, Some(Err(Failure { slow_down: true, .. }))));
        let asks = count(&cell, |it| it.asks("GetCell"));
        cell.sleep(MOMENT).await;
        User::new(&cell, "c", "p0").await;
        assert_eq!((asks(), refusals()), (2, 1));
    });
}

#[test]
fn a_proxy_passes_a_masters_request_to_slow_down_on_to_its_client() {
    planned(Plan { calls_per_sweep: 1, ..Plan::new(0) }, async |cell| {
        let caller = cell.start_process("c");
        cell.server(0).slow_down(ms(10));
        let read = |n| {
            let path = file(&cell, 0, n);
            send(&caller, "p0", Request::GetStat(ReadRequest { path, tenure: 0 }))
        };
        let answers = join_all((0..60).map(read)).await;
        let refusals = Vec::from_iter(answers.into_iter().filter_map(Result::err));
        assert!(!refusals.is_empty() && refusals.iter().all(|it| it.slow_down), "{refusals:?}");
    });
}

//! The simulated CPU, overload seeds for each crowd, and a test that those can fail.

use futures_util::future::join_all;
use rimlock_proto::{CellId, v1::GetCellRequest};
use rimlock_simulation::{
    overload::{Scenario, plan, run},
    seeded::Promise,
};

use crate::support::*;

fn get_cell() -> Request {
    Request::GetCell(GetCellRequest::default())
}

/// Runs the first seeds of the crowd that has this `remainder`. Each must keep every promise,
/// although its CPU was well behind.
fn survives(remainder: u64) {
    for seed in (remainder..15).step_by(5) {
        let report = run(plan(seed)).unwrap_or_else(|violation| panic!("{violation}"));
        let lease = Scenario::of(seed).lease;
        assert!(report.longest_wait > lease / 100 && report.done > 0, "seed {seed}: {report:?}");
    }
}

#[test]
fn watchers_and_writes_end_no_session() {
    survives(0);
}

#[test]
fn readers_end_no_session() {
    survives(1);
}

#[test]
fn new_sessions_end_no_session() {
    survives(2);
}

#[test]
fn sessions_outlive_their_proxy_when_the_other_is_slow() {
    survives(3);
}

#[test]
fn a_slow_master_ends_no_session() {
    survives(4);
}

#[test]
fn without_the_protections_a_slow_proxy_collapses() {
    let collapse = || run(Plan { protected: false, ..plan(5) }).unwrap_err();
    let violation = collapse();
    assert_eq!(violation.promise, Promise::LoadEndsNoSession, "{violation}");
    assert!(violation.what.contains("such as holder"), "no lock was lost: {violation}");
    assert_eq!(violation.what, collapse().what, "the seed does not replay");
}

#[test]
fn a_slow_cpu_serves_calls_one_after_another_and_its_sweeps_wait() {
    planned(Plan { proxies: 1, ..Plan::new(0) }, async |cell| {
        let (caller, proxy) = (cell.start_process("c"), cell.proxy(0));
        let calls = || join_all((0..10).map(|_| send(&caller, "p0", get_cell())));
        proxy.slow_down(ms(10));
        let sweep = async {
            cell.sleep(ms(5)).await;
            timed(&cell, proxy.env().backlog.sweep()).await.1
        };
        let ((_, took), swept) = tokio::join!(timed(&cell, calls()), sweep);
        // Each call is read in one step, served in four, and answered in one.
        assert!((ms(600)..ms(610)).contains(&took), "{took:?}");
        assert!((ms(450)..ms(500)).contains(&swept), "{swept:?}");

        proxy.slow_down(ms(0));
        assert!(timed(&cell, calls()).await.1 < ms(5));
    });
}

#[test]
fn a_call_hears_the_answers_on_its_stream_unless_its_own_message_is_held() {
    script(async |cell| {
        let caller = cell.start_process("c");
        let call = || caller.env().network.call(&"p0".parse().unwrap(), CellId(0), get_cell());
        let interceptor = cell.network().intercept(|message| message.caller == "c");
        let held = call();
        interceptor.wait_for_message().await;
        interceptor.stop_catching();

        cell.proxy(0).slow_down(ms(100));
        let first = call();
        cell.sleep(ms(50)).await;
        let second = call();
        assert_eq!(second.last_heard(), None);
        first.await.unwrap().unwrap();
        assert_eq!([second.last_heard(), held.last_heard()], [Some(ms(0)), None]);
    });
}

//! Cache terms: how long a dead reader delays a write, and what keeping entries costs and risks.

use std::time::Duration;

use rimlock_client::Builder;
use rimlock_proto::lease::{CACHE_TERM, DEFAULT_MAX_LEASE, PROXY_CACHE_TERM};

use crate::support::*;

const SHORT_BOUND: Duration = ms(1500);

/// A cell whose proxies allow long leases.
fn plan() -> Plan {
    let mut plan = Plan::new(0);
    plan.proxy.leases.max = DEFAULT_MAX_LEASE;
    plan
}

fn long_lease(builder: Builder) -> Builder {
    builder.lease(DEFAULT_MAX_LEASE).idle_timeout(secs(3600))
}

/// Who falls silent after the reader has cached a file.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Silent {
    DirectClient,
    ProxiedClient,
    Proxy,
}

/// Checks that a write takes nearly `bound` and no longer, after the file has been written `changes`
/// times and cached, and that the reader then sees that write.
fn assert_delay(
    plan: Plan,
    silent: Silent,
    changes: usize,
    set: fn(Builder) -> Builder,
    bound: Duration,
) {
    planned(plan, async move |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        for _ in 1..changes {
            writer.put(&file, "old").await.unwrap();
        }
        let way = if silent == Silent::DirectClient { DIRECT } else { "p0" };
        let reader = User::with(&cell, "c", way, set).await;
        reader.cache(&cell, &file).await;
        let process = if silent == Silent::Proxy { cell.proxy(0) } else { reader.process.clone() };
        process.pause();
        let (written, took) = timed(&cell, writer.put(&file, "new")).await;
        written.unwrap();
        assert!((bound / 2..bound).contains(&took), "{silent:?}: {took:?}");
        process.resume();
        assert_eq!(reader.text(&file).await, "new");
    });
}

#[test]
fn a_silent_reader_of_a_busy_file_delays_a_write_by_a_short_term() {
    for silent in [Silent::DirectClient, Silent::ProxiedClient, Silent::Proxy] {
        assert_delay(plan(), silent, 2, long_lease, SHORT_BOUND);
    }
}

#[test]
fn a_silent_reader_of_a_quiet_file_delays_a_write_by_its_cache_term_and_not_its_lease() {
    for silent in [Silent::DirectClient, Silent::ProxiedClient] {
        assert_delay(plan(), silent, 1, long_lease, CACHE_TERM + MOMENT);
    }
    assert_delay(plan(), Silent::Proxy, 1, long_lease, PROXY_CACHE_TERM + MOMENT);
}

#[test]
fn a_client_or_an_operator_can_ask_for_the_short_bound() {
    for silent in [Silent::DirectClient, Silent::ProxiedClient] {
        assert_delay(plan(), silent, 1, |builder| builder.short_cache_term(true), SHORT_BOUND);
    }
    let mut plan = plan();
    plan.master.short_cache_terms = true;
    for silent in [Silent::DirectClient, Silent::ProxiedClient, Silent::Proxy] {
        assert_delay(plan, silent, 1, long_lease, SHORT_BOUND);
    }
}

#[test]
fn reading_quiet_data_again_costs_no_read_and_one_renewal_for_each_term() {
    for way in [DIRECT, PROXIED] {
        planned(plan(), async move |cell| {
            let (_writer, [file, _]) = writer(&cell).await;
            let reader = User::with(&cell, "c", way, long_lease).await;
            reader.cache(&cell, &file).await;
            let is_keep_alive = record(&cell, |m| {
                (m.caller == "c" && m.answer.is_none()).then_some(())?;
                let Request::KeepAlive(call) = m.request else { return Some(false) };
                // The call that follows each renewal is only held.
                (call.hold_ms == Some(0)).then_some(true)
            });
            for _ in 0..100 {
                cell.sleep(ms(1210)).await;
                assert_eq!(reader.text(&file).await, "old");
            }
            assert_eq!(*is_keep_alive.lock(), [true; 10]);
        });
    }
}

#[test]
fn an_idle_reader_delays_nobody_and_learns_what_it_missed_before_it_serves_again() {
    for way in [DIRECT, PROXIED] {
        planned(plan(), async move |cell| {
            let (writer, [file, other]) = writer(&cell).await;
            let reader = User::with(&cell, "c", way, long_lease).await;
            reader.cache(&cell, &file).await;
            reader.cache(&cell, &other).await;
            cell.sleep(CACHE_TERM + secs(1)).await;
            reader.process.pause();
            assert!(timed(&cell, writer.put(&file, "new")).await.1 < MOMENT);
            reader.process.resume();

            let reads =
                record(&cell, |m| (m.caller == "c" && m.asks("GetContentsAndStat")).then_some(()));
            assert_eq!([reader.text(&other).await, reader.text(&file).await], ["old", "new"]);
            assert_eq!(reads.lock().len(), 1);
        });
    }
}

#[test]
fn a_proxy_that_checks_in_after_its_deadline_empties_the_caches_below_it() {
    planned(plan(), async |cell| {
        let (writer, [file, _]) = writer(&cell).await;
        let reader = User::with(&cell, "c", "p0", long_lease).await;
        reader.cache(&cell, &file).await;
        let check_ins = record(&cell, |m| (m.caller == "c" && m.checks_in()).then_some(()));

        // The new master knows nothing of the proxy's cache, so no invalidation is ever sent.
        cell.proxy(0).pause();
        fail_over(&cell, 0).await;
        assert!(timed(&cell, writer.put(&file, "new")).await.1 < PROXY_CACHE_TERM + secs(1));
        cell.proxy(0).resume();
        cell.sleep(secs(3)).await;
        assert_eq!(reader.text(&file).await, "new");
        assert!(check_ins.lock().is_empty(), "the reader has kept its tenure");
    });
}

#[test]
fn a_proxy_stretches_its_leases_and_shrinks_them_again() {
    let mut plan = Plan::new(0);
    plan.proxy.max_renewals = 1;
    planned(plan, async |cell| {
        let holder = User::new(&cell, "holder", "p0").await;
        let lock = holder.take(&file(&cell, 0, 0)).await;
        let lease = || cell.proxy_metric(0, "rimlock_lease_seconds").unwrap();
        let mut others = Vec::new();
        for number in 0..40 {
            let other = User::new(&cell, &format!("c{number}"), "p0").await;
            other.get("/missing").await.unwrap_err();
            others.push(other);
        }
        let jeopardies = holder.session_events();
        cell.sleep(secs(20)).await;
        assert_eq!(lease(), DEFAULT_MAX_LEASE.as_secs_f64());
        assert!(lock.safe_for() > 2 * LEASE);

        drop(others);
        cell.sleep(2 * DEFAULT_MAX_LEASE).await;
        assert_eq!(lease(), LEASE.as_secs_f64());
        assert!(lock.safe_for() < LEASE);
        assert_kept(&cell, &lock).await;
        still_waits(&cell, MOMENT, { jeopardies }.next()).await;
    });
}

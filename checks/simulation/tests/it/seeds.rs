//! The first seeds, and tests that the simulation's own checks can fail.

use std::{num::NonZero, thread, time::Duration};

use rimlock_grantor::LeasePolicy;
use rimlock_simulation::{
    Cell, Plan,
    seeded::{Counts, Promise, plan, run},
};

use crate::support::{User, both_ways};

const SEEDS: u64 = 200;

#[test]
fn the_first_seeds_keep_every_promise() {
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let share = move |first| (first..SEEDS).step_by(threads).map(|seed| run(plan(seed))).collect();
    let shares: Vec<thread::JoinHandle<Vec<_>>> =
        (0..threads as u64).map(|first| thread::spawn(move || share(first))).collect();
    let mut total = Counts::default();
    for result in shares.into_iter().flat_map(|share| share.join().unwrap()) {
        total += result.unwrap_or_else(|violation| panic!("{violation}")).counts;
    }
    let Counts { reads, hits, kept_hits, writes, locks, events, faults, expiries, .. } = total;
    let plenty = [reads, hits, writes, locks, events, faults].iter().all(|&n| n > 5 * SEEDS);
    assert!(plenty && kept_hits > 0 && expiries > 0, "{total:?}");
    assert!(total.transactions > SEEDS && total.sequential_files > SEEDS, "{total:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let fingerprints = || (0..8).map(|seed| run(plan(seed)).unwrap()).collect::<Vec<_>>();
    let first = fingerprints();
    assert_eq!(first, fingerprints());
    assert_ne!(first[0].fingerprint, first[1].fingerprint);
}

/// Whether some seed finds a stale read or a second holder, once a fault has been planted.
fn is_caught(plant_fault: fn(&mut Plan)) -> bool {
    (0..5 * SEEDS).any(|seed| {
        let mut plan = plan(seed);
        plant_fault(&mut plan);
        run(plan).is_err_and(|it| matches!(it.promise, Promise::NeverStale | Promise::OneHolder))
    })
}

#[test]
fn a_gate_that_does_not_wait_is_caught() {
    assert!(is_caught(|plan| plan.master.skip_gate_wait = true));
}

#[test]
fn a_transaction_that_is_half_applied_is_caught() {
    let mut violations = (0..SEEDS).filter_map(|seed| {
        let mut plan = plan(seed);
        plan.master.halve_transactions = true;
        run(plan).err()
    });
    assert_eq!(violations.next().unwrap().promise, Promise::AllOrNothing);
}

#[test]
fn a_proxy_that_grants_more_than_it_holds_is_caught() {
    // The fault shows only when a proxy is cut off for longer than its own lease, which is a lease
    // and 2 s. With longer leases more of the faults last that long.
    assert!(is_caught(|plan| {
        let default = Duration::from_secs(8);
        let max = Duration::from_secs(8);
        plan.master.leases = LeasePolicy { default, max };
        plan.proxy.leases = plan.master.leases;
        plan.proxy.longest_stretched = max;
        plan.proxy.skip_lease_cap = true;
    }));
}

#[test]
fn a_join_counts_as_used_from_its_first_change() {
    both_ways(async |cell, way| {
        let user = User::new(&cell, "c", way).await;
        let used = || cell.history().joins().filter(|join| join.used).count();
        user.get("/f").await.unwrap_err();
        assert_eq!(used(), 0);
        user.put("/f", "").await.unwrap();
        assert_eq!(used(), 1);
    });
}

#[test]
fn a_panic_in_any_task_fails_the_run() {
    let result = Cell::run(Plan::new(0), async |cell| {
        tokio::spawn(async { panic!("on purpose") });
        cell.sleep(crate::support::secs(1)).await;
    });
    assert!(result.unwrap_err().contains("on purpose"));
}

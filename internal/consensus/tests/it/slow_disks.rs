//! Tests that slow syncs slow elections and writes, and nothing else.

use std::{sync::Arc, time::Duration};

use rimlock_admin as admin;
use rimlock_consensus::Log;
use rimlock_proto::Epoch;
use rimlock_types::CellStatus;
use tokio::time::{sleep, timeout};

use crate::{
    PLAIN,
    cell::{Cell, TIMEOUT, options, until},
};

/// This delay is longer than a follower waits for its master, so a vote outlasts every timer of a
/// quick election.
const SLOW: Duration = Duration::from_millis(600);
/// An election may need another term or two after a split vote, but not one after another.
const MOST_TERMS: u64 = 4;

impl Cell {
    fn slow_disks(&self, sites: impl IntoIterator<Item = usize>, delay: Duration) {
        for site in sites {
            self.sites[site].up().server.slow_disk(delay);
        }
    }

    /// Waits until each partition has its preferred master, and so no reason to change it.
    async fn settle(&self) {
        let is_preferred = |status: &CellStatus| {
            let mut partitions = status.partitions.iter();
            partitions.all(|it| it.master.as_ref() == Some(&it.replicas[0].address))
        };
        self.status_when("the cell has settled", |it| it.is_healthy() && is_preferred(it)).await;
    }

    async fn epochs(&self, partitions: u32) -> Vec<Epoch> {
        let mut epochs = Vec::new();
        for partition in 0..partitions {
            epochs.push(self.master(partition).await.1.epoch());
        }
        epochs
    }

    /// Checks that each partition commits again, within a few terms of its epoch `before`.
    async fn assert_elects(&self, before: &[Epoch]) {
        for (partition, before) in (0..).zip(before) {
            self.put(partition, "k", "v").await;
            let now = self.master(partition).await.1.epoch();
            assert!(now.0 <= before.0 + MOST_TERMS, "the epoch went from {before:?} to {now:?}");
        }
    }
}

/// Checks that the master with this `log` is confirmed again and again, for longer than an election
/// takes.
async fn assert_keeps_confirming(log: &Arc<dyn Log>) {
    for _ in 0..40 {
        timeout(TIMEOUT, log.confirm()).await.unwrap().unwrap();
        sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_master_is_replaced_while_partitions_share_slow_disks() {
    let mut cell = Cell::new(3, 6).await;
    cell.settle().await;
    let before = cell.epochs(6).await;
    cell.slow_disks(0..3, SLOW);
    cell.sites[0].stop().await;
    cell.assert_elects(&before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_master_is_replaced_whichever_of_five_disks_are_slow() {
    for slow_sites in [1..2, 1..4, 2..5, 1..5] {
        let mut cell = Cell::new(5, 1).await;
        cell.settle().await;
        let before = cell.epochs(1).await;
        cell.slow_disks(slow_sites, 2 * SLOW);
        cell.sites[0].stop().await;
        cell.assert_elects(&before).await;
        cell.stop().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_vote_counts_however_late_it_comes() {
    let mut cell = Cell::new(3, 1).await;
    cell.settle().await;
    let before = cell.epochs(1).await;
    cell.sites[2].up().server.stall_disk(true);
    cell.sites[0].stop().await;
    // The sleep is longer than a link between servers may stay silent.
    sleep(Duration::from_secs(5)).await;
    cell.sites[2].up().server.stall_disk(false);
    cell.assert_elects(&before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cell_is_formed_and_restarted_on_slow_disks() {
    let mut cell = Cell::blank(3, |_| {}).await;
    cell.slow_disks(0..3, SLOW);
    admin::init(&PLAIN, &cell.endpoints(), options(4)).await.unwrap();
    cell.assert_elects(&[Epoch(0); 4]).await;

    let before = cell.epochs(4).await;
    cell.stop().await;
    for site in 0..3 {
        cell.sites[site].start().await;
        cell.slow_disks([site], SLOW);
    }
    cell.assert_elects(&before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_hands_over_and_stops_on_slow_disks() {
    let mut cell = Cell::new(3, 4).await;
    cell.settle().await;
    let before = cell.epochs(4).await;
    cell.slow_disks(0..3, 2 * SLOW);
    cell.sites[0].up().server.hand_over().await;
    cell.sites[0].stop().await;
    cell.assert_elects(&before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_outlasts_a_change_of_members_on_slow_disks() {
    let mut cell = Cell::new(3, 1).await;
    cell.settle().await;
    let newcomer = cell.add_blank_site().await;
    let (_, log) = cell.master(0).await;
    cell.slow_disks(0..4, SLOW);
    let status = cell.change(Some(2), Some(newcomer)).await.unwrap();
    assert!(status.server(&cell.sites[2].endpoint()).is_none());
    log.confirm().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newcomer_with_the_only_slow_disk_joins_under_load() {
    let mut cell = Cell::new(3, 1).await;
    let newcomer = cell.add_blank_site().await;
    cell.slow_disks([newcomer], SLOW);
    let load = async {
        loop {
            cell.put(0, "k", "v").await;
            sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::select! {
        () = load => {}
        changed = cell.change(Some(2), Some(newcomer)) => assert_eq!(changed.unwrap().servers.len(), 3),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_with_the_only_slow_disk_stays_master_under_load() {
    let cell = Cell::new(3, 1).await;
    cell.settle().await;
    let (master, log) = cell.master(0).await;
    cell.slow_disks([master], 3 * SLOW);
    // The large entries fill the master's backlog, so the later ones have to wait for its disk.
    let large = format!("k={}", "x".repeat(1024 * 1024));
    let entries = std::iter::repeat_n("k=v", 1000).chain(std::iter::repeat_n(&*large, 40));
    for entry in entries {
        timeout(TIMEOUT, log.append(entry.to_owned().into())).await.unwrap().unwrap();
    }
    log.confirm().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mastership_returns_to_its_preferred_server_only_once_that_disk_is_quick() {
    let mut cell = Cell::new(3, 1).await;
    cell.settle().await;
    cell.sites[0].stop().await;
    let (_, log) = cell.master(0).await;
    cell.sites[0].start().await;
    cell.slow_disks([0], SLOW);
    cell.status_when("it has caught up", CellStatus::is_healthy).await;
    assert_keeps_confirming(&log).await;
    cell.slow_disks([0], Duration::ZERO);
    cell.settle().await;
}

/// A stalled disk finishes no sync, so a confirmation that ends in this test has waited for no
/// disk.
#[tokio::test(flavor = "multi_thread")]
async fn a_master_is_confirmed_while_entries_and_checkpoints_wait_for_every_disk() {
    let cell = Cell::tuned(3, 1, |config| config.checkpoint_entries = 2).await;
    cell.settle().await;
    let (_, log) = cell.master(0).await;
    // With one disk stalled these entries still commit, and bring on checkpoints and trims.
    cell.sites[0].up().server.stall_disk(true);
    for _ in 0..10 {
        log.append("k=v".into()).await.unwrap();
    }
    cell.sites[1].up().server.stall_disk(true);
    cell.sites[2].up().server.stall_disk(true);
    let mut write = log.append("waiting=v".into());
    tokio::select! {
        _ = &mut write => panic!("a write ended without any disk"),
        () = assert_keeps_confirming(&log) => {}
    }
    for site in &cell.sites {
        site.up().server.stall_disk(false);
    }
    write.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_is_confirmed_while_a_new_map_waits_for_the_disks() {
    let mut cell = Cell::new(3, 2).await;
    cell.settle().await;
    let newcomer = cell.add_blank_site().await;
    let (_, authority) = cell.master(0).await;
    let (_, other) = cell.master(1).await;
    // The followers commit the map and take it up, but the authority itself cannot save it.
    cell.sites[0].up().server.stall_disk(true);
    let version = |site: usize| cell.sites[site].up().host.map.lock().clone().unwrap().version();
    let before = version(1);
    let check = async {
        until("there is a new map", async || (version(1) > before).then_some(())).await;
        cell.sites[2].up().server.stall_disk(true);
        tokio::join!(assert_keeps_confirming(&authority), assert_keeps_confirming(&other));
    };
    tokio::select! {
        _ = cell.change(Some(2), Some(newcomer)) => panic!("the change ended without a disk"),
        () = check => {}
    }
    cell.stop().await;
}

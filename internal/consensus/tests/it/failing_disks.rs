//! Tests of disks that stall or fill while their servers run.

use std::time::Duration;

use rimlock_admin as admin;
use rimlock_consensus::Deposed;
use rimlock_proto::PartitionId;
use tokio::time::timeout;

use crate::{
    PLAIN,
    cell::{Cell, TIMEOUT, until},
    directories::{KEYS, stopped},
};

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_stops_the_server_and_loses_nothing_acknowledged() {
    let mut cell = Cell::new(1, 1).await;
    cell.put(0, "before", "v").await;
    let server = cell.sites[0].up().server.clone();
    server.fill_disk();
    let (_, log) = cell.master(0).await;
    assert_eq!(timeout(TIMEOUT, log.append("during=v".into())).await.unwrap(), Err(Deposed));
    let cause = server.failed().await;
    assert!(cause.contains("cannot write to") && cause.contains("space"), "{cause}");
    assert!(!server.is_ready());
    cell.stop().await;
    cell.start().await;
    assert!(cell.agreed(0).await.into_keys().eq([b"before"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_fills_during_a_checkpoint_loses_nothing() {
    let mut cell = stopped().await;
    cell.start().await;
    cell.put(0, "last", "v").await;
    let status = cell.status_when("it is healthy", rimlock_types::CellStatus::is_healthy).await;
    let server = cell.sites[0].up().server.clone();
    server.fill_disk();
    // An export writes a checkpoint, and nothing else.
    assert!(admin::Export::begin(&PLAIN, &status, PartitionId(0)).await.is_err());
    assert!(server.failed().await.contains("space"));
    cell.stop().await;
    cell.start().await;
    assert_eq!(cell.agreed(0).await.len(), KEYS + 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_waits_for_a_majority_of_disks_and_no_more() {
    let cell = Cell::new(3, 1).await;
    cell.sites[0].up().server.stall_disk(true);
    cell.put(0, "one stalled", "v").await;
    cell.sites[1].up().server.stall_disk(true);
    let mut write = Box::pin(cell.put(0, "two stalled", "v"));
    assert!(timeout(Duration::from_secs(1), &mut write).await.is_err());
    cell.sites[1].up().server.stall_disk(false);
    write.await;
    cell.sites[0].up().server.stall_disk(false);
    assert_eq!(cell.agreed(0).await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_whose_disk_stays_stalled_is_replaced_and_learns_of_it() {
    let cell = Cell::new(3, 1).await;
    let (master, log) = cell.master(0).await;
    let stalled = cell.sites[master].up();
    stalled.server.stall_disk(true);
    // The followers' disks suffice, until the master gives up on its own.
    let write = async {
        while log.append("k=v".into()).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(TIMEOUT, write).await.unwrap();
    assert!(cell.sites[master].log(0).is_none());
    let named = async || stalled.host.masters.lock().values().all(|known| known.0 > log.epoch());
    until("it can name its successor", async || named().await.then_some(())).await;
    cell.put(0, "after", "v").await;
    stalled.server.stall_disk(false);
    assert_eq!(cell.agreed(0).await.len(), 2);
}

//! Tests that entries reach every replica, through restarts, trimming and snapshots.

use std::time::Duration;

use rimlock_consensus::{Deposed, MAX_ENTRY_BYTES};
use tokio::time::timeout;

use crate::cell::{Cell, TIMEOUT, until};

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_a_restart_of_every_server() {
    let mut cell = Cell::tuned(3, 2, |config| config.checkpoint_entries = 20).await;
    for n in 0..50 {
        cell.put(n % 2, &format!("k{n}"), "v").await;
    }
    cell.put(0, "k0", "").await;
    let before = [cell.agreed(0).await, cell.agreed(1).await];
    assert_eq!([before[0].len(), before[1].len()], [24, 25]);
    let epoch = cell.master(0).await.1.epoch();
    cell.stop().await;
    cell.start().await;
    assert_eq!([cell.agreed(0).await, cell.agreed(1).await], before);
    assert!(cell.master(0).await.1.epoch() > epoch, "no epoch is resumed");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_server_is_a_cell() {
    let mut cell = Cell::new(1, 2).await;
    cell.put(1, "k", "v").await;
    let epoch = cell.master(1).await.1.epoch();
    cell.sites[0].up().server.hand_over().await;
    cell.stop().await;
    cell.start().await;
    assert_eq!(cell.agreed(1).await.len(), 1);
    assert!(cell.master(1).await.1.epoch() > epoch);
    cell.status_when("it is healthy", |status| status.is_healthy()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn five_servers_carry_on_without_two() {
    let mut cell = Cell::new(5, 1).await;
    for n in 0..2 {
        cell.put(0, &format!("k{n}"), "v").await;
        let (master, log) = cell.master(0).await;
        cell.sites[master].stop().await;
        assert_eq!(log.append("late=v".into()).await, Err(Deposed));
        assert_eq!(log.confirm().await, Err(Deposed));
    }
    cell.put(0, "k2", "v").await;
    assert_eq!(cell.agreed(0).await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_missed_the_trimmed_log_catches_up_by_a_snapshot() {
    let mut cell = Cell::tuned(3, 1, |config| config.checkpoint_entries = 10).await;
    cell.put(0, "deleted", "v").await;
    for n in 0..12 {
        cell.put(0, &format!("early{n}"), "v").await;
    }
    cell.agreed(0).await;
    let missed_from = cell.sites[2].describe().await.replicas[0].entries;
    cell.sites[2].stop().await;
    cell.put(0, "deleted", "").await;
    // These values are more than one message could hold.
    for n in 0..40 {
        cell.put(0, &format!("big{n}"), &"x".repeat(256 * 1024)).await;
    }
    until("both logs are trimmed", async || {
        cell.put(0, "filler", "v").await;
        let mut trimmed = u64::MAX;
        for site in &cell.sites[..2] {
            trimmed = trimmed.min(site.describe().await.replicas[0].trimmed);
        }
        (trimmed > missed_from + 45).then_some(())
    })
    .await;
    cell.start().await;
    let values = cell.agreed(0).await;
    assert_eq!(values.len(), 53);
    assert!(!values.contains_key(&b"deleted"[..]));

    // The snapshot that the third server installed is on its own disk, so it has that state when it
    // starts alone.
    cell.stop().await;
    cell.sites[2].start().await;
    let own = cell.sites[2].machine(0).unwrap().0.lock().values.clone();
    assert!(own.contains_key(&b"big39"[..]) && !own.contains_key(&b"deleted"[..]));
    cell.start().await;
    assert_eq!(cell.agreed(0).await, values);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_few_large_entries_bring_on_a_checkpoint() {
    let mut cell = Cell::tuned(3, 1, |config| config.checkpoint_bytes = 1024 * 1024).await;
    let largest = "x".repeat(MAX_ENTRY_BYTES - 2);
    until("the log is trimmed", async || {
        cell.put(0, "k", &largest).await;
        let report = cell.sites[0].describe().await.replicas.remove(0);
        assert!(report.entries < 200);
        (report.trimmed > 0).then_some(())
    })
    .await;
    cell.stop().await;
    cell.sites[0].start().await;
    let machine = cell.sites[0].machine(0).unwrap();
    let state = machine.0.lock();
    assert_eq!((state.loads, state.applied), (1, 0));
    assert_eq!(state.values[&b"k"[..]].len(), largest.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_without_a_quorum_neither_confirms_nor_commits() {
    let mut cell = Cell::new(3, 1).await;
    let (master, log) = until("one master is left alone", async || {
        cell.start().await;
        let (master, log) = cell.master(0).await;
        for other in [1, 2] {
            cell.sites[(master + other) % 3].stop().await;
        }
        cell.sites[master].log(0).is_some().then_some((master, log))
    })
    .await;
    let mut confirm = log.confirm();
    let mut append = log.append("k=v".into());
    let either = futures_util::future::select(&mut confirm, &mut append);
    assert!(timeout(Duration::from_secs(1), either).await.is_err());
    let status = cell.status_when("no master is shown", |status| !status.is_available()).await;
    assert_eq!(status.partitions[0].replicas.iter().filter(|replica| replica.up).count(), 1);
    assert!(!status.can_stop(&cell.sites[master].endpoint()));
    until("it is unready", async || (!cell.sites[master].up().server.is_ready()).then_some(()))
        .await;

    cell.start().await;
    let appended = timeout(TIMEOUT, append).await.unwrap();
    assert!(appended.is_err() || cell.agreed(0).await.len() == 1);
    cell.put(0, "after", "v").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_entry_that_the_machine_cannot_apply_stops_the_server() {
    let mut cell = Cell::new(1, 1).await;
    let (_, log) = cell.master(0).await;
    assert_eq!(timeout(TIMEOUT, log.append("nonsense".into())).await.unwrap(), Err(Deposed));
    let cause = cell.sites[0].up().server.failed().await;
    assert!(cause.contains("partition 0") && cause.contains("equals sign"), "{cause}");
    cell.stop().await;
}

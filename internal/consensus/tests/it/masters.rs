//! Tests of which server is master, and of how the hosts and the metrics learn that.

use rimlock_proto::PartitionId;
use rimlock_types::CellStatus;

use crate::cell::{Cell, until};

fn is_even(status: &CellStatus) -> bool {
    let masterships = |server: &rimlock_types::ServerStatus| {
        status.partitions.iter().filter(|p| p.master.as_ref() == Some(&server.address)).count()
    };
    status.servers.iter().all(|server| masterships(server) == 2)
}

#[tokio::test(flavor = "multi_thread")]
async fn masterships_spread_evenly_and_return_after_a_restart() {
    let mut cell = Cell::new(3, 6).await;
    cell.status_when("masterships are even", is_even).await;
    cell.sites[0].stop().await;
    let status = cell.status_when("all have masters", CellStatus::is_available).await;
    assert!(!status.is_healthy() && status.partitions.iter().all(|p| p.failures_tolerated == 0));
    let [down, up, _] = &cell.endpoints()[..] else { unreachable!() };
    cell.status_when("only the stopped one may stop", |s| s.can_stop(down) && !s.can_stop(up))
        .await;
    cell.start().await;
    let status = cell.status_when("they are back", |s| is_even(s) && s.is_healthy()).await;
    assert!(status.can_stop(up) && status.partitions.iter().all(|p| p.failures_tolerated == 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_replica_tells_its_host_of_the_master_even_after_a_restart() {
    let mut cell = Cell::new(3, 1).await;
    for stop_master in [false, true] {
        let (master, _) = cell.master(0).await;
        let victim = if stop_master { master } else { (master + 1) % 3 };
        cell.sites[victim].stop().await;
        cell.sites[victim].start().await;
        until("all know the master", async || {
            let (master, log) = cell.master(0).await;
            let expected = (log.epoch(), cell.sites[master].endpoint());
            let mut hosts = cell.sites.iter().map(|site| &site.up().host.masters);
            hosts.all(|known| known.lock().get(&PartitionId(0)) == Some(&expected)).then_some(())
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_hands_over_leaves_every_partition_with_another_master() {
    let mut cell = Cell::new(3, 6).await;
    cell.status_when("masterships are even", |s| is_even(s) && s.is_healthy()).await;
    let leaving = &cell.sites[0];
    leaving.up().server.hand_over().await;
    assert!(!leaving.up().server.is_ready());
    let known = leaving.up().host.masters.lock().clone();
    for partition in 0..6 {
        assert!(leaving.log(partition).is_none());
        assert_ne!(known[&PartitionId(partition)].1, leaving.endpoint());
        cell.put(partition, "k", "v").await;
    }
    // The sleep is longer than it takes a mastership to return to its preferred server.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    assert!((0..6).all(|partition| leaving.log(partition).is_none()));
    cell.sites[0].stop().await;
    assert_eq!(cell.agreed(0).await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mastership_is_not_handed_to_a_dead_server() {
    let mut cell = Cell::new(3, 1).await;
    cell.status_when("all are caught up", CellStatus::is_healthy).await;
    cell.sites[1].stop().await;
    cell.put(0, "k", "v").await;
    cell.sites[0].up().server.hand_over().await;
    let known = cell.sites[0].up().host.masters.lock()[&PartitionId(0)].1.clone();
    assert_eq!(known, cell.sites[2].endpoint());
    assert_eq!(cell.agreed(0).await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_server_reports_its_own_metrics() {
    let cell = Cell::new(3, 1).await;
    cell.put(0, "k", "v").await;
    let value = |site: usize, name: &str| {
        let text = cell.sites[site].up().metrics.render();
        text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<f64>().ok())
    };
    until("the gauges settle", async || {
        let (master, _) = cell.master(0).await;
        let settled = |site| {
            let gauge = |name| value(site, &format!("rimlock_raft_{name}{{partition=\"0\"}}"));
            gauge("is_master") == Some(f64::from(site == master))
                && gauge("has_master") == Some(1.0)
                && gauge("replica_lag_entries") == Some(0.0)
                && gauge("master_changes_total") >= Some(1.0)
                && value(site, "rimlock_disk_sync_duration_seconds_count") >= Some(2.0)
                && value(site, "rimlock_disk_bytes") > Some(0.0)
                && cell.sites[site].up().server.is_ready()
        };
        (0..3).all(settled).then_some(())
    })
    .await;
}

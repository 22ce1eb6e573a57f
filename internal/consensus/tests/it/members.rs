//! Tests of adding, removing and replacing servers.

use std::{fs, time::Duration};

use rimlock_admin::{self as admin, MemberChange};
use rimlock_proto::{Code, Failure};
use rimlock_types::CellStatus;
use tokio::time::{sleep, timeout};

use crate::{
    PLAIN,
    cell::{Cell, Site, TIMEOUT, options, until},
};

impl Cell {
    /// Starts a blank server, and returns the number of its site.
    pub async fn add_blank_site(&mut self) -> usize {
        let mut site = Site::new();
        site.config.checkpoint_entries = self.sites[0].config.checkpoint_entries;
        site.start().await;
        self.sites.push(site);
        self.sites.len() - 1
    }

    fn request(&self, remove: Option<usize>, add: Option<usize>) -> MemberChange {
        let at = |site: usize| self.sites[site].endpoint();
        match (remove.map(at), add.map(at)) {
            (Some(old), Some(new)) => MemberChange::Replace(old, new),
            (Some(old), None) => MemberChange::Remove(old),
            (None, new) => MemberChange::Add(new.unwrap()),
        }
    }

    /// Removes and adds the servers of these sites, and waits until all replicas have moved.
    pub async fn change(
        &self,
        remove: Option<usize>,
        add: Option<usize>,
    ) -> Result<CellStatus, Failure> {
        let endpoints = self.endpoints();
        let change = self.request(remove, add);
        timeout(2 * TIMEOUT, admin::change_members(&PLAIN, &endpoints, &change, |_| {}))
            .await
            .unwrap()
    }

    /// Returns how many replicas the server of `site` runs.
    fn held(&self, site: usize) -> usize {
        self.sites[site].up().host.open.lock().len()
    }

    async fn fill(&self, partitions: u32, keys: std::ops::Range<usize>) {
        for partition in 0..partitions {
            for key in keys.clone() {
                self.put(partition, &key.to_string(), "v").await;
            }
        }
    }
}

/// Returns how many replicas each partition has.
fn holders(status: &CellStatus) -> Vec<usize> {
    status.partitions.iter().map(|partition| partition.replicas.len()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_added_server_gets_replicas_by_snapshot_and_a_mastership() {
    let mut cell = Cell::tuned(3, 4, |config| config.checkpoint_entries = 4).await;
    cell.fill(4, 0..30).await;
    let new = cell.add_blank_site().await;
    let status = cell.change(None, Some(new)).await.unwrap();
    assert!(status.servers.len() == 4 && holders(&status) == [3; 4]);
    until("each holds three", async || (0..4).all(|site| cell.held(site) == 3).then_some(())).await;
    let leads = async || (0..4).find(|&partition| cell.sites[new].log(partition).is_some());
    until("the newcomer is a master", leads).await;
    let map = cell.map().await;
    cell.change(None, Some(new)).await.unwrap();
    assert_eq!(cell.map().await, map);

    cell.stop().await;
    cell.start().await;
    for partition in 0..4 {
        assert_eq!(cell.agreed(partition).await.len(), 30);
    }
    assert!((0..4).all(|site| cell.held(site) == 3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_server_can_come_back_and_misses_no_deletion() {
    let mut cell = Cell::tuned(4, 2, |config| config.checkpoint_entries = 4).await;
    cell.fill(2, 0..20).await;
    assert_eq!(holders(&cell.change(Some(1), None).await.unwrap()), [3, 3]);
    until("it has let go", async || (cell.held(1) == 0).then_some(())).await;
    assert!(!cell.sites[1].up().server.is_ready());
    assert_eq!(cell.change(Some(1), None).await.unwrap().servers.len(), 3);
    let refusal = cell.change(Some(0), None).await.unwrap_err();
    assert!(
        refusal.code() == Code::NotEmpty && refusal.message.contains("3 replicas"),
        "{refusal}"
    );

    cell.put(0, "0", "").await;
    cell.put(1, "0", "").await;
    cell.change(Some(2), Some(1)).await.unwrap();
    cell.stop().await;
    cell.start().await;
    // The replaced server may have been stopped before it learnt that the move was over.
    until("the other has let go", async || (cell.held(2) == 0).then_some(())).await;
    assert_eq!(cell.held(1), 2);
    assert_eq!((cell.agreed(0).await.len(), cell.agreed(1).await.len()), (19, 19));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_server_replaces_its_former_self() {
    let mut cell = Cell::new(3, 2).await;
    cell.fill(2, 0..5).await;
    cell.sites[0].stop().await;
    fs::remove_dir_all(&cell.sites[0].config.data).unwrap();
    cell.start().await;
    let refusal = cell.change(None, Some(0)).await.unwrap_err();
    assert!(refusal.message.contains("rimlock member replace"), "{refusal}");
    let status = cell.change(Some(0), Some(0)).await.unwrap();
    assert!(status.servers.len() == 3 && status.servers.iter().all(|server| server.up));
    let map = cell.map().await;
    cell.change(Some(0), Some(0)).await.unwrap();
    assert_eq!(cell.map().await, map);

    // The wiped server votes again, so the cell can do without another.
    cell.sites[1].stop().await;
    cell.fill(2, 5..6).await;
    assert_eq!((cell.agreed(0).await.len(), cell.agreed(1).await.len()), (6, 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sole_replica_moves_and_so_does_its_servers_address() {
    let mut cell = Cell::new(1, 2).await;
    cell.fill(2, 0..5).await;
    let new = cell.add_blank_site().await;
    cell.change(Some(0), Some(new)).await.unwrap();
    cell.stop().await;

    let mut elsewhere = Site::new();
    elsewhere.config.data = cell.sites[new].config.data.clone();
    elsewhere.start().await;
    cell.sites.push(elsewhere);
    let status = cell.change(Some(new), Some(new + 1)).await.unwrap();
    let address = cell.sites[new + 1].endpoint();
    assert!(status.servers.len() == 1 && status.servers[0].address == address);
    let masters = &cell.sites[new + 1].up().host.masters;
    let told = async || {
        (masters.lock().values().filter(|(_, at)| *at == address).count() == 2).then_some(())
    };
    until("clients would hear of the address", told).await;
    assert_eq!((cell.agreed(0).await.len(), cell.agreed(1).await.len()), (5, 5));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_whose_address_changes_finds_the_entries_that_were_still_being_synced() {
    let mut cell = Cell::new(1, 1).await;
    cell.stop().await;
    let mut elsewhere = Site::new();
    elsewhere.config.data = cell.sites[0].config.data.clone();
    elsewhere.start().await;
    cell.sites.push(elsewhere);
    let (_, log) = cell.master(0).await;
    cell.sites[1].up().server.slow_disk(Duration::from_millis(200));
    let load = async {
        for key in 0_u64.. {
            tokio::spawn(log.append(format!("{key}=v").into()));
            sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        () = load => {}
        changed = cell.change(Some(0), Some(1)) => assert_eq!(changed.unwrap().servers.len(), 1),
    }
    cell.put(0, "after", "v").await;
    let before = cell.agreed(0).await;
    cell.sites[1].stop().await;
    cell.sites[1].start().await;
    assert_eq!(cell.agreed(0).await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_made_at_once_all_count_or_are_refused() {
    let mut cell = Cell::new(3, 4).await;
    cell.fill(4, 0..3).await;
    let a = cell.add_blank_site().await;
    let b = cell.add_blank_site().await;
    let (first, second) = tokio::join!(cell.change(Some(0), Some(a)), cell.change(None, Some(b)));
    assert!(first.is_ok() && second.is_ok(), "{first:?} {second:?}");
    // Only one of the four servers can go, since each partition has three replicas.
    let (first, second) = tokio::join!(cell.change(Some(1), None), cell.change(Some(2), None));
    assert_ne!(first.is_ok(), second.is_ok(), "{first:?} {second:?}");
    let status = cell.status_when("it is healthy", CellStatus::is_healthy).await;
    assert!(status.servers.len() == 3 && holders(&status) == [3; 4]);
    for partition in 0..4 {
        assert_eq!(cell.agreed(partition).await.len(), 3);
    }
}

/// Leaves a replacement of server 0 waiting for its newcomer, whose disk is stalled.
async fn stuck_replacement() -> (Cell, usize) {
    let mut cell = Cell::new(3, 2).await;
    cell.fill(2, 0..5).await;
    let new = cell.add_blank_site().await;
    cell.sites[new].up().server.stall_disk(true);
    let begun = |status: &CellStatus| status.moving().count() == 2;
    tokio::select! {
        ended = cell.change(Some(0), Some(new)) => panic!("it did not wait: {ended:?}"),
        _ = cell.status_when("it has begun", begun) => {}
    }
    (cell, new)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newcomer_has_no_vote_until_it_catches_up_and_the_change_outlives_a_restart() {
    let (mut cell, new) = stuck_replacement().await;
    let whole = |status: &CellStatus| status.partitions.iter().all(|p| p.failures_tolerated == 1);
    let status = cell.status_when("the old three are the voters", whole).await;
    let address = cell.sites[new].endpoint();
    let mut replicas = status.partitions.iter().flat_map(|partition| &partition.replicas);
    assert!(replicas.all(|replica| replica.voter == (replica.address != address)));
    assert!(!status.is_healthy() && status.can_stop(&cell.sites[1].endpoint()));
    cell.sites[1].stop().await;
    cell.fill(2, 5..6).await;

    cell.stop().await;
    cell.start().await;
    let status = cell.status_when("it has finished by itself", CellStatus::is_healthy).await;
    assert!(status.servers.len() == 3 && status.server(&address).is_some());
    assert_eq!((cell.agreed(0).await.len(), cell.agreed(1).await.len()), (6, 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replacement_whose_newcomer_dies_can_be_undone() {
    let (mut cell, new) = stuck_replacement().await;
    cell.sites[new].stop().await;
    let status = cell.change(Some(new), Some(0)).await.unwrap();
    assert!(status.servers.len() == 3 && status.server(&cell.sites[new].endpoint()).is_none());
    cell.sites[1].stop().await;
    cell.fill(2, 5..6).await;
    assert_eq!(cell.agreed(0).await.len(), 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_a_typo_and_a_lost_quorum_change_nothing() {
    let mut cell = Cell::new(3, 1).await;
    let mut theirs = Cell::new(1, 1).await;
    let ours = admin::survey(&PLAIN, &cell.endpoints()).await.unwrap();
    let other = theirs.sites[0].describe().await.map.unwrap();
    cell.sites.append(&mut theirs.sites);
    let refusal = cell.change(Some(2), Some(3)).await.unwrap_err().message;
    assert!(
        refusal.contains(&ours.status.cell.to_string())
            && refusal.contains(&format!("{:016x}", other.id))
    );
    assert_eq!(cell.change(Some(3), None).await.unwrap_err().code(), Code::NotFound);
    assert_eq!(cell.sites[3].describe().await.map.unwrap(), other);

    let new = cell.add_blank_site().await;
    cell.sites[1].stop().await;
    cell.sites[2].stop().await;
    assert_eq!(cell.change(Some(2), Some(new)).await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(cell.sites[0].describe().await.map.as_ref(), Some(&ours.map));
    assert!(cell.sites[new].describe().await.map.is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_server_is_replaced_if_asked_and_learns_of_it_on_its_return() {
    let limit = Duration::from_secs(3);
    let mut cell = Cell::blank(4, |config| config.replace_after = Some(limit)).await;
    admin::init(&PLAIN, &cell.endpoints(), options(2)).await.unwrap();
    cell.fill(2, 0..5).await;
    let died = std::time::Instant::now();
    cell.sites[1].stop().await;
    let status = cell.status_when("it is gone", CellStatus::is_healthy).await;
    assert!(died.elapsed() >= limit && status.servers.len() == 3 && holders(&status) == [3, 3]);
    cell.start().await;
    until("it has let go", async || (cell.held(1) == 0).then_some(())).await;
    assert_eq!((cell.agreed(0).await.len(), cell.agreed(1).await.len()), (5, 5));
}

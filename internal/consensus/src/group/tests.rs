//! Tests of which candidates a replica admits.

use std::sync::Arc;

use bytes::Bytes;
use openraft::{EntryPayload, raft::VoteRequest};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CellId, Endpoint, Epoch, PartitionId};
use tokio::time::{Instant, sleep};

use super::{Replica, ReplicaContext, start_replica, timers::TICK};
use crate::{
    Config, Damaged, Host, Log, Machine, Record,
    disk::{Disk, keys},
    lifecycle::Lifecycle,
    peer::PeerLinks,
    raft::{Entry, LogId, Membership, Vote},
    store::MapStore,
    wire::Wire,
};

const PARTITION: PartitionId = PartitionId(0);

/// A host and a machine that do nothing.
struct Idle;

impl Host for Idle {
    fn adopt(&self, _: &PartitionMap) {}
    fn open(&self, _: PartitionId) -> Arc<dyn Machine> {
        Arc::new(Self)
    }
    fn close(&self, _: PartitionId) {}
    fn elected(&self, _: PartitionId, _: Epoch, _: &Endpoint) {}
}

impl Machine for Idle {
    fn apply(&self, _: Bytes) -> Result<(), Damaged> {
        Ok(())
    }
    fn take_changes(&self) -> crate::ChangedRecords<'_> {
        Box::new(std::iter::empty())
    }
    fn load(&self, _: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged> {
        Ok(())
    }
    fn lead(&self, _: Arc<dyn Log>) {}
    fn step_down(&self) {}
}

fn id(term: u64, index: u64) -> LogId {
    LogId::new(term.into(), index)
}

/// Starts a replica whose log has only an entry that makes it the sole voter.
async fn start(data: &tempfile::TempDir, floor: Option<LogId>) -> Arc<Replica> {
    let config = Config::new(data.path().into(), ":1".parse().unwrap());
    let lifecycle = Arc::<Lifecycle>::default();
    let disk = Disk::open(&config, &lifecycle).await.unwrap();
    let members = Membership::new_with_defaults(vec![[disk.server.0].into()], []);
    let first = Entry { log_id: id(0, 0), payload: EntryPayload::Membership(members) };
    let floor = (keys::floor(PARTITION), floor.map(|id| id.to_bytes()));
    disk.write(vec![(keys::entry(PARTITION, 0), Some(first.to_bytes())), floor]).await.unwrap();
    let map = PartitionMap::for_new_cell(
        CellId(1),
        "test",
        &[(disk.server, config.advertise.clone())],
        1,
        1,
    );
    let maps = MapStore::new(disk.clone(), map.unwrap());
    let links = Arc::new(PeerLinks::new(maps.clone(), lifecycle.clone(), Default::default()));
    let context = ReplicaContext {
        config,
        maps,
        host: Arc::new(Idle),
        disk,
        links,
        lifecycle,
        first_tick: Instant::now(),
    };
    start_replica(&Arc::new(context), PARTITION).await.unwrap()
}

#[tokio::test]
async fn a_replica_helps_to_elect_no_candidate_with_less_than_it_erased() {
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let returned = start(&directories[0], Some(id(3, 9))).await;
    let ask = |last| VoteRequest {
        vote: Vote::new(5, 7),
        last_log_id: Some(last),
        leadership_transfer_from: None,
    };
    assert!(
        returned.admit_vote(ask(id(3, 8))).is_err() && returned.admit_vote(ask(id(2, 20))).is_err()
    );
    assert!(returned.admit_vote(ask(id(3, 9))).is_ok());

    // A replica that erased nothing starts later, and becomes master while the first has still not
    // campaigned.
    let fresh = start(&directories[1], None).await;
    while fresh.leader_log().is_none() {
        sleep(TICK).await;
    }
    assert_eq!(returned.vote(), None);
    tokio::join!(returned.shut_down(), fresh.shut_down());
}

#[tokio::test]
async fn a_transfer_counts_only_for_the_term_after_the_masters() {
    let directory = tempfile::tempdir().unwrap();
    let replica = start(&directory, None).await;
    while replica.leader_log().is_none() {
        sleep(TICK).await;
    }
    let master = replica.vote().unwrap();
    let asked_by = |term| {
        let vote = Vote::new(term, 7);
        let request = VoteRequest { vote, last_log_id: None, leadership_transfer_from: Some(vote) };
        replica.admit_vote(request).unwrap().leadership_transfer_from
    };
    assert_eq!(asked_by(master.leader_id.term + 1), Some(master));
    assert_eq!(asked_by(master.leader_id.term), None);
    assert_eq!(asked_by(master.leader_id.term + 2), None);
    replica.shut_down().await;
}

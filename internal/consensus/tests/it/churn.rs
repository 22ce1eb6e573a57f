//! Tests of writes and reads while servers stop, stall and hand over, with checkpoints all the
//! time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rimlock_proto::{Epoch, PartitionId};
use tokio::{
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    cell::{Cell, until},
    machine::TestHost,
};

const PARTITIONS: u32 = 3;
/// Keys are reused, so that a checkpoint has to carry overwrites.
const KEYS: u64 = 50;

/// What the workers share: the servers to try, and what has happened so far.
#[derive(Default)]
struct History {
    hosts: Mutex<Vec<Arc<TestHost>>>,
    /// The last number that each partition has acknowledged. Every number up to that one was
    /// written under the key `number % KEYS`.
    acknowledged: Mutex<BTreeMap<u32, u64>>,
    /// The host whose machine led each partition in each epoch.
    leaders: Mutex<BTreeMap<(u32, Epoch), Arc<TestHost>>>,
}

impl History {
    fn count(&self, partition: u32) -> u64 {
        self.acknowledged.lock().get(&partition).copied().unwrap_or(0)
    }
}

fn assert_holds(values: &crate::machine::Values, acknowledged: u64) {
    for number in (1..=acknowledged).rev().take(KEYS as usize) {
        let value = &values[(number % KEYS).to_string().as_bytes()];
        let found: u64 = str::from_utf8(value).unwrap().parse().unwrap();
        assert!(found >= number, "{number} was acknowledged, and {found} is there");
    }
}

/// Reads and writes `partition` for ever, through every machine that believes that it leads. A
/// deposed machine thus gets its chance to serve a stale read.
async fn work(history: Arc<History>, partition: u32) {
    loop {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let hosts = history.hosts.lock().clone();
        for host in hosts {
            let machine = host.open.lock().get(&PartitionId(partition)).cloned();
            let Some(machine) = machine else { continue };
            let Some(log) = machine.0.lock().log.clone() else { continue };
            let key = (partition, log.epoch());
            let first = history.leaders.lock().entry(key).or_insert_with(|| host.clone()).clone();
            assert!(Arc::ptr_eq(&first, &host), "two machines led in one epoch");
            let done = history.count(partition);
            let step = async {
                log.confirm().await?;
                assert_holds(&machine.0.lock().values, done);
                log.append(format!("{}={}", (done + 1) % KEYS, done + 1).into()).await
            };
            if let Ok(Ok(())) = timeout(Duration::from_millis(300), step).await {
                history.acknowledged.lock().insert(partition, done + 1);
            }
        }
    }
}

struct Load {
    history: Arc<History>,
    stop: CancellationToken,
    workers: Vec<JoinHandle<Option<()>>>,
}

impl Load {
    fn start() -> Self {
        let history = Arc::<History>::default();
        let stop = CancellationToken::new();
        let worker =
            |partition| stop.clone().run_until_cancelled_owned(work(history.clone(), partition));
        Self { workers: (0..PARTITIONS).map(worker).map(tokio::spawn).collect(), history, stop }
    }

    /// Waits until each partition has acknowledged `writes` more, on the servers that are running.
    async fn progress(&self, cell: &Cell, writes: u64) {
        let Self { history, workers, .. } = self;
        let running = cell.sites.iter().filter_map(|site| site.running.as_ref());
        *history.hosts.lock() = running.map(|running| running.host.clone()).collect();
        let goals: Vec<_> =
            (0..PARTITIONS).map(|partition| history.count(partition) + writes).collect();
        for (partition, goal) in (0..).zip(goals) {
            until("writes go on", async || {
                assert!(!workers[partition as usize].is_finished(), "a check failed");
                (history.count(partition) >= goal).then_some(())
            })
            .await;
        }
    }

    async fn finish(self, cell: &Cell) {
        self.stop.cancel();
        for worker in self.workers {
            worker.await.unwrap();
        }
        for partition in 0..PARTITIONS {
            assert_holds(&cell.agreed(partition).await, self.history.count(partition));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_acknowledged_is_lost_or_read_stale_through_stops_stalls_and_hand_overs() {
    let mut cell = Cell::tuned(3, PARTITIONS, |config| config.checkpoint_entries = 8).await;
    let load = Load::start();
    for round in 0..8 {
        load.progress(&cell, 40).await;
        let victim = round % 3;
        let server = cell.sites[victim].up().server.clone();
        match round % 4 {
            0 => cell.sites[victim].stop().await,
            1 => server.stall_disk(true),
            2 => {
                server.hand_over().await;
                cell.sites[victim].stop().await;
            }
            _ => {
                // A master on the victim is left with entries that no other replica has.
                server.stall_disk(true);
                cell.sites[(victim + 1) % 3].stop().await;
                cell.sites[(victim + 2) % 3].stop().await;
                sleep(Duration::from_millis(50)).await;
                cell.sites[victim].stop().await;
                cell.sites[(victim + 1) % 3].start().await;
                cell.sites[(victim + 2) % 3].start().await;
            }
        }
        load.progress(&cell, 40).await;
        server.stall_disk(false);
        cell.start().await;
    }
    load.finish(&cell).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_or_read_stale_while_servers_crash_in_the_middle_of_member_changes() {
    let seed = rand::random();
    println!("seed {seed}");
    let mut rng = StdRng::seed_from_u64(seed);
    let mut cell = Cell::tuned(3, PARTITIONS, |config| config.checkpoint_entries = 8).await;
    let mut members = [0, 1, 2];
    let mut outsider = cell.add_blank_site().await;
    let load = Load::start();
    for _ in 0..8 {
        load.progress(&cell, 10).await;
        // The server that left last comes back, so replicas return to disks that erased them.
        let leaver = &mut members[rng.random_range(0..3)];
        let begun = Duration::from_millis(rng.random_range(20..400));
        timeout(begun, cell.change(Some(*leaver), Some(outsider))).await.ok();
        cell.sites[rng.random_range(0..4)].stop().await;
        sleep(Duration::from_millis(rng.random_range(0..700))).await;
        cell.start().await;
        load.progress(&cell, 5).await;
        let status = cell.change(Some(*leaver), Some(outsider)).await.unwrap();
        std::mem::swap(leaver, &mut outsider);
        assert!(
            status.servers.len() == 3 && status.server(&cell.sites[outsider].endpoint()).is_none()
        );
    }
    load.finish(&cell).await;
}

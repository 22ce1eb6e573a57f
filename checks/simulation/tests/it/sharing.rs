//! The recipes that share work: the semaphore, shards, and the update by compare-and-swap.

use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use rimlock_client::{
    Status,
    recipes::{Semaphore, Shard, Shards, update},
};

use crate::support::*;

#[test]
fn waiters_for_a_semaphore_get_their_slots_in_order_and_no_newcomer_passes_them() {
    both_ways(async |cell, way| {
        let users = join_all(["a", "b", "c", "d"].map(|name| User::new(&cell, name, way))).await;
        let [holder, first, second, newcomer] =
            [0, 1, 2, 3].map(|user| Semaphore::new(&users[user], "/reboots", 2));
        let one = holder.acquire().await.unwrap();
        let two = holder.acquire().await.unwrap();
        let mut first = pin!(first.acquire());
        still_waits(&cell, secs(1), &mut first).await;
        let mut second = pin!(second.acquire());
        still_waits(&cell, secs(1), &mut second).await;
        fail_over(&cell, cell.partition_of("/reboots/slots").0 as usize).await;

        two.release().await.unwrap();
        assert!(matches!(newcomer.try_acquire().await, Err(Error::Busy(_))));
        let two = run_until(&mut second, first).await.unwrap();
        still_waits(&cell, LEASE, &mut second).await;
        one.release().await.unwrap();
        let _one = cell.within(MOMENT, second).await.unwrap().unwrap();
        two.release().await.unwrap();
        drop(newcomer.try_acquire().await.unwrap());
    });
}

#[test]
fn a_waiter_that_gives_up_or_dies_holds_nobody_up_and_a_dead_holders_slot_passes_on() {
    both_ways(async |cell, way| {
        let users = join_all(["a", "b", "c", "d"].map(|name| User::new(&cell, name, way))).await;
        let [holder, quitter, dying, last] =
            [0, 1, 2, 3].map(|user| Semaphore::new(&users[user], "/reboots", 1));
        let _slot = holder.acquire().await.unwrap();
        still_waits(&cell, secs(1), quitter.acquire()).await;
        let mut dying = pin!(dying.acquire());
        still_waits(&cell, secs(1), &mut dying).await;
        let mut last = pin!(last.acquire());
        still_waits(&cell, secs(1), &mut last).await;
        users[2].process.kill(Crash::Closed);
        still_waits(&cell, 2 * LEASE, &mut last).await;
        users[0].process.kill(Crash::Closed);
        drop(cell.within(2 * LEASE, last).await.unwrap().unwrap());
    });
}

#[test]
fn a_semaphore_takes_another_number_of_slots_only_while_none_is_held() {
    script(async |cell| {
        let user = User::new(&cell, "c", PROXIED).await;
        let slot = Semaphore::new(&user, "/s", 1).acquire().await.unwrap();
        let larger = Semaphore::new(&user, "/s", 2);
        let refusal = larger.acquire().await.unwrap_err();
        assert_eq!(refusal, Error::Invalid("/s is in use with 1 slots, not 2".into()));
        slot.release().await.unwrap();
        let _both = [larger.try_acquire().await.unwrap(), larger.try_acquire().await.unwrap()];
        assert!(matches!(larger.try_acquire().await, Err(Error::Busy(_))));
    });
}

/// Workers that share twelve shards. Each shard that one of them takes is checked for a second owner.
#[derive(Default)]
struct Workers {
    users: Mutex<BTreeMap<String, User>>,
    owned: Mutex<Vec<(String, Arc<Shard>)>>,
    /// How many times a worker has taken a shard.
    takes: Mutex<usize>,
}

impl Workers {
    async fn start(self: &Arc<Self>, cell: &Cell, name: &str, way: &str) {
        let user = User::new(cell, name, way).await;
        let mut worker = Shards::new(&user, "/work", 12).join().await.unwrap();
        self.users.lock().insert(name.to_owned(), user);
        let (workers, name) = (self.clone(), name.to_owned());
        tokio::spawn(async move {
            while let Ok(shard) = worker.next().await {
                tokio::spawn(workers.clone().own(name.clone(), Arc::new(shard)));
            }
        });
    }

    async fn own(self: Arc<Self>, name: String, shard: Arc<Shard>) {
        for (other, theirs) in self.owned.lock().iter() {
            let is_safe = theirs.lock().status() == Status::Safe;
            assert!(theirs.number() != shard.number() || !is_safe, "{name} and {other}: {shard:?}");
        }
        *self.takes.lock() += 1;
        self.owned.lock().push((name, shard.clone()));
        shard.revoked().await;
        self.owned.lock().retain(|(_, theirs)| !Arc::ptr_eq(theirs, &shard));
    }

    fn kill(&self, name: &str, crash: Crash) {
        self.users.lock()[name].process.kill(crash);
        self.owned.lock().retain(|(owner, _)| owner != name);
    }

    /// Waits for `span`, and returns how many shards each worker then has, and how many have moved.
    async fn after(&self, cell: &Cell, span: Duration) -> (Vec<usize>, usize) {
        cell.sleep(span).await;
        let mut counts = BTreeMap::<String, usize>::new();
        for (owner, _) in self.owned.lock().iter() {
            *counts.entry(owner.clone()).or_default() += 1;
        }
        (counts.into_values().collect(), std::mem::take(&mut self.takes.lock()))
    }
}

#[test]
fn shards_stay_even_and_as_few_move_as_must() {
    both_ways(async |cell, way| {
        let workers = Arc::<Workers>::default();
        for (name, shares, moves) in [
            ("a", &[12][..], 12),
            ("b", &[6, 6], 6),
            ("c", &[4, 4, 4], 4),
            ("d", &[3, 3, 3, 3], 3),
            ("e", &[3, 3, 2, 2, 2], 2),
        ] {
            workers.start(&cell, name, way).await;
            assert_eq!(workers.after(&cell, secs(2)).await, (shares.to_vec(), moves));
        }
        workers.kill("a", Crash::Silent);
        assert_eq!(workers.after(&cell, 3 * LEASE).await, (vec![3, 3, 3, 3], 3));
        workers.kill("d", Crash::Closed);
        assert_eq!(workers.after(&cell, 3 * LEASE).await, (vec![4, 4, 4], 3));
        fail_over(&cell, cell.partition_of("/work/shard-0").0 as usize).await;
        cell.kill_proxy(0, Crash::Closed);
        assert_eq!(workers.after(&cell, 3 * LEASE).await, (vec![4, 4, 4], 0));
    });
}

#[test]
fn a_worker_that_was_cut_off_loses_its_shards_and_gets_a_share_again() {
    both_ways(async |cell, way| {
        let workers = Arc::<Workers>::default();
        for name in ["a", "b", "c"] {
            workers.start(&cell, name, way).await;
        }
        assert_eq!(workers.after(&cell, secs(2)).await.0, [4, 4, 4]);
        for outage in [3 * LEASE, 8 * LEASE] {
            cell.network().cut_both_ways("a", "*");
            assert_eq!(workers.after(&cell, outage).await, (vec![6, 6], 4));
            cell.network().heal_both_ways("a", "*");
            assert_eq!(workers.after(&cell, 2 * LEASE).await, (vec![4, 4, 4], 4));
        }
    });
}

#[test]
fn a_worker_with_another_number_of_shards_is_refused_and_moves_none() {
    script(async |cell| {
        let workers = Arc::<Workers>::default();
        workers.start(&cell, "a", PROXIED).await;
        workers.after(&cell, secs(2)).await;
        let user = User::new(&cell, "c", PROXIED).await;
        let refusal = Shards::new(&user, "/work", 6).join().await.unwrap_err();
        assert_eq!(refusal, Error::Invalid("the workers of /work have 12 shards, not 6".into()));
        assert_eq!(workers.after(&cell, secs(2)).await, (vec![12], 0));
    });
}

#[test]
fn no_update_is_lost_or_doubled_among_rivals_and_through_a_fail_over() {
    both_ways(async |cell, way| {
        let path = file(&cell, 0, 0);
        let append = async |name| {
            let user = User::new(&cell, name, way).await;
            for _ in 0..10 {
                let add = |old: Option<&[u8]>| Ok([old.unwrap_or(b""), name.as_bytes()].concat());
                update(&user, &path, add).await.unwrap();
            }
        };
        let fail = async {
            cell.committed(|history| history.node(&path).map(drop)).await;
            fail_over(&cell, 0).await;
        };
        futures_util::join!(join_all(["a", "b", "c"].map(append)), fail);
        let text = committed_text(&cell, &path);
        assert_eq!(["a", "b", "c"].map(|name| text.matches(name).count()), [10, 10, 10]);
    });
}

#[test]
fn a_worker_joins_only_once_an_earlier_file_with_another_number_has_gone() {
    script(async |cell| {
        let workers = Arc::<Workers>::default();
        workers.start(&cell, "a", PROXIED).await;
        let refused = User::new(&cell, "c", PROXIED).await;
        let options = rimlock_client::SequentialOptions::new();
        let _file = refused.open_sequential("/work/worker-", "6", options).await.unwrap();
        let mut later = pin!(workers.start(&cell, "b", PROXIED));
        still_waits(&cell, LEASE, &mut later).await;
        refused.process.kill(Crash::Closed);
        later.await;
        workers.kill("a", Crash::Closed);
        assert_eq!(workers.after(&cell, 3 * LEASE).await.0, [12]);
    });
}

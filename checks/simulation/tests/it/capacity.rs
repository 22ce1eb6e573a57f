//! A partition that is full.

use std::sync::Arc;

use futures_util::future::join_all;
use rimlock_client::recipes::{Election, Registry};
use rimlock_proto::limits::MAX_FILE_BYTES;

use crate::support::*;

const LIMIT: u64 = 1 << 20;

/// Runs a script in a cell of one partition, which a burst of writes has filled.
fn when_full<F>(script: impl FnOnce(Arc<Cell>, User) -> F + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut plan = Plan { partitions: 1, ..Plan::new(0) };
    plan.master.max_partition_bytes = LIMIT;
    planned(plan, async |cell| {
        let user = User::new(&cell, "c", PROXIED).await;
        user.mkdir("/data").await.unwrap();
        cell.logs()[0].set_sync_time(ms(20));
        let fill = async |n| user.put(&format!("/data/{n}"), vec![0; MAX_FILE_BYTES]).await;
        let written = join_all((0..40).map(fill)).await.iter().flatten().count();
        assert_eq!(written, 4);
        cell.logs()[0].set_sync_time(ms(0));
        assert_full(user.put("/data/small", "x").await);
        script(cell, user).await;
    });
}

#[track_caller]
fn assert_full<T: std::fmt::Debug>(result: Result<T, Error>) {
    assert!(matches!(&result, Err(Error::Limit(why)) if why.contains("is full")), "{result:?}");
}

#[test]
fn new_locks_elections_and_members_work_with_their_parents_and_small_values() {
    when_full(async |_, user| {
        let lock = user.lock("/jobs/nightly/report").await.unwrap();
        let election = Election::new(&user, "/db/main/primary");
        let _leadership = election.campaign("10.0.0.7:5432").await.unwrap();
        assert_eq!(election.leader().await.unwrap().unwrap().value, "10.0.0.7:5432");
        let registry = Registry::new(&user, "/svc/web");
        let _member = registry.register("a", [0; 4096]).await.unwrap();
        let updated = user.open("/svc/web/c", ephemeral()).await.unwrap();
        updated.set_contents("10.0.0.8:8080").await.unwrap();

        assert_full(updated.set_contents([0; 4097]).await);
        assert_full(registry.register("b", [0; 4097]).await);
        assert_full(lock.handle().set_contents([0; 4097]).await);
        assert_full(user.put("/jobs/nightly/report", "not the holder's").await);
    });
}

#[test]
fn the_headroom_is_bounded_and_directories_cannot_take_it_all() {
    when_full(async |cell, user| {
        let long = "n".repeat(240);
        let make = async |n| user.mkdir(&format!("/{long}{n}")).await;
        let mut made = join_all((0..1500).map(make)).await;
        made.retain(Result::is_err);
        assert_full(made.pop().unwrap());

        let open = async |n| user.open(&format!("/{n}"), ephemeral().contents([0; 4000])).await;
        let (members, mut refusals): (Vec<_>, Vec<_>) =
            join_all((0..300).map(open)).await.into_iter().partition(Result::is_ok);
        assert!((100..=LIMIT as usize / 2 / 4000).contains(&members.len()), "{}", members.len());
        assert_full(refusals.pop().unwrap());

        drop(members);
        cell.sleep(MOMENT).await;
        user.lock("/new").await.unwrap().release().await.unwrap();
    });
}

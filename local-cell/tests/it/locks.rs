//! Locks, sequencers and handles.

use std::time::Duration;

use futures_util::future::join_all;
use rimlock_client::{Client, Create, Error, LockOptions, Mode, OpenOptions, PutOptions, Status};
use rimlock_local_cell::{Direction, Relay};

use crate::support::{both_ways, cell, connect, quick_cell, soon, until};

async fn await_waiters(client: &Client, path: &str, count: u64) {
    until(async || client.stat(path).await.unwrap().conflicts >= count).await;
}

#[tokio::test]
async fn waiters_are_served_in_order_of_arrival() {
    let cell = cell().await;
    let clients = both_ways(&cell).await;
    let first = clients[0].lock("/jobs/a").await.unwrap();
    let mut waiters = Vec::new();
    for turn in 1..=6 {
        let client = clients[turn % 2].clone();
        waiters.push(tokio::spawn(async move {
            client.lock("/jobs/a").await.unwrap().sequencer().generation()
        }));
        await_waiters(&clients[0], "/jobs/a", turn as u64).await;
    }
    assert!(matches!(clients[1].try_lock("/jobs/a").await, Err(Error::Busy(_))));
    let start = first.sequencer().generation();
    first.release().await.unwrap();
    let generations: Vec<_> =
        soon(join_all(waiters)).await.into_iter().map(Result::unwrap).collect();
    assert_eq!(generations, (start + 1..=start + 6).collect::<Vec<_>>());
    cell.stop().await;
}

#[tokio::test]
async fn shared_holders_do_not_starve_an_exclusive_waiter() {
    let cell = cell().await;
    let [client, other] = both_ways(&cell).await;
    let shared = || LockOptions::new().mode(Mode::Shared).wait(false);
    let readers = [
        client.lock_with("/l", shared()).await.unwrap(),
        other.lock_with("/l", shared()).await.unwrap(),
    ];
    let writer = tokio::spawn({
        let other = other.clone();
        async move { other.lock("/l").await }
    });
    await_waiters(&client, "/l", 1).await;
    assert!(matches!(client.lock_with("/l", shared()).await, Err(Error::Busy(_))));
    drop(readers);
    assert_eq!(soon(writer).await.unwrap().unwrap().sequencer().mode(), Mode::Exclusive);
    cell.stop().await;
}

#[tokio::test]
async fn a_sequencer_fences_writes_in_any_partition() {
    let cell = cell().await;
    let [client, other] = both_ways(&cell).await;
    let lock = client.lock("/jobs/lead").await.unwrap();
    let sequencer = lock.sequencer().clone();
    let paths = ["/jobs/out", "/a/out", "/svc/out", "/svc/web/out"];
    let write = async |path| {
        other.put_with(path, "x", PutOptions::new().sequencer(sequencer.clone())).await
    };
    let partitions: std::collections::BTreeSet<_> =
        join_all(paths.map(write)).await.into_iter().map(|stat| stat.unwrap().partition).collect();
    assert!(partitions.len() > 1 && other.check_sequencer(&sequencer).await.unwrap());

    lock.release().await.unwrap();
    assert!(!other.check_sequencer(&sequencer).await.unwrap());
    for refused in join_all(paths.map(write)).await {
        assert!(matches!(refused, Err(Error::StaleSequencer(_))), "{refused:?}");
    }
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_acquire_never_leaves_the_lock_held() {
    let cell = cell().await;
    let [holder, waiter] = both_ways(&cell).await;
    let handle = waiter.open("/l", OpenOptions::new().create(Create::IfMissing)).await.unwrap();
    for round in 0..1000 {
        // This call would hang if the previous round had left the lock held.
        let lock = soon(holder.lock("/l")).await.unwrap();
        let cancelled = tokio::time::timeout(
            Duration::from_micros(round % 50 * 100),
            handle.acquire(Mode::Exclusive),
        );
        let (released, _) = tokio::join!(lock.release(), cancelled);
        released.unwrap();
    }
    assert!(soon(holder.lock("/l")).await.is_ok());
    cell.stop().await;
}

#[tokio::test]
async fn only_the_holding_handle_deletes_a_locked_node() {
    let cell = cell().await;
    let [client, other] = both_ways(&cell).await;
    let lock = client.lock("/l").await.unwrap();
    let bystander = other.open("/l", OpenOptions::new()).await.unwrap();
    assert!(matches!(client.delete("/l").await, Err(Error::Busy(_))));
    assert!(matches!(bystander.delete().await, Err(Error::Busy(_))));

    let waiter = tokio::spawn(async move { other.lock("/l").await });
    await_waiters(&client, "/l", 1).await;
    lock.handle().delete().await.unwrap();
    assert_eq!(lock.status(), Status::Lost);
    let next = soon(waiter).await.unwrap().unwrap();
    assert!(next.sequencer().generation() > lock.sequencer().generation());
    assert!(matches!(bystander.get().await, Err(Error::InvalidHandle(_))));
    assert!(matches!(bystander.set_contents("x").await, Err(Error::InvalidHandle(_))));
    cell.stop().await;
}

#[tokio::test]
async fn a_handle_keeps_to_its_rights_its_sequencer_and_its_poison() {
    let cell = cell().await;
    let client = connect(cell.endpoints()).await;
    let new = OpenOptions::new().create(Create::Must);
    let dir = client.root().open("d", new.clone().directory(true)).await.unwrap();
    let file = dir.open("f", new.contents("first")).await.unwrap();
    assert!(file.created() && file.get().await.unwrap().contents == "first");

    let reader = dir.open("f", OpenOptions::new().read_only(true)).await.unwrap();
    assert!(matches!(reader.set_contents("x").await, Err(Error::Denied(_))));
    assert!(matches!(reader.acquire(Mode::Shared).await, Err(Error::Denied(_))));

    let lock = dir.acquire(Mode::Exclusive).await.unwrap();
    file.set_sequencer(dir.sequencer());
    file.set_contents("second").await.unwrap();
    lock.release().await.unwrap();
    assert!(matches!(file.set_contents("third").await, Err(Error::StaleSequencer(_))));
    assert!(matches!(file.get().await, Err(Error::StaleSequencer(_))));

    let _held = client.lock("/d").await.unwrap();
    let (poisoned, ()) = tokio::join!(dir.acquire(Mode::Exclusive), async {
        await_waiters(&client, "/d", 1).await;
        dir.poison();
    });
    assert!(matches!(poisoned, Err(Error::InvalidHandle(_))));
    cell.stop().await;
}

#[tokio::test]
async fn a_holder_that_is_cut_off_is_in_jeopardy_before_the_lock_passes_and_is_never_safe_again() {
    let cell = quick_cell(1).await;
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let holder = connect(relay.address()).await;
    let rival = connect(cell.endpoints()).await;
    let lock = holder.lock_with("/l", LockOptions::new().lock_delay(Duration::ZERO)).await.unwrap();
    relay.cut(Direction::Both);
    let _next = soon(rival.lock("/l")).await.unwrap();
    assert_eq!(lock.status(), Status::Jeopardy);

    relay.heal();
    assert!(!soon(lock.regained()).await);
    assert!(matches!(holder.get("/l").await, Err(Error::Expired(_))));
    assert!(holder.reconnect().exists("/l").await.unwrap());
    cell.stop().await;
}

#[tokio::test]
async fn closing_frees_locks_with_no_lock_delay() {
    let cell = cell().await;
    let rival = connect(cell.endpoints()).await;
    for holder in both_ways(&cell).await {
        let lock = holder
            .lock_with("/l", LockOptions::new().lock_delay(Duration::from_secs(60)))
            .await
            .unwrap();
        holder.close().await;
        assert_eq!(lock.status(), Status::Lost);
        assert!(matches!(holder.get("/l").await, Err(Error::Closed)));
        rival
            .with_timeout(Duration::from_secs(30))
            .lock("/l")
            .await
            .unwrap()
            .release()
            .await
            .unwrap();
    }
    cell.stop().await;
}

//! Masters and proxies that fail, over real sockets and disks.

use std::time::Duration;

use futures_util::future::join_all;
use rimlock_client::{
    Client, Connections, Create, Error, EventKind, Handle, Lock, OpenOptions, SessionEvent, Status,
    Watch,
};
use rimlock_local_cell::{LocalCell, Relay};

use crate::support::{
    SHORT_LEASE, both_ways, cache, cell, connect, masters_reads, masters_total, next_change,
    quick_cell, soon, total, until,
};

/// What a session must not lose in a fail-over: a lock, an ephemeral file and a watch.
struct Held {
    dir: String,
    lock: Lock,
    _file: Handle,
    watch: Watch,
}

impl Held {
    async fn create(client: &Client, dir: &str) -> Self {
        let ephemeral = OpenOptions::new().create(Create::Must).ephemeral(true);
        Self {
            lock: client.lock(&format!("{dir}/lock")).await.unwrap(),
            _file: client.open(&format!("{dir}/here"), ephemeral).await.unwrap(),
            watch: client.watch(&format!("{dir}/watched")).await.unwrap(),
            dir: dir.to_owned(),
        }
    }

    /// Asserts that the watch still works, and that the lock and the file still exist after the
    /// session has been renewed for longer than any old lease could last.
    async fn assert_kept(mut self, witness: &Client) {
        witness.put(&format!("{}/watched", self.dir), "x").await.unwrap();
        assert_eq!(next_change(&mut self.watch).await.0, EventKind::Created);
        let outlasted = tokio::time::Instant::now() + 3 * SHORT_LEASE;
        while tokio::time::Instant::now() < outlasted {
            assert!(soon(self.lock.regained()).await);
            soon(self.lock.changed()).await;
        }
        assert!(witness.check_sequencer(self.lock.sequencer()).await.unwrap());
        assert!(witness.exists(&format!("{}/here", self.dir)).await.unwrap());
    }
}

#[tokio::test]
async fn sessions_keep_all_they_hold_through_a_restart_of_every_server() {
    let mut cell = quick_cell(1).await;
    let [proxied, direct] = both_ways(&cell).await;
    let held = [Held::create(&proxied, "/a").await, Held::create(&direct, "/svc").await];
    let mut events = direct.session_events();
    for server in 0..3 {
        cell.kill_server(server).await;
    }
    join_all(held.iter().map(|held| soon(held.lock.lost()))).await;
    for server in 0..3 {
        cell.restart_server(server).await.unwrap();
    }
    join_all(held.map(|held| held.assert_kept(&direct))).await;
    assert_eq!(events.next().await, Some(SessionEvent::Jeopardy));
    assert_eq!(events.next().await, Some(SessionEvent::FailedOver));
    assert_eq!(events.next().await, Some(SessionEvent::Safe));
    cell.stop().await;
}

#[tokio::test]
async fn a_fail_over_takes_far_less_than_a_lease_and_flushes_no_proxy() {
    let lease = Duration::from_secs(60);
    let mut cell = LocalCell::builder().lease(lease).start().await.unwrap();
    let clients = both_ways(&cell).await;
    clients[0].put("/d/f", "old").await.unwrap();
    for client in &clients {
        client.get("/d/f").await.unwrap();
        cache(&cell, client, "/d/quiet").await;
    }
    let master = cell.master_of("/d/f").await.unwrap();
    cell.kill_server(master).await;
    clients[1].with_timeout(lease / 3).put("/d/f", "new").await.unwrap();

    let before = masters_reads(&cell);
    assert!(!clients[0].uncached().exists("/d/quiet").await.unwrap());
    assert_eq!(masters_reads(&cell), before, "the proxy kept its cache");
    assert_eq!(clients[0].get("/d/f").await.unwrap().contents, "new");
    cell.stop().await;
}

#[tokio::test]
async fn clients_of_a_dead_proxy_move_with_all_they_hold() {
    let mut cell = quick_cell(2).await;
    let client = connect(cell.endpoints()).await;
    let witness = connect(cell.server_endpoints()).await;
    let held = Held::create(&client, "/a").await;
    let taken = witness.lock("/a/wanted").await.unwrap();
    let waiting = tokio::spawn(async move { client.lock("/a/wanted").await });
    until(async || witness.stat("/a/wanted").await.unwrap().conflicts == 1).await;

    cell.kill_proxy(0).await;
    held.assert_kept(&witness).await;
    taken.release().await.unwrap();
    assert_eq!(soon(waiting).await.unwrap().unwrap().status(), Status::Safe);
    cell.stop().await;
}

#[tokio::test]
async fn clients_move_behind_one_load_balancer_address() {
    let mut cell = quick_cell(2).await;
    let balancer = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let client = connect(balancer.address()).await;
    let witness = connect(cell.server_endpoints()).await;
    let held = Held::create(&client, "/a").await;
    balancer.set_target(cell.proxy_addresses()[1]);
    cell.kill_proxy(0).await;
    held.assert_kept(&witness).await;
    cell.stop().await;
}

#[tokio::test]
async fn no_writer_waits_for_a_proxy_that_was_told_to_stop() {
    let lease = Duration::from_secs(60);
    let mut cell = LocalCell::builder().proxies(2).lease(lease).start().await.unwrap();
    let client = connect(cell.endpoints()).await;
    let writer = connect(cell.server_endpoints()).await;
    let lock = client.lock("/f").await.unwrap();
    client.get("/f").await.unwrap();
    cell.stop_proxy(0).await;
    writer.with_timeout(lease / 3).put("/f", "new").await.unwrap();
    assert_eq!(client.get("/f").await.unwrap().contents, "new");
    assert_eq!(lock.status(), Status::Safe);
    cell.stop().await;
}

#[tokio::test]
async fn nobody_expires_while_a_masters_disk_is_stalled() {
    let cell = quick_cell(1).await;
    let [proxied, direct] = both_ways(&cell).await;
    let held = [Held::create(&proxied, "/a").await, Held::create(&direct, "/b").await];
    let master = cell.master_of("/a/lock").await.unwrap();
    cell.stall_disk(master, true);
    join_all(held.map(|held| held.assert_kept(&direct))).await;
    cell.stall_disk(master, false);
    assert_eq!(masters_total(&cell, "rimlock_sessions_expired_total", ""), 0.0);
    cell.stop().await;
}

#[tokio::test]
async fn a_change_without_a_majority_says_that_it_did_not_happen() {
    let mut cell = cell().await;
    cell.kill_server(0).await;
    cell.kill_server(1).await;
    let client = connect(cell.server_endpoints()).await.with_timeout(Duration::from_millis(500));
    assert!(matches!(client.put("/f", "x").await, Err(Error::Unavailable(_))));
    cell.restart_server(0).await.unwrap();
    assert!(!soon(client.with_timeout(None).exists("/f")).await.unwrap());
    cell.stop().await;
}

/// Measures the rate of KeepAlives at the masters, over the time in which the proxy renews its own
/// lease five times in each of the two partitions.
async fn keep_alives_a_second(cell: &LocalCell) -> f64 {
    let count = |metric, label| masters_total(cell, metric, label);
    let began = tokio::time::Instant::now();
    let calls = count("rimlock_requests_total", "\"KeepAlive\"");
    let renewals = count("rimlock_lease_extensions_total", "");
    until(async || count("rimlock_lease_extensions_total", "") >= renewals + 10.0).await;
    (count("rimlock_requests_total", "\"KeepAlive\"") - calls) / began.elapsed().as_secs_f64()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_lock_holders_behind_a_proxy_cost_the_masters_no_more_keep_alives_than_twenty() {
    let cell =
        LocalCell::builder().partitions(2).lease(Duration::from_secs(6)).start().await.unwrap();
    let builder = Client::builder(cell.endpoints()).connections(Connections::new());
    let hold = async |n: usize| {
        builder.clone().connect().await.unwrap().lock(&format!("/d{}/{n}", n % 8)).await.unwrap()
    };
    let mut locks = soon(join_all((0..20).map(hold))).await;
    let few = keep_alives_a_second(&cell).await;
    locks.extend(soon(join_all((20..1000).map(hold))).await);
    let renewed = total(&cell.proxy_metrics(0), "rimlock_lease_extensions_total", "");
    let many = keep_alives_a_second(&cell).await;

    // The proxy sends one KeepAlive a second to each of the two partitions. The rest of the bound
    // allows for calls at the edges of the measurement.
    assert!(few < 2.6 && many < 2.6, "{few} with 20 sessions, and {many} with 1,000");
    until(async || {
        total(&cell.proxy_metrics(0), "rimlock_lease_extensions_total", "") >= renewed + 1000.0
    })
    .await;
    assert_eq!(masters_total(&cell, "rimlock_locks_held", ""), 1000.0);
    assert!(locks.iter().all(|lock| lock.status() != Status::Lost));
    cell.stop().await;
}

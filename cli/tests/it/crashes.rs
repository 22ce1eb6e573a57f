//! No write or lock is lost when servers and proxies are killed, paused or stopped.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use rimlock_client::{Client, PutOptions, recipes::CachedLock};
use rimlock_local_cell::{Direction, Relay};
use tokio::task::JoinHandle;

use crate::{
    cell::{Cell, Dev, RUNTIME, User},
    process::{Process, SIGCONT, SIGINT, SIGSTOP, SIGTERM, until, wait_for},
};

/// Writers that would notice a lost write and a repeated one.
struct Writers {
    stop: Arc<AtomicBool>,
    writers: Vec<Writer>,
}

struct Writer {
    /// How many rounds of writes have been acknowledged.
    done: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Writers {
    /// Enough directories for every partition to have one.
    const COUNT: usize = 8;

    fn start(endpoints: &str) -> Self {
        let stop = Arc::<AtomicBool>::default();
        let writer = |number| {
            let done = Arc::<AtomicUsize>::default();
            let client = RUNTIME.block_on(Client::connect(endpoints)).unwrap();
            let task = RUNTIME.spawn(write(client, number, done.clone(), stop.clone()));
            Writer { done, task }
        };
        Self { writers: (0..Self::COUNT).map(writer).collect(), stop }
    }

    /// Waits until each writer has made `writes` more rounds of writes.
    #[track_caller]
    fn advance(&self, writes: usize) {
        let goals =
            Vec::from_iter(self.writers.iter().map(|writer| writer.done.load(SeqCst) + writes));
        for (Writer { done, task }, goal) in self.writers.iter().zip(goals) {
            // Each write has a timeout of its own, because a slow disk may take any time over them
            // all.
            while let seen = done.load(SeqCst)
                && seen < goal
            {
                until(&format!("write {} of {goal}", seen + 1), || {
                    assert!(!task.is_finished(), "a writer has failed");
                    done.load(SeqCst) > seen
                });
            }
        }
    }

    /// Stops the writers, and returns what each writer's files must hold.
    fn finish(self) -> Vec<String> {
        self.stop.store(true, SeqCst);
        let last = |Writer { done, task }| {
            RUNTIME.block_on(task).unwrap();
            done.load(SeqCst).to_string()
        };
        self.writers.into_iter().map(last).collect()
    }
}

/// Writes until `stop` is set. Each write depends on the generation of the one before, so a write
/// that is lost or repeated makes the next one fail.
async fn write(client: Client, number: usize, done: Arc<AtomicUsize>, stop: Arc<AtomicBool>) {
    let chained = format!("/w{number}/chained");
    let plain = format!("/w{number}/plain");
    let mut generation = client.put(&chained, "0").await.unwrap().content_generation;
    let first = client.put(&plain, "0").await.unwrap().content_generation;
    while !stop.load(SeqCst) {
        let count = done.load(SeqCst) + 1;
        let options = PutOptions::new().if_generation(generation);
        let written = client.put_with(&chained, count.to_string(), options).await.unwrap();
        generation = written.content_generation;
        let written = client.put(&plain, count.to_string()).await.unwrap();
        assert_eq!(written.content_generation, first + count as u64);
        done.store(count, SeqCst);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

fn assert_stored(user: &User, expected: &[String]) {
    for (number, expected) in expected.iter().enumerate() {
        let listed = user.run(&format!("ls /w{number} --values")).ok();
        assert_eq!(listed, format!("chained\t{expected}\nplain\t{expected}\n"));
    }
}

#[test]
fn killing_any_one_server_loses_no_write_and_repeats_none() {
    let mut cell = Cell::start(3, "");
    let writers = Writers::start(&cell.user.endpoints);
    for server in 0..3 {
        writers.advance(5);
        cell.kill(server);
        writers.advance(5);
        cell.restart(server);
        cell.await_health();
    }
    assert_stored(&cell.user, &writers.finish());
}

#[test]
fn killing_every_server_loses_no_write_and_repeats_none() {
    let mut cell = Cell::start(3, "--checkpoint-entries 20");
    let (_proxy, address) = cell.proxy();
    let writers = Writers::start(&address);
    for _ in 0..2 {
        writers.advance(10);
        for server in 0..3 {
            cell.kill(server);
        }
        for server in 0..3 {
            cell.restart(server);
        }
    }
    writers.advance(5);
    assert_stored(&cell.user, &writers.finish());
}

#[test]
fn five_servers_keep_serving_with_two_killed_and_say_so() {
    let mut cell = Cell::start(5, "");
    let writers = Writers::start(&cell.user.endpoints);
    writers.advance(5);
    let can_stop = format!("status --can-stop {}", cell.addresses[2]);
    cell.await_health();
    cell.user.run(&can_stop).ok();
    for server in 0..2 {
        cell.kill(server);
    }
    writers.advance(10);
    assert_stored(&cell.user, &writers.finish());
    cell.user.run(&can_stop).fails(4, "would lose its quorum");

    cell.kill(2);
    until("the masters to stand down", || cell.user.run("status").code() == 69);
    let status = cell.user.run("status").fails(69, "has no master").stdout;
    assert_eq!(status.matches("down: ").count(), 3, "{status}");
    cell.user.run("get /w0/plain --timeout 1s").fails(69, "/w0/plain");
}

#[test]
fn a_server_that_was_down_past_the_trimming_of_the_log_catches_up() {
    let mut cell = Cell::start(3, "--checkpoint-entries 10");
    cell.kill(0);
    let writers = Writers::start(&cell.user.endpoints);
    writers.advance(40);
    let expected = writers.finish();
    cell.restart(0);
    cell.await_health();
    assert!(cell.server(0).stderr().contains("installing a snapshot"));
    // With each of the others gone in turn, every quorum needs the server that has caught up.
    for other in [1, 2] {
        cell.kill(other);
        assert_stored(&cell.user, &expected);
        cell.restart(other);
        cell.await_health();
    }
    until("it to be a master", || {
        let status = cell.user.run("status --wait-healthy --json").json();
        let partitions = status["partitions"].as_array().unwrap();
        partitions.iter().any(|partition| partition["master"] == cell.addresses[0])
    });
    assert_stored(&cell.user, &expected);
}

#[test]
fn a_counter_under_a_lock_stays_exact_while_masters_are_killed() {
    let mut cell = Cell::start(3, "");
    let (_proxy, address) = cell.proxy();
    let user = User::of(&address);
    user.sh("echo 0 > counter; rimlock put /jobs/counter ''").ok();
    let script = r#"
        runs=0
        until [ -e stop ]; do
            rimlock lock /jobs/counter -- sh -c 'n=$(cat counter); sleep 0.01; echo $((n + 1)) > counter'
            runs=$((runs + 1))
        done
        echo $runs"#;
    let mut workers = Vec::from_iter((0..8).map(|_| user.script(script)));
    let mut advance = || {
        let count = || user.read("counter").trim().parse::<u32>().ok();
        let goal = wait_for("the counter", count) + 16;
        until("increments", || {
            assert!(workers.iter_mut().all(|worker| worker.is_running()));
            count() >= Some(goal)
        });
    };
    for _ in 0..3 {
        advance();
        let master = cell.master_of("/jobs/counter");
        cell.kill(master);
        advance();
        cell.restart(master);
    }
    user.touch("stop");
    let runs =
        workers.into_iter().map(|worker| worker.finish().ok().trim().parse::<u32>().unwrap());
    assert_eq!(runs.sum::<u32>().to_string(), user.read("counter").trim());
}

/// Holds `/a/lock` through `endpoints` until the file `done` appears. Returns the holder and its
/// sequencer.
fn hold(user: &User, endpoints: &str) -> (Process, String) {
    let line = format!("lock /a/lock --lease 4s --lock-delay 0s --endpoints {endpoints}");
    let script = "echo $RIMLOCK_SEQUENCER > held; until [ -e done ]; do sleep 0.05; done";
    (user.wrap(&line, script), user.await_file("held"))
}

#[test]
fn a_paused_master_costs_no_lock() {
    let cell = Cell::start(3, "");
    let (holder, sequencer) = hold(&cell.user, &cell.user.endpoints);
    let master = cell.server(cell.master_of("/a/lock"));
    master.signal(SIGSTOP);
    cell.user.run("put /a/other x").ok();
    cell.user.run("lock /a/lock --wait 9s -- true").fails(75, "/a/lock");
    master.signal(SIGCONT);
    cell.await_health();
    cell.user.run(&format!("check {sequencer}")).ok();
    cell.user.touch("done");
    holder.finish().ok();
}

#[test]
fn a_paused_proxy_costs_no_lock_when_there_is_another() {
    let cell = Cell::start(3, "");
    let (first, at_first) = cell.proxy();
    let (_second, at_second) = cell.proxy();
    let (holder, sequencer) = hold(&cell.user, &format!("{at_first},{at_second}"));
    first.signal(SIGSTOP);
    until("the paused proxy to be dropped", || {
        let status = cell.user.run("status --wait-healthy --json").json();
        status["proxies"] == serde_json::json!([at_second])
    });
    cell.user.run("lock /a/lock --try -- true").fails(75, "/a/lock");
    first.signal(SIGCONT);
    cell.user.run("lock /a/lock --wait 5s -- true").fails(75, "/a/lock");
    cell.user.run(&format!("check {sequencer}")).ok();
    cell.user.touch("done");
    holder.finish().ok();
}

#[test]
fn a_rolling_restart_is_graceful_and_costs_no_lock() {
    let mut cell = Cell::start(3, "");
    let (first, at_first) = cell.proxy();
    let (_second, at_second) = cell.proxy();
    let (holder, sequencer) = hold(&cell.user, &format!("{at_first},{at_second}"));
    for (server, signal) in [SIGTERM, SIGINT, SIGTERM].into_iter().enumerate() {
        cell.server(server).signal(signal);
        cell.servers[server].take().unwrap().finish().ok();
        cell.restart(server);
        cell.await_health();
    }
    first.signal(SIGTERM);
    first.finish().ok();
    cell.user.run(&format!("check {sequencer}")).ok();
    cell.user.touch("done");
    holder.finish().ok();
}

#[test]
fn a_dev_cell_keeps_its_data_only_if_it_is_given_a_folder() {
    let folder = tempfile::tempdir().unwrap();
    let kept = format!("--dir {}", folder.path().display());
    for (options, code) in [(kept.as_str(), 3), (kept.as_str(), 0), ("", 3)] {
        let dev = Dev::with(options);
        assert_eq!(dev.run("get /a").code(), code);
        dev.run("put /a 1").ok();
        dev.process.signal(SIGINT);
        dev.process.finish().ok();
        assert_eq!(dev.user.sh("ls -A").ok(), "");
    }
}

#[test]
fn a_cached_lock_goes_to_a_waiter_that_the_dead_master_never_told_of() {
    let mut cell = Cell::start(3, "");
    let (_proxy, address) = cell.proxy();
    let relay = RUNTIME.block_on(Relay::start(address.parse().unwrap())).unwrap();
    let holder = Client::builder(relay.address().to_string()).cache_bytes(0).connect();
    let cached = CachedLock::new(&RUNTIME.block_on(holder).unwrap(), "/l");
    drop(RUNTIME.block_on(cached.lock()).unwrap());
    let master = cell.master_of("/l");
    relay.cut(Direction::Both);
    let waiter = cell.user.start_waiter("lock /l -- true", 1);
    cell.kill(master);
    relay.sever();
    relay.heal();
    waiter.finish().ok();
    // The lock can be taken again, so it was released and not lost with its session.
    drop(RUNTIME.block_on(cached.lock()).unwrap());
}

//! Changing a cell's servers while it is in use.

use std::{fs, time::Duration};

use rimlock_client::{Client, Lock, Status};
use tokio::{sync::watch, task::JoinHandle};

use crate::{
    cell::{Cell, RUNTIME, free_address},
    process::{SIGCONT, SIGSTOP, until, wait_for},
};

impl Cell {
    /// Starts a blank server, and returns its address.
    fn spare(&mut self) -> String {
        self.addresses.push(free_address());
        self.servers.push(None);
        self.restart(self.servers.len() - 1);
        self.addresses[self.servers.len() - 1].clone()
    }

    fn members(&self) -> Vec<String> {
        // During an election `status` exits with 69, and still lists the servers.
        let status =
            serde_json::from_str::<serde_json::Value>(&self.user.run("status --json").stdout)
                .unwrap();
        let servers = status["servers"].as_array().unwrap().iter();
        servers.map(|server| server["address"].as_str().unwrap().to_owned()).collect()
    }
}

/// Counts up in a file of each of several directories, and checks that no write is lost or doubled.
async fn count(client: Client, name: &str, rounds: watch::Sender<u64>) {
    let paths = ["a", "b", "c", "d", "e", "f"].map(|directory| format!("/{directory}/{name}"));
    let mut generations = Vec::new();
    for path in &paths {
        generations.push(client.put(path, "0").await.unwrap().content_generation);
    }
    for round in (1..).take_while(|_| !rounds.is_closed()) {
        for (path, first) in paths.iter().zip(&generations) {
            assert_eq!(client.get(path).await.unwrap().contents, (round - 1).to_string());
            let written = client.put(path, round.to_string()).await.unwrap();
            assert_eq!(written.content_generation, first + round);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        rounds.send_replace(round);
    }
}

/// A client that holds locks while it runs [`count`].
struct Workload {
    locks: [Lock; 6],
    rounds: watch::Receiver<u64>,
    writer: JoinHandle<()>,
}

#[test]
fn a_cell_grows_to_six_and_loses_its_first_three_under_writes_with_locks_held() {
    let mut cell = Cell::start(3, "--checkpoint-entries 20");
    let (_proxy, proxy) = cell.proxy();
    let connect = |endpoints: &str| RUNTIME.block_on(Client::connect(endpoints)).unwrap();
    let idle = connect(&cell.user.endpoints);
    let clients = [("direct", connect(&cell.user.endpoints)), ("proxied", connect(&proxy))];
    let workloads = clients.map(|(name, client)| {
        let lock = |directory| RUNTIME.block_on(client.lock(&format!("/{directory}/{name}.lock")));
        let locks = ["a", "b", "c", "d", "e", "f"].map(|directory| lock(directory).unwrap());
        let (rounds, seen) = watch::channel(0);
        Workload { locks, rounds: seen, writer: RUNTIME.spawn(count(client, name, rounds)) }
    });
    let writes_go_on = || {
        for Workload { rounds, writer, .. } in &workloads {
            let goal = *rounds.borrow() + 2;
            until("writes", || writer.is_finished() || *rounds.borrow() >= goal);
            assert!(!writer.is_finished(), "a write failed");
        }
    };

    for _ in 0..3 {
        let new = cell.spare();
        cell.user.run(&format!("member add {new}")).ok();
        writes_go_on();
    }
    let status = cell.user.run("status --wait-healthy --json").json();
    let partitions = status["partitions"].as_array().unwrap();
    let replicas =
        partitions.iter().flat_map(|partition| partition["replicas"].as_array().unwrap());
    for address in &cell.addresses {
        assert_eq!(replicas.clone().filter(|replica| replica["address"] == *address).count(), 2);
    }

    let successor = cell.spare();
    let changes = [format!("replace {} {successor}", cell.addresses[0])];
    let changes =
        changes.into_iter().chain([1, 2].map(|old| format!("remove {}", cell.addresses[old])));
    for (old, change) in changes.enumerate() {
        cell.user.run(&format!("member {change}")).ok();
        cell.kill(old);
        writes_go_on();
    }
    // Any endpoint will do, even a proxy that was told only of servers that are gone.
    cell.user.endpoints = proxy;
    let mut left = cell.addresses[3..].to_vec();
    left.sort();
    assert_eq!(cell.members(), left);

    cell.kill(3);
    writes_go_on();
    RUNTIME.block_on(async {
        for Workload { locks, rounds, writer } in workloads {
            drop(rounds);
            writer.await.unwrap();
            for lock in locks {
                assert!(lock.regained().await && lock.status() == Status::Safe);
                assert!(idle.check_sequencer(lock.sequencer()).await.unwrap());
            }
        }
    });
}

#[test]
fn a_wiped_server_logs_the_command_that_brings_it_back() {
    let mut cell = Cell::start(3, "");
    cell.user.run("put /kept v").ok();
    cell.kill(1);
    fs::remove_dir_all(cell.user.file("data1")).unwrap();
    cell.restart(1);
    let command = wait_for("the advice", || {
        let log = cell.server(1).stderr();
        Some(log.split_once("wiped, run: ")?.1.split_once('\n')?.0.to_owned())
    });
    cell.user.run(&format!("member remove {}", cell.addresses[1])).fails(4, "member replace");
    cell.user.run(&format!("member remove {}", free_address())).fails(3, "not a server");
    cell.user.sh(&format!("unset RIMLOCK_ENDPOINTS; {command}")).ok();
    cell.await_health();
    cell.kill(0);
    assert_eq!(cell.user.run("get /kept").ok(), "v");
}

#[test]
fn a_dead_server_is_replaced_after_the_time_given() {
    let mut cell = Cell::start(4, "--replace-after 5s");
    cell.kill(2);
    cell.await_health();
    assert!(cell.members().len() == 3 && !cell.members().contains(&cell.addresses[2]));
    cell.restart(2);
    let advice = format!("rimlock member add {}", cell.addresses[2]);
    cell.servers[2].as_mut().unwrap().expect(&advice);
}

#[test]
fn a_client_that_slept_while_every_replica_moved_finds_the_cell_again() {
    let mut cell = Cell::blank(2, "");
    let formed = cell.user.run("init --partitions 1 --replicas 1 --json").json();
    let holder = formed["partitions"][0]["master"].as_str().unwrap().to_owned();
    cell.user.run("put /f before").ok();
    let mut watcher = cell.user.start(&format!("watch /f --endpoints {holder}"));
    watcher.expect("before");
    watcher.signal(SIGSTOP);
    // The paused client has one call waiting. This change answers that call with a map in which
    // nothing has moved, so the client misses the later maps.
    let new = cell.spare();
    cell.user.run(&format!("member add {new}")).ok();
    cell.user.run(&format!("member remove {holder}")).ok();
    cell.kill(cell.addresses.iter().position(|address| *address == holder).unwrap());
    cell.user.run("put /f after").ok();
    watcher.signal(SIGCONT);
    watcher.expect("after");
}

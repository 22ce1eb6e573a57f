//! `txn`, `update`, sequential names, and when and by whom a node was changed.

use std::{fs, time::SystemTime};

use serde_json::{Value, json};

use crate::{
    backup::start_over,
    cell::{Cell, Dev, TlsCell, User},
    process::{Finished, SIGTERM, until},
};

fn txn(user: &User, steps: Value, options: &str) -> Finished {
    fs::write(user.file("steps.json"), steps.to_string()).unwrap();
    user.run(&format!("txn steps.json {options}"))
}

#[test]
fn a_transaction_takes_effect_whole_or_names_the_step_that_failed() {
    let dev = Dev::start();
    let put = |name: &str| json!({"op": "put", "path": format!("/new/cfg/{name}"), "value": name});
    let made = txn(&dev, json!([put("a"), put("b")]), "--json").json();
    let generation = &made["content_generation"];
    assert_eq!(&dev.run("stat /new/cfg/b --json").json()["content_generation"], generation);

    let steps = json!([
        {"op": "put", "path": "/new/cfg/a", "value": "1", "if_generation": generation},
        {"op": "delete", "path": "/new/cfg/b"},
        {"op": "check", "path": "/new/cfg/c", "if_absent": true},
    ]);
    dev.run("put /new/cfg/c c").ok();
    txn(&dev, steps.clone(), "").fails(4, "step 3: /new/cfg/c already exists");
    assert_eq!(dev.run("ls /new/cfg --values").ok(), "a\ta\nb\tb\nc\tc\n");
    dev.run("rm /new/cfg/c").ok();
    txn(&dev, steps, "--sequencer exclusive:1:/new/lock").fails(4, "stale");
    dev.sh("rimlock txn < steps.json").ok();
    assert_eq!(dev.run("ls /new/cfg --values").ok(), "a\t1\n");

    let elsewhere = json!({"op": "put", "path": "/other/a", "value": ""});
    txn(&dev, json!([put("b"), elsewhere]), "").fails(2, "must be in one directory");
    let check = json!({"op": "check", "path": "/other/b"});
    txn(&dev, json!([elsewhere, check]), "").fails(4, "step 2");
    dev.run("stat /other").fails(3, "");
}

#[test]
fn a_transaction_of_three_mebibytes_passes_a_proxy_and_a_restart() {
    let mut cell = Cell::start(3, "");
    let (_proxy, proxy) = cell.proxy();
    let value = "x".repeat(256 * 1024);
    let put = |n| json!({"op": "put", "path": format!("/big/{n}"), "value": value});
    let through_proxy = format!("--endpoints {proxy}");
    txn(&cell.user, (0..13).map(put).collect(), &through_proxy).fails(2, "at most 3 MiB");
    txn(&cell.user, (0..12).map(put).collect(), &through_proxy).ok();
    (0..3).for_each(|server| cell.kill(server));
    (0..3).for_each(|server| cell.restart(server));
    assert_eq!(cell.user.run("ls /big").ok().lines().count(), 12);
    assert!(cell.user.run("get /big/11").ok() == value);
}

#[test]
fn sequential_names_sort_in_order_of_creation_across_deletions_and_a_restore() {
    let mut cell = Cell::start(1, "");
    let create = |user: &User| user.run("put /jobs/run- job --sequential").ok().trim().to_owned();
    let mut paths = vec![create(&cell.user)];
    let stamp = |user: &User, path: &str| {
        user.run(&format!("stat {path} --json")).json()["changed_at"].clone()
    };
    let changed_at = stamp(&cell.user, &paths[0]);
    cell.user.run("backup saved").ok();
    paths.push(create(&cell.user));
    cell.user.run(&format!("rm {}", paths[1])).ok();
    paths.push(create(&cell.user));
    start_over(&mut cell);
    cell.user.run("init --from-backup saved --partitions 3").ok();
    paths.push(create(&cell.user));
    assert!(paths.is_sorted_by(|a, b| a < b) && paths[0].starts_with("/jobs/run-0"), "{paths:?}");
    assert!(changed_at.is_string() && stamp(&cell.user, &paths[0]) == changed_at);
}

#[test]
fn an_announced_sequential_file_lasts_as_long_as_its_command() {
    let dev = Dev::start();
    let mut announcer = dev.start("announce /workers/w- me --sequential");
    announcer.expect("/workers/w-0");
    let listing = dev.run("ls /workers --json").json();
    assert_eq!(listing[0]["ephemeral"], true);
    announcer.signal(SIGTERM);
    announcer.finish();
    until("the file to go", || dev.run("ls /workers").ok().is_empty());
}

#[test]
fn stat_and_a_long_listing_say_when_a_node_was_changed_and_by_whom() {
    let cell = TlsCell::start("alice");
    cell.admin("put /cfg/a 1").ok();
    let began = SystemTime::now();
    cell.user.run("put /cfg/b 2 --tls alice").ok();
    let stat = cell.admin("stat /cfg/b --json").json();
    let time = stat["changed_at"].as_str().unwrap();
    let now = |time| humantime::format_rfc3339_seconds(time).to_string();
    assert!((&*now(began)..=&*now(SystemTime::now())).contains(&time), "{time}");
    assert_eq!(stat["changed_by"], "alice");
    let printed = cell.admin("stat /cfg/b").ok();
    assert!(printed.contains(time) && printed.contains("alice"), "{printed}");

    let listing = cell.admin("ls -l /cfg").ok();
    let rows = Vec::from_iter(listing.lines().map(|row| Vec::from_iter(row.split_whitespace())));
    assert_eq!(rows[0], ["KIND", "LOCK", "SIZE", "GENERATION", "CHANGED", "BY", "NAME"]);
    assert_eq!(
        (&rows[1][5..], &rows[2][4..]),
        (&["rimlock-admin", "a"][..], &[time, "alice", "b"][..])
    );
}

#[test]
fn updates_that_race_are_all_kept_and_a_failed_command_writes_nothing() {
    let dev = Dev::start();
    let add = "read n || true; echo $((${n:-0} + 1))";
    for racer in Vec::from_iter((0..6).map(|_| dev.wrap("update /count", add))) {
        racer.finish().ok();
    }
    dev.wrap("update /count", "echo half; exit 7").finish().fails(7, "was not written");
    dev.run("update /count -- true").fails(2, "--allow-empty");
    dev.run("update /missing --no-create -- echo 1").fails(3, "/missing");
    assert_eq!(dev.run("get /count").ok(), "6\n");
}

#[test]
fn a_worker_locks_a_job_without_creating_it_and_deletes_it_with_its_sequencer() {
    let dev = Dev::start();
    dev.run("lock /l --no-create -- true").fails(3, "/l");
    dev.run("put /l job").ok();
    let work = r#"echo > began; until [ -e go ]; do sleep 0.02; done
        rimlock rm /l --sequencer "$RIMLOCK_SEQUENCER"; rimlock stat /l || echo finished"#;
    let worker = dev.wrap("lock /l --no-create", work);
    dev.await_file("began");
    dev.run("rm /l").fails(75, "locked");
    let rival = dev.start_waiter("lock /l --no-create -- echo again", 1);
    dev.touch("go");
    assert_eq!(worker.finish().ok(), "finished\n");
    assert_eq!(rival.finish().fails(3, "/l").stdout, "");
    dev.run("stat /l").fails(3, "");
}

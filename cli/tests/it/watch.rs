//! `rimlock watch`.

use std::{fs, os::unix::fs::PermissionsExt};

use rimlock_local_cell::Direction;
use serde_json::Value;

use crate::{
    cell::Dev,
    process::{SIGTERM, until},
};

#[test]
fn the_state_comes_first_and_then_a_line_for_each_event() {
    let dev = Dev::start();
    let mut watcher = dev.start("watch /d/f");
    watcher.expect("absent\t/d/f\n");
    for (line, event) in [
        ("put /d/f 1", "created\t/d/f\t1\n"),
        ("put /d/f 2", "contents_changed\t/d/f\t2\n"),
        ("lock /d/f -- true", "lock_released\t/d/f\n"),
        ("rm /d/f", "deleted\t/d/f\n"),
    ] {
        dev.run(line).ok();
        watcher.expect(event);
    }

    dev.run("put /d/old x").ok();
    let mut watcher = dev.start("watch /d --json");
    watcher.expect("/d/old");
    dev.run("put /d/new y").ok();
    watcher.expect("child_added");
    let summary = |line| {
        let event: Value = serde_json::from_str(line).unwrap();
        format!("{} {} {}", event["event"], event["path"], event["value"]).replace('"', "")
    };
    let printed = watcher.stdout();
    // On a busy machine there may also be events about the session.
    let about_nodes =
        |line: &String| !["failed_over", "jeopardy", "safe"].iter().any(|e| line.starts_with(e));
    let events: Vec<_> = printed.lines().map(summary).filter(about_nodes).collect();
    assert_eq!(events, ["current /d null", "current /d/old x", "child_added /d/new y"]);
}

#[test]
fn a_watch_outlives_its_session_and_tells_what_it_missed() {
    let dev = Dev::start();
    let relay = dev.relay();
    dev.run("put /d/old x").ok();
    let options = format!("--lease 2s --grace 1s --endpoints {}", relay.address());
    let mut watcher = dev.start(&format!("watch /d {options}"));
    let _mirror = dev.start(&format!("watch /d/old --output copy {options}"));
    watcher.expect("/d/old");
    until("the copy", || dev.read("copy") == "x");
    relay.cut(Direction::Both);
    watcher.expect("expired");
    dev.sh("rimlock rm /d/old; rimlock put /d/new y").ok();
    relay.heal();
    watcher.expect("child_removed\t/d/old\n");
    watcher.expect("/d/new\ty\n");
    dev.run("put /d/old z").ok();
    until("the new copy", || dev.read("copy") == "z");
}

#[test]
fn a_mirror_runs_its_command_only_for_new_bytes_and_keeps_the_last_good_copy() {
    let dev = Dev::start();
    dev.sh("rimlock put /c 1; printf 1 > real; chmod 640 real; ln -s real copy").ok();
    let exec = "[ -e broken ] && exit 1; cat copy >> runs";
    let mut mirror =
        dev.script(&format!("exec rimlock watch /c --output copy --splay 50ms --exec '{exec}'"));
    dev.sh("rimlock put /c 1; rimlock put /c 2").ok();
    until("a run", || dev.read("runs") == "2");
    dev.sh("rimlock put /c 2; rimlock rm /c").ok();
    mirror.expect("does not exist");
    assert_eq!(dev.read("copy"), "2");

    dev.sh("touch broken; rimlock put /c 3").ok();
    mirror.expect("--exec failed");
    fs::remove_file(dev.file("broken")).unwrap();
    until("a retry", || dev.read("runs") == "23");
    assert!(dev.file("copy").is_symlink());
    assert_eq!(fs::metadata(dev.file("real")).unwrap().permissions().mode() & 0o777, 0o640);

    dev.run("watch /c --output missing/copy").fails(2, "missing/copy");
    dev.run("watch / --output other").fails(2, "directory");
}

#[test]
fn listings_and_watches_say_when_a_leader_has_gone() {
    let dev = Dev::start();
    dev.run("put /db/plain p").ok();
    let leader = dev.start("elect /db/primary a:1 -- sleep 600");
    until("a leader", || dev.run("leader /db/primary").code() == 0);
    let mut of_file = dev.start("watch /db/primary");
    let mut of_directory = dev.start("watch /db");
    of_file.expect("current\t/db/primary\ta:1\n");
    of_directory.expect("current\t/db/primary\ta:1\n");
    assert_eq!(dev.run("ls /db --values").ok(), "plain\tp\nprimary\ta:1\n");
    assert_eq!(dev.run("ls /db --json").json()[1]["leader_gone"], false);

    leader.signal(SIGTERM);
    leader.finish();
    of_file.expect("lock_released\t/db/primary\t\t(leader gone)\n");
    of_directory.expect("child_changed\t/db/primary\ta:1\t(leader gone)\n");
    assert_eq!(dev.run("ls /db --values").ok(), "plain\tp\nprimary\ta:1\t(leader gone)\n");
    assert!(dev.run("ls -l /db/primary").ok().ends_with("primary\t(leader gone)\n"));
    assert_eq!(dev.run("ls /db").ok(), "plain\nprimary\n");
    let listed = dev.run("ls /db --json").json();
    assert_eq!([&listed[0]["leader_gone"], &listed[1]["leader_gone"]], [false, true]);
}

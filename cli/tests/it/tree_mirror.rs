//! `watch -R`, with and without `--output`.

use std::fs;

use crate::{
    cell::{Cell, Dev, TlsCell},
    process::{SIGCONT, SIGSTOP, until},
    trees::contents_of,
};

#[test]
fn a_recursive_watch_prints_the_tree_and_then_changes_at_any_depth() {
    let dev = Dev::start();
    dev.run("put /cfg/a/f 1").ok();
    let mut watch = dev.start("watch /cfg -R");
    watch.expect("current\t/cfg/a/f\t1\n");
    for (line, event) in [
        ("put /cfg/b/c/f 2", "child_added\t/cfg/b/c/f\t2\n"),
        ("put /cfg/b/c/f 3", "child_changed\t/cfg/b/c/f\t3\n"),
        ("rm -r /cfg/b", "child_removed\t/cfg/b\n"),
        ("rm -r /cfg", "deleted\t/cfg\n"),
        ("put /cfg/b/f 4", "child_added\t/cfg/b/f\t4\n"),
    ] {
        dev.run(line).ok();
        watch.expect(event);
    }
}

#[test]
fn the_command_of_a_mirror_never_sees_half_of_a_transaction() {
    let dev = Dev::start();
    let exec = "echo $(cat out/sub/a out/sub/b out/sub/c) >> seen";
    let push = |n| format!("echo {n} | tee in/sub/a in/sub/b in/sub/c; rimlock push in /cfg");
    dev.sh(&format!("mkdir -p in/sub; {}", push("0"))).ok();
    let _mirror = dev.script(&format!("exec rimlock watch /cfg -R --output out --exec '{exec}'"));
    dev.await_file("seen");
    dev.sh(&format!("for n in $(seq 30); do {}; done", push("$n"))).ok();
    until("the last change", || dev.read("seen").ends_with("30 30 30\n"));
    // A local deletion must not leave the command with only the files that change next.
    dev.sh("mv out/sub gone; rimlock put /cfg/sub/a '30 '").ok();
    until("the folder again", || dev.read("out/sub/a") == "30 " && dev.file("out/sub/c").exists());
    for line in dev.read("seen").lines() {
        let first = line.split(' ').next().unwrap();
        assert_eq!(line, [first; 3].join(" "));
    }
}

#[test]
fn a_mirror_ends_equal_to_the_tree_after_a_fail_over_with_directories_made_and_removed() {
    let mut cell = Cell::start(3, "");
    let (_proxy, proxy) = cell.proxy();
    let fill = "for n in 1 2 3 4 5 6; do mkdir -p in/d$n/sub; echo $n > in/d$n/sub/f; done";
    cell.user.sh(&format!("{fill}; rimlock push in /cfg")).ok();
    let mirrors = [("direct", &cell.user.endpoints), ("proxied", &proxy)].map(|(folder, way)| {
        cell.user.start(&format!("watch /cfg -R --output {folder} --endpoints {way}"))
    });
    let await_equal = |cell: &Cell| {
        for folder in ["direct", "proxied"] {
            until(folder, || contents_of(&cell.user, folder) == contents_of(&cell.user, "in"));
        }
    };
    await_equal(&cell);
    let master = cell.master_of("/cfg/d1");
    mirrors.iter().for_each(|mirror| mirror.signal(SIGSTOP));
    cell.kill(master);
    let change = "rm -r in/d1 in/d2 in/d3/sub; rimlock push in /cfg --delete
        mkdir -p in/d1/other in/d7/a/b; echo new | tee in/d2 in/d7/a/b/f in/d4/sub/f
        rimlock push in /cfg --delete";
    cell.user.sh(change).ok();
    mirrors.iter().for_each(|mirror| mirror.signal(SIGCONT));
    cell.user.sh("mkdir in/d7/late; echo late > in/d1/other/f; rimlock push in /cfg").ok();
    await_equal(&cell);
}

#[test]
fn a_mirror_deletes_only_its_own_files_and_writes_those_again_if_they_go() {
    let dev = Dev::start();
    dev.sh("rimlock put /cfg/kept 1; rimlock put /cfg/gone 1; rimlock put /other/f 1").ok();
    dev.sh("mkdir out; echo mine > out/local").ok();
    let mirror = dev.start("watch /cfg -R --output out");
    until("the files", || dev.read("out/kept") == "1" && dev.read("out/gone") == "1");
    fs::remove_file(dev.file("out/kept")).unwrap();
    until("the file again, though the tree keeps changing", || {
        dev.sh("rimlock put /cfg/gone $$").ok();
        dev.read("out/kept") == "1"
    });
    drop(mirror);

    dev.start("watch /other -R --output out").expect("it is a mirror of /cfg");
    dev.start("watch /typo -R --output out").expect("/typo does not exist");
    assert_eq!(contents_of(&dev, "out").len(), 3);
    dev.run("rm /cfg/gone").ok();
    let mirror = dev.start("watch /cfg -R --output out");
    until("the deletion", || !dev.file("out/gone").exists());
    assert_eq!(dev.read("out/local"), "mine\n");
    drop(mirror);
    let _mirror = dev.start("watch /other -R --output out --delete");
    until("the other tree", || dev.read("out/f") == "1" && contents_of(&dev, "out").len() == 1);
}

#[test]
fn a_mirror_keeps_what_it_may_no_longer_read_and_catches_up_once_it_may() {
    let cell = TlsCell::start("alice");
    let user = &cell.user;
    for line in ["put /acl/ops bob", "put /cfg/sub/gone 1", "put /cfg/sub/kept 1"] {
        cell.admin(line).ok();
    }
    let watch = "watch /cfg -R --output out --tls alice";
    let mirror = user.start(watch);
    until("the files", || user.read("out/sub/kept") == "1" && user.read("out/sub/gone") == "1");
    drop(mirror);
    for line in ["acl set /cfg/sub --read ops", "rm /cfg/sub/gone", "put /cfg/top 1"] {
        cell.admin(line).ok();
    }
    let mut mirror = user.start(watch);
    mirror.expect("/cfg/sub may not be read");
    until("the rest", || user.read("out/top") == "1");
    assert!(user.file("out/sub/gone").exists());
    cell.admin("put /acl/ops alice").ok();
    until("the deletion", || !user.file("out/sub/gone").exists());
    assert_eq!(user.read("out/sub/kept"), "1");
}

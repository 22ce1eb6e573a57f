//! `elect`, `leader` and `announce`.

use rimlock_local_cell::Direction;

use crate::{
    cell::{Cell, Dev},
    lock::UNTIL_DONE,
    process::{SIGKILL, SIGTERM, is_alive, until},
};

fn await_value(dev: &Dev, path: &str, value: &str) {
    until(value, || dev.run(&format!("get {path}")).stdout == value);
}

fn await_absence(dev: &Dev, path: &str) {
    until("it to go", || dev.run(&format!("get {path}")).code() == 3);
}

#[test]
fn the_leader_is_only_ever_what_the_present_holder_has_published() {
    let dev = Dev::start();
    assert_eq!(dev.run("leader /l --json").fails(3, "no leader").stdout, "null\n");
    let mut observer = dev.start("leader /l --watch");
    observer.expect("\n");
    let first = dev.wrap("elect /l one", "echo $RIMLOCK_SEQUENCER > first; exec sleep 600");
    let sequencer = dev.await_file("first");
    let leader = dev.run("leader /l --json").json();
    assert_eq!([&leader["value"], &leader["sequencer"]], ["one", sequencer.trim()]);
    observer.expect("one\n");

    let script =
        format!("exec rimlock elect /l two --ready 'test -e ready' -- sh -c '{UNTIL_DONE}'");
    let second = dev.script(&script);
    dev.await_waiters("/l", 1);
    first.signal(SIGTERM);
    dev.await_file("held");
    assert_eq!(dev.run("get /l").ok(), "one");
    dev.run("leader /l").fails(3, "no leader");
    observer.expect("one\n\n");
    dev.touch("ready");
    observer.expect("two\n");
    dev.touch("done");
    second.finish().ok();
    dev.run("leader /l").fails(3, "no leader");
    observer.expect("\none\n\ntwo\n\n");
}

#[test]
fn a_winner_that_never_gets_ready_says_so_and_resigns() {
    let dev = Dev::start();
    let stuck = dev.wrap("elect /l one --ready false --ready-timeout 4s", UNTIL_DONE);
    let command = dev.await_file("held");
    assert_eq!(dev.run("elect /l two -- rimlock leader /l").ok(), "two");
    stuck.finish().fails(1, "waiting for --ready").fails(1, "did not succeed within 4.0s");
    assert!(!is_alive(&command));
}

#[test]
fn a_candidate_waits_for_a_cell_that_boots_later_unless_it_is_given_a_limit() {
    let mut cell = Cell::start(1, "");
    cell.kill(0);
    let waiting = ["", "--wait 2m"].map(|option| {
        let mut candidate = cell.user.start(&format!("elect /l a {option} -- echo led"));
        candidate.expect("waiting");
        candidate
    });
    let limited = ["--try", "--wait 1s", "--timeout 1s"]
        .map(|option| cell.user.start(&format!("elect /l a {option} -- true")));
    for candidate in limited {
        candidate.finish().fails(69, "");
    }
    cell.restart(0);
    for candidate in waiting {
        assert_eq!(candidate.finish().ok(), "led\n");
    }
}

#[test]
fn a_candidate_whose_session_expires_in_the_queue_joins_it_again() {
    let dev = Dev::start();
    let relay = dev.relay();
    let _leader = dev.wrap("elect /l one", UNTIL_DONE);
    dev.await_file("held");
    let options = format!("--lease 2s --grace 1s --endpoints {}", relay.address());
    let candidate = dev.start_waiter(&format!("elect /l two {options} -- echo led"), 1);
    relay.cut(Direction::Both);
    dev.await_waiters("/l", 0);
    until("it to give up on its session", || candidate.stderr().contains("expired"));
    relay.heal();
    dev.await_waiters("/l", 1);
    dev.touch("done");
    assert_eq!(candidate.finish().ok(), "led\n");
}

#[test]
fn an_announcement_follows_its_check_and_is_withdrawn_before_the_service_stops() {
    let dev = Dev::start();
    let service =
        r#"trap "rimlock get /s/a; echo \$? > seen; exit 5" TERM; echo > up; sleep 600 & wait"#;
    let announcer = dev.script(&format!(
        "exec rimlock announce /s/a here --check 'test -e well' --interval 50ms --drain 100ms -- sh -c '{service}'"
    ));
    dev.await_file("up");
    dev.run("get /s/a").fails(3, "");
    dev.touch("well");
    await_value(&dev, "/s/a", "here");
    std::fs::remove_file(dev.file("well")).unwrap();
    await_absence(&dev, "/s/a");
    dev.touch("well");
    await_value(&dev, "/s/a", "here");
    dev.run("rm /s/a").ok();
    await_value(&dev, "/s/a", "here");
    announcer.signal(SIGTERM);
    announcer.finish().fails(5, "");
    assert_eq!(dev.read("seen"), "3\n");
}

#[test]
fn an_announcer_waits_for_an_earlier_owner_but_not_for_a_permanent_file() {
    let dev = Dev::start();
    let first = dev.start("announce /s/a one --lease 2s");
    await_value(&dev, "/s/a", "one");
    let mut second = dev.start("announce /s/a two");
    second.expect("earlier owner");
    assert_eq!(dev.run("get /s/a").ok(), "one");
    first.signal(SIGKILL);
    await_value(&dev, "/s/a", "two");
    second.signal(SIGTERM);
    second.finish().ok();
    dev.run("put /s/a kept --if-absent").ok();
    dev.run("announce /s/a three -- touch ran").fails(4, "permanent");
    assert!(!dev.file("ran").exists());
}

#[test]
fn an_outage_never_stops_an_announced_service() {
    let dev = Dev::start();
    let relay = dev.relay();
    let line = format!("announce /s/a here --lease 2s --grace 1s --endpoints {}", relay.address());
    let mut announcer = dev.wrap(&line, UNTIL_DONE);
    let service = dev.await_file("held");
    await_value(&dev, "/s/a", "here");
    relay.cut(Direction::Both);
    await_absence(&dev, "/s/a");
    announcer.expect("expired");
    relay.heal();
    await_value(&dev, "/s/a", "here");
    assert!(is_alive(&service));
    dev.touch("done");
    announcer.finish().ok();
    dev.run("get /s/a").fails(3, "");
}

//! `rimlock lock`: waiting for the lock, running the command, and stopping the command in time.

mod tree;

use rimlock_local_cell::{Direction, Relay};

use crate::{
    cell::{Cell, Dev},
    process::{
        Process, SIGCONT, SIGHUP, SIGKILL, SIGSTOP, SIGTERM, SIGUSR1, is_alive, state, until,
    },
};

/// A command that writes its pid to the file `held`, and runs until the file `done` exists.
pub const UNTIL_DONE: &str = "echo $$ > held; until [ -e done ]; do sleep 0.05; done";
/// A command that ignores TERM, and has a child that keeps writing to the file `log`.
const IGNORES_TERM: &str = "trap '' TERM
    sh -c 'echo $$ > held; while :; do echo old >> log; sleep 0.005; done' & wait";

/// A holder of `/l` that reaches the cell through a relay.
struct RelayedHolder {
    relay: Relay,
    holder: Process,
    /// The pid of the process that writes to `log`, which is a child of the command.
    grandchild: String,
}

/// Runs `script` under `/l` through a relay, with a short lease and no lock-delay.
fn hold_through_relay(dev: &Dev, options: &str, script: &str) -> RelayedHolder {
    let relay = dev.relay();
    let lease = if options.contains("--lease") { "" } else { "--lease 3s" };
    let line = format!("lock /l {lease} --lock-delay 0s --endpoints {} {options}", relay.address());
    let holder = dev.wrap(&line, script);
    dev.await_file("log");
    RelayedHolder { relay, holder, grandchild: dev.await_file("held") }
}

/// Takes `/l` as soon as it is free, and writes `new` to `log` under the lock.
fn run_rival(dev: &Dev) {
    dev.wrap("lock /l", "echo new >> log; sleep 0.3").finish().ok();
}

fn assert_nothing_was_written_after_the_rival(dev: &Dev) {
    let log = dev.read("log");
    assert!(log.starts_with("old\n") && log.ends_with("old\nnew\n"), "{:?}", log.split_once("new"));
}

#[test]
fn arguments_streams_and_the_exit_status_pass_through() {
    let dev = Dev::start();
    let script = r#"echo in | rimlock lock /l -- sh -c 'cat; echo "$1" >&2; exit 7' sh '--a  $b'"#;
    let finished = dev.sh(script).fails(7, "--a  $b");
    assert_eq!(finished.stdout, "in\n");
    let script = "rimlock check $RIMLOCK_SEQUENCER && echo $RIMLOCK_GENERATION";
    let generation = dev.wrap("lock /l", script).finish().json();
    assert_eq!(generation, dev.run("stat /l --json").json()["lock_generation"]);
    assert_eq!(
        dev.wrap("lock /l", "kill -USR1 $$").finish().status.code(),
        Some(128 + SIGUSR1 as i32)
    );
    dev.run("lock /l --try -- ./missing").fails(127, "missing");
    dev.touch("plain");
    dev.run("lock /l --try -- ./plain").fails(126, "plain");
    dev.run("lock /l --try -- true").ok();
}

#[test]
fn a_busy_lock_is_refused_or_waited_for_with_a_reason() {
    let dev = Dev::start();
    dev.run("lock /l --wait 0s -- true").ok();
    let holder = dev.wrap("lock /l", UNTIL_DONE);
    dev.await_file("held");
    dev.run("lock /l --try -- touch ran").fails(75, "/l");
    dev.run("lock /l --wait 200ms --busy-exit-code 9 -- touch ran").fails(9, "/l");
    dev.run("rm /l").fails(75, "/l");

    let quitter = dev.start_waiter("lock /l -- touch ran", 1);
    quitter.signal(SIGTERM);
    quitter.finish().fails(143, "");
    dev.await_waiters("/l", 0);
    let mut waiter = dev.start("lock /l -- echo mine");
    waiter.expect(&format!("pid {}", holder.pid()));
    dev.touch("done");
    assert_eq!(waiter.finish().ok(), "mine\n");
    assert!(!dev.file("ran").exists());
}

#[test]
fn shared_holders_run_together_and_do_not_starve_an_exclusive_waiter() {
    let dev = Dev::start();
    let _first = dev.wrap("lock /l --shared", UNTIL_DONE);
    dev.await_file("held");
    dev.run("lock /l --shared --try -- true").ok();
    let exclusive = dev.start_waiter("lock /l -- touch exclusive", 1);
    let later = dev.start_waiter("lock /l --shared -- ls exclusive", 2);
    dev.touch("done");
    exclusive.finish().ok();
    later.finish().ok();
}

#[test]
fn signals_are_forwarded_unless_nohup_has_hidden_them() {
    let dev = Dev::start();
    std::fs::write(
        dev.file("job"),
        "trap 'echo usr1' USR1; trap 'exit 9' TERM; echo up; while :; do sleep 0.05; done",
    )
    .unwrap();
    let mut holder = dev.script("exec nohup rimlock lock /l -- sh job");
    holder.expect("up");
    holder.signal(SIGHUP);
    holder.signal(SIGUSR1);
    holder.expect("usr1");
    holder.signal(SIGTERM);
    holder.finish().fails(9, "");
    dev.run("lock /l --try -- true").ok();
}

#[test]
fn what_a_command_leaves_in_its_group_ends_before_the_lock_passes() {
    let dev = Dev::start();
    let script = IGNORES_TERM.replace("& wait", "& until [ -e done ]; do sleep 0.05; done");
    let holder = dev.wrap("lock /l", &script);
    dev.await_file("log");
    let grandchild = dev.read("held");
    dev.touch("done");
    run_rival(&dev);
    holder.finish().ok();
    assert!(!is_alive(&grandchild));
    assert_nothing_was_written_after_the_rival(&dev);
}

#[test]
fn the_group_dies_with_a_wrapper_that_is_killed() {
    let dev = Dev::start();
    let RelayedHolder { relay: _relay, holder, grandchild } =
        hold_through_relay(&dev, "", IGNORES_TERM);
    holder.signal(SIGKILL);
    until("the grandchild to die", || !is_alive(&grandchild));
    run_rival(&dev);
    assert_nothing_was_written_after_the_rival(&dev);
}

#[test]
fn a_command_that_is_cut_off_writes_nothing_once_its_rival_has_started() {
    let dev = Dev::start();
    let RelayedHolder { relay, holder, grandchild } =
        hold_through_relay(&dev, "--grace 5s", IGNORES_TERM);
    relay.cut(Direction::Both);
    run_rival(&dev);
    holder.finish().fails(76, "frozen").fails(76, "lost the lock on /l");
    assert!(!is_alive(&grandchild));
    assert_nothing_was_written_after_the_rival(&dev);
}

#[test]
fn a_command_whose_wrapper_is_paused_writes_nothing_once_its_rival_has_started() {
    let dev = Dev::start();
    let RelayedHolder { relay: _relay, holder, grandchild } =
        hold_through_relay(&dev, "", IGNORES_TERM);
    holder.signal(SIGSTOP);
    run_rival(&dev);
    holder.signal(SIGCONT);
    holder.finish().fails(76, "lost the lock");
    assert!(!is_alive(&grandchild));
    assert_nothing_was_written_after_the_rival(&dev);
}

#[test]
fn on_jeopardy_stop_asks_first_and_then_kills() {
    let dev = Dev::start();
    let script = format!("({IGNORES_TERM}) & trap 'echo asked' TERM; wait; wait");
    // The time between the two signals is a share of the lease.
    let RelayedHolder { relay, holder, grandchild } =
        hold_through_relay(&dev, "--on-jeopardy stop --lease 12s", &script);
    relay.cut(Direction::Both);
    run_rival(&dev);
    assert_eq!(holder.finish().fails(76, "stopping the command").stdout, "asked\n");
    assert!(!is_alive(&grandchild));
    assert_nothing_was_written_after_the_rival(&dev);
}

#[test]
fn a_frozen_command_goes_on_once_the_cell_is_back() {
    let mut cell = Cell::start(1, "");
    let mut holder = cell.user.wrap("lock /l --lease 3s", UNTIL_DONE);
    let command = cell.user.await_file("held");
    cell.kill(0);
    holder.expect("frozen");
    until("it to stop", || matches!(state(&command), Some('T' | 'D')));
    cell.restart(0);
    holder.expect("goes on");
    cell.user.touch("done");
    holder.finish().ok();
}

#[test]
fn term_ends_a_frozen_command_without_letting_it_run() {
    let dev = Dev::start();
    let RelayedHolder { relay, mut holder, grandchild } =
        hold_through_relay(&dev, "", IGNORES_TERM);
    relay.cut(Direction::Both);
    holder.expect("frozen");
    holder.signal(SIGTERM);
    holder.finish().fails(143, "");
    until("the grandchild to die", || !is_alive(&grandchild));
}

#[test]
fn twenty_starters_run_a_job_once_whether_early_or_late() {
    let dev = Dev::start();
    let start = |key| {
        dev.wrap(&format!("lock /l --once {key}"), &format!("echo {key} >> runs; {UNTIL_DONE}"))
    };
    let early = Vec::from_iter((0..15).map(|_| start("monday")));
    dev.await_waiters("/l", 14);
    dev.touch("done");
    for starter in early {
        starter.finish().ok();
    }
    start("tuesday").finish().ok();
    for _ in 0..5 {
        start("monday").finish().ok();
    }
    assert_eq!(dev.read("runs"), "monday\ntuesday\n");
}

#[test]
fn a_job_that_fails_or_is_killed_is_run_by_another() {
    let dev = Dev::start();
    let line = "lock /l --once k --lease 2s --lock-delay 0s";
    dev.wrap(line, "exit 3").finish().fails(3, "");
    let killed = dev.wrap(line, UNTIL_DONE);
    dev.await_file("held");
    let others = Vec::from_iter((0..3).map(|_| dev.wrap("lock /l --once k", "echo run >> runs")));
    dev.await_waiters("/l", 3);
    killed.signal(SIGKILL);
    for other in others {
        other.finish().ok();
    }
    assert_eq!(dev.read("runs"), "run\n");
}

#[test]
fn a_job_that_is_told_to_end_is_not_recorded_though_it_exits_with_0() {
    let dev = Dev::start();
    let stopped = dev.wrap("lock /l --once k", &format!("trap 'exit 0' TERM; {UNTIL_DONE}"));
    dev.await_file("held");
    stopped.signal(SIGTERM);
    stopped.finish().ok();
    assert_eq!(dev.run("lock /l --once k -- echo again").ok(), "again\n");
}

#[test]
fn a_steady_stream_of_shared_holders_lets_an_exclusive_waiter_in() {
    let dev = Dev::start();
    // Each holder stays until the next has come or somebody waits, so the lock is never free by
    // chance. A holder finds its own line by its pid, because holders that come at the same time
    // would count the same number of lines.
    let stay = r#"echo $$ >> came
        until [ "$(tail -n 1 came)" != $$ -o -e done ] || rimlock locks /l | grep -q waits; do
            sleep 0.02
        done"#;
    std::fs::write(dev.file("stay"), stay).unwrap();
    let stream = "until [ -e done ]; do rimlock lock /l --shared -- sh stay; done";
    let streams = Vec::from_iter((0..3).map(|_| dev.script(stream)));
    until("the stream", || dev.read("came").lines().count() >= 6);
    dev.run("lock /l -- touch done").ok();
    for stream in streams {
        stream.finish().ok();
    }
}

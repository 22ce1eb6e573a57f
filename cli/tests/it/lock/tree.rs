//! `lock` and `elect` reach every descendant of their command, and run `--on-lost` after every kind
//! of fault.
#![cfg(target_os = "linux")]

use std::{fs::Permissions, os::unix::fs::PermissionsExt};

use nix::{
    sys::signal::{kill, killpg},
    unistd::{Pid, getpgid},
};
use rimlock_local_cell::{Direction, Relay};

use crate::{
    cell::{Cell, Dev, User},
    process::{Process, SIGCONT, SIGKILL, SIGSTOP, SIGTERM, Signal, is_alive, state, text, until},
};

/// A script that ignores TERM and HUP, and writes to `log` until the test's folder is deleted. So
/// no writer outlives a failed test.
const WRITER: &str = r#"trap '' TERM HUP; echo $$ > "$1"
    while echo old >> log; do sleep 0.01; done"#;
/// A script in which each process starts the next in a new session, and exits at once.
const FORK_CHAIN: &str = "echo old >> log && setsid sh chain &";
/// The names of three writers: one in the command's group, one in a new session, and one that is
/// orphaned and has an empty environment.
const WRITERS: [&str; 3] = ["grouped", "session", "orphan"];
/// A script that records the guard's pid in the file `guard`, and starts the three writers.
const START_WRITERS: &str = "echo $PPID > guard
    sh writer grouped & setsid sh writer session & (env -i setsid sh writer orphan &)
    until [ -s grouped -a -s session -a -s orphan ]; do sleep 0.01; done";
/// A script that waits for the file `status`, and exits with the code in it.
const AWAIT_STATUS: &str = "until [ -s status ]; do sleep 0.02; done; exit $(cat status)";

fn write(user: &User, name: &str, contents: &str) {
    std::fs::write(user.file(name), contents).unwrap();
}

fn pid_in(user: &User, name: &str) -> Pid {
    Pid::from_raw(user.await_file(name).trim().parse().unwrap())
}

fn signal(user: &User, name: &str, signal: Signal) {
    kill(pid_in(user, name), signal).unwrap();
}

/// The pid of the standby, which is the guard's parent.
fn standby(user: &User) -> Pid {
    let stat = text(format!("/proc/{}/stat", pid_in(user, "guard")));
    Pid::from_raw(stat.rsplit_once(") ").unwrap().1.split(' ').nth(1).unwrap().parse().unwrap())
}

/// Runs `line` on a command that starts the writers and then runs `script`.
fn start_writers(user: &User, line: &str, script: &str) -> Process {
    write(user, "writer", WRITER);
    write(user, "chain", FORK_CHAIN);
    let wrapper = user.wrap(line, &format!("{START_WRITERS}\n{script}"));
    for name in WRITERS {
        user.await_file(name);
    }
    wrapper
}

/// A holder of `/l` whose connection to the cell can be cut.
struct Holder {
    wrapper: Process,
    relay: Relay,
    dev: Dev,
}

impl Holder {
    fn start(command: &str, script: &str) -> Self {
        let dev = Dev::start();
        let relay = dev.relay();
        write(
            &dev,
            "hook",
            "echo $RIMLOCK_SEQUENCER >> lost; while [ -e slow ]; do sleep 0.02; done",
        );
        std::fs::set_permissions(dev.file("hook"), Permissions::from_mode(0o755)).unwrap();
        let line = format!("{command} --lease 4s --lock-delay 1s --endpoints {}", relay.address());
        let wrapper = start_writers(&dev, &line, script);
        Self { wrapper, relay, dev }
    }

    /// Takes the lock, and checks that no process of the old command wrote after that.
    fn run_rival(&self) {
        let rival = "touch lost; cp lost lost-before; echo new >> log; sleep 0.5";
        self.dev.wrap("lock /l", rival).finish().ok();
        let log = self.dev.read("log");
        let (before, after) = log.split_once("new\n").unwrap();
        assert!(before.ends_with("old\n"));
        assert_eq!(after.lines().count(), 0, "the old command wrote after its rival began");
    }

    fn assert_all_dead(&self) {
        for name in WRITERS {
            assert!(!is_alive(&self.dev.read(name)), "the writer {name} lives");
        }
    }

    /// Runs a rival, and checks that `--on-lost` ran exactly once and started before the rival did.
    fn finish_after_hook(self, code: i32, cause: &str) {
        self.run_rival();
        self.assert_all_dead();
        self.wrapper.signal(SIGCONT);
        self.wrapper.finish().fails(code, cause);
        until("the guard to end", || !is_alive(&self.dev.read("guard")));
        let runs = self.dev.read("lost");
        assert!(runs.starts_with("exclusive:") && runs.lines().count() == 1, "{runs:?}");
        assert_eq!(self.dev.read("lost-before"), runs);
    }
}

fn holder_that_forks() -> Holder {
    Holder::start("lock /l", &format!("sh chain; {AWAIT_STATUS}"))
}

fn holder_with_hook() -> Holder {
    Holder::start("elect /l a --on-lost ./hook", AWAIT_STATUS)
}

#[test]
fn a_cut_freezes_every_descendant_and_the_loss_kills_them() {
    let holder = holder_that_forks();
    holder.relay.cut(Direction::Both);
    holder.run_rival();
    holder.relay.heal();
    holder.wrapper.finish().fails(76, "lost the lock");
    for name in WRITERS {
        assert!(!is_alive(&holder.dev.read(name)));
    }
}

#[test]
fn every_descendant_is_frozen_though_the_wrappers_group_and_the_guard_are_paused() {
    let holder = holder_that_forks();
    let group = getpgid(Some(Pid::from_raw(holder.wrapper.pid() as i32))).unwrap();
    killpg(group, SIGSTOP).unwrap();
    signal(&holder.dev, "guard", SIGSTOP);
    holder.run_rival();
    killpg(group, SIGCONT).unwrap();
    holder.wrapper.finish().fails(76, "lost the lock");
}

#[test]
fn every_descendant_dies_with_the_wrappers_group() {
    let holder = holder_that_forks();
    killpg(getpgid(Some(Pid::from_raw(holder.wrapper.pid() as i32))).unwrap(), SIGKILL).unwrap();
    holder.run_rival();
    holder.assert_all_dead();
}

#[test]
fn every_descendant_dies_with_the_guard() {
    let holder = holder_that_forks();
    signal(&holder.dev, "guard", SIGKILL);
    holder.run_rival();
    holder.assert_all_dead();
    holder.wrapper.finish().fails(76, "the guard process has died");
}

#[test]
fn the_commands_group_dies_even_if_the_wrapper_can_do_nothing_about_a_dead_guard() {
    let holder = Holder::start("lock /l", AWAIT_STATUS);
    holder.wrapper.signal(SIGSTOP);
    kill(standby(&holder.dev), SIGKILL).unwrap();
    signal(&holder.dev, "guard", SIGKILL);
    until("the group to die", || !is_alive(&holder.dev.read("grouped")));
    holder.wrapper.signal(SIGCONT);
    holder.wrapper.finish().fails(76, "the guard process has died");
}

#[test]
fn a_dead_guard_costs_no_process_that_the_wrapper_inherited() {
    let dev = Dev::start();
    let mut wrapper = dev.script(
        "sleep 600 & echo $! > logger
        exec rimlock lock /l -- sh -c 'echo $PPID > guard; exec sleep 600'",
    );
    kill(standby(&dev), SIGKILL).unwrap();
    signal(&dev, "guard", SIGKILL);
    until("the wrapper to end", || !wrapper.is_running());
    assert!(is_alive(&dev.read("logger")));
}

#[test]
fn a_thaw_continues_every_descendant_but_those_that_were_stopped_on_purpose() {
    let mut cell = Cell::start(1, "");
    let mut wrapper = start_writers(&cell.user, "lock /l --lease 4s", AWAIT_STATUS);
    // A shell that is stopped in the midst of `vfork` shows as D.
    let is_stopped = |user: &User, name| matches!(state(&user.read(name)), Some('T' | 'D'));
    until("it to stop", || {
        signal(&cell.user, "session", SIGSTOP);
        state(&cell.user.read("session")) == Some('T')
    });
    cell.kill(0);
    wrapper.expect("frozen");
    until("the freeze", || WRITERS.iter().all(|name| is_stopped(&cell.user, name)));
    cell.restart(0);
    wrapper.expect("goes on");
    until("the thaw", || ["grouped", "orphan"].iter().all(|name| !is_stopped(&cell.user, name)));
    assert!(is_stopped(&cell.user, "session"));
    write(&cell.user, "status", "3");
    wrapper.finish().fails(3, "");
}

#[test]
fn nothing_outlives_an_election_or_a_command_that_fails() {
    for (command, status) in [("elect /l a", 0), ("lock /l", 3)] {
        let holder = Holder::start(command, &format!("sh chain; {AWAIT_STATUS}"));
        write(&holder.dev, "status", &status.to_string());
        holder.run_rival();
        holder.assert_all_dead();
        holder.wrapper.finish().fails(status, "left behind");
    }
}

#[test]
fn the_daemon_of_a_successful_command_lives_on_and_holds_nothing_of_ours() {
    let dev = Dev::start();
    write(&dev, "writer", WRITER);
    let job = "echo $PPID > guard; setsid sh writer daemon < /dev/null > /dev/null 2>&1 &
        until [ -s daemon ]; do sleep 0.01; done; ls /proc/self/fd";
    write(&dev, "job", job);
    // `cat` ends only once no process has the pipe open.
    let listed = dev.sh("rimlock lock /l --on-lost 'touch lost' -- sh job | cat").ok();
    assert_eq!(listed, dev.sh("ls /proc/self/fd").ok());
    until("the guard to end", || !is_alive(&dev.read("guard")));
    dev.run("lock /l --try -- true").ok();
    let written = dev.read("log").len();
    until("the daemon to write", || dev.read("log").len() > written);
    assert!(!dev.file("lost").exists());
    signal(&dev, "daemon", SIGKILL);
}

#[test]
fn a_daemon_under_nohup_outlives_a_successful_command_and_a_plain_background_job_does_not() {
    let dev = Dev::start();
    write(&dev, "loop", "trap '' TERM; echo $$ > $1; while echo >> $1.log; do sleep 0.01; done");
    let job = "exec > /dev/null 2>&1; echo $PPID > guard; nohup sh loop daemon & sh loop plain &
        until [ -s daemon -a -s plain ]; do sleep 0.01; done";
    write(&dev, "job", job);
    dev.run("lock /l -- sh job").ok();
    assert!(!is_alive(&dev.read("plain")));
    until("the guard to end", || !is_alive(&dev.read("guard")));
    let written = dev.read("daemon.log").len();
    until("the daemon to write", || dev.read("daemon.log").len() > written + 1);
    signal(&dev, "daemon", SIGKILL);

    // Under `nohup` every descendant ignores HUP, so that does not make a process a daemon.
    dev.sh("rm daemon plain; nohup rimlock lock /l -- sh job").ok();
    until("the background job to end", || !is_alive(&dev.read("plain")));
}

#[test]
fn a_command_gets_the_descriptors_and_signal_mask_of_the_wrapper() {
    let dev = Dev::start();
    let look = "grep -h -e SigBlk -e three /proc/self/status /dev/fd/3 3< file";
    write(&dev, "file", "three\n");
    assert_eq!(dev.sh(&format!("rimlock lock /l -- {look}")).ok(), dev.sh(look).ok());
}

#[test]
fn on_lost_runs_after_a_cut() {
    let holder = holder_with_hook();
    holder.relay.cut(Direction::Both);
    holder.finish_after_hook(76, "lost the lock");
}

#[test]
fn on_lost_runs_after_a_cut_that_stops_the_command() {
    let holder = Holder::start("lock /l --on-lost ./hook --on-jeopardy stop", AWAIT_STATUS);
    holder.relay.cut(Direction::Both);
    holder.finish_after_hook(76, "lost the lock");
}

#[test]
fn on_lost_runs_though_the_wrapper_is_paused_or_killed() {
    for (fault, code) in [(SIGSTOP, 76), (SIGKILL, 137)] {
        let holder = holder_with_hook();
        holder.wrapper.signal(fault);
        holder.finish_after_hook(code, "");
    }
}

#[test]
fn on_lost_runs_though_the_guard_is_killed() {
    let holder = holder_with_hook();
    signal(&holder.dev, "guard", SIGKILL);
    holder.finish_after_hook(76, "guard");
}

#[test]
fn the_tree_dies_and_on_lost_runs_though_every_process_of_this_program_is_killed() {
    let holder = holder_with_hook();
    // `killall` and `pidof` choose by this link when they are given a path.
    let program_of = |pid: Pid| std::fs::read_link(format!("/proc/{pid}/exe")).unwrap();
    let guard = pid_in(&holder.dev, "guard");
    until("the standby's shell", || program_of(standby(&holder.dev)) != program_of(guard));
    // The wrapper is paused first, so that neither it nor the guard can act on the other's death.
    holder.wrapper.signal(SIGSTOP);
    signal(&holder.dev, "guard", SIGKILL);
    holder.wrapper.signal(SIGKILL);
    holder.finish_after_hook(137, "");
}

#[test]
fn the_tree_dies_and_on_lost_runs_though_the_standby_is_killed_with_the_wrapper_or_the_guard() {
    let holder = holder_with_hook();
    kill(standby(&holder.dev), SIGKILL).unwrap();
    holder.wrapper.signal(SIGKILL);
    holder.finish_after_hook(137, "");

    let holder = holder_with_hook();
    kill(standby(&holder.dev), SIGKILL).unwrap();
    signal(&holder.dev, "guard", SIGKILL);
    holder.finish_after_hook(76, "guard");
}

#[test]
fn on_lost_runs_after_term_even_if_the_command_exits_with_0() {
    let script = format!("trap 'exit 0' TERM; echo > trapped; {AWAIT_STATUS}");
    let holder = Holder::start("lock /l --on-lost ./hook", &script);
    holder.dev.await_file("trapped");
    holder.wrapper.signal(SIGTERM);
    holder.finish_after_hook(0, "");
}

#[test]
fn on_lost_runs_for_a_command_that_cannot_be_run_and_its_failure_is_reported() {
    let dev = Dev::start();
    dev.run("lock /l --on-lost false -- ./missing").fails(127, "--on-lost failed");
}

#[test]
fn on_lost_does_its_work_though_its_output_has_no_reader_or_is_full() {
    let dev = Dev::start();
    write(&dev, "hook", "set -e; echo stopping; echo stopping >&2; echo done > lost");
    let lock = "rimlock lock /l --on-lost 'sh hook' --";
    // `yes` ends only once the reader has gone.
    dev.sh(&format!("{lock} sh -c 'yes; exit 3' 2>&1 | true")).ok();
    assert_eq!(dev.read("lost"), "done\n");

    std::fs::remove_file(dev.file("lost")).unwrap();
    // Without blocking, `dd` fails once the pipe is full.
    let fill = "dd if=/dev/zero of=/dev/stdout bs=4096 oflag=nonblock status=none";
    let _wrapper = dev.script(&format!("{lock} sh -c '{fill} 2> /dev/null' 2>&1 | sleep 600"));
    dev.await_file("lost");
}

#[test]
fn a_release_waits_for_on_lost_whatever_happens_meanwhile() {
    for guard_dies in [false, true] {
        let mut holder = holder_with_hook();
        holder.dev.touch("slow");
        write(&holder.dev, "status", "3");
        holder.wrapper.expect("waiting for --on-lost");
        holder.wrapper.signal(SIGTERM);
        if guard_dies {
            signal(&holder.dev, "guard", SIGKILL);
        }
        // The wait is longer than the lease and the lock-delay together.
        holder.dev.run("lock /l --wait 6s -- true").fails(75, "/l");
        std::fs::remove_file(holder.dev.file("slow")).unwrap();
        holder.finish_after_hook(if guard_dies { 76 } else { 3 }, "");
    }
}

#[test]
fn orphans_are_reaped() {
    let dev = Dev::start();
    let orphan = |name| format!("(sleep 0.1 & echo $! > {name})");
    // `inherited` is a child that the wrapper did not start, as every orphan in a container is.
    let _wrapper = dev.script(&format!(
        "sleep 1 & echo $! > inherited; exec rimlock elect /l a --ready '{}' -- sh -c '{}; sleep 600'",
        orphan("of-hook"),
        orphan("of-command")
    ));
    for name in ["inherited", "of-hook", "of-command"] {
        let pid = pid_in(&dev, name);
        until(name, || text(format!("/proc/{pid}/stat")).is_empty());
    }
}

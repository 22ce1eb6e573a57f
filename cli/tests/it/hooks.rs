//! What becomes of `--check`, `--ready` and `--exec` when their `rimlock` is killed.
#![cfg(target_os = "linux")]

use std::fs;

use crate::{
    cell::Dev,
    process::{SIGKILL, is_alive, until},
};

/// A loop that runs until the test's folder is deleted, so that it cannot outlive a failed test.
const LOOP: &str = "while [ -e hook ]; do sleep 0.05; done";

#[test]
fn a_running_hook_and_its_children_die_with_the_command() {
    let dev = Dev::start();
    dev.run("put /config value").ok();
    fs::write(dev.file("hook"), format!("({LOOP}) & echo $! > $1; wait")).unwrap();
    for (name, line) in [
        ("check", "announce /svc/a here --check 'sh hook check'"),
        ("ready", "elect /leader me --ready 'sh hook ready' -- sleep 600"),
        ("exec", "watch /config --output copy --exec 'sh hook exec'"),
    ] {
        let command = dev.script(&format!("exec rimlock {line}"));
        let child = dev.await_file(name);
        assert!(is_alive(&child), "{name}");
        command.signal(SIGKILL);
        until(&format!("the child of --{name} to die"), || !is_alive(&child));
    }
}

#[test]
fn a_daemon_that_a_finished_hook_has_started_lives_on() {
    let dev = Dev::start();
    dev.run("put /config value").ok();
    let daemon = "while [ -e hook ]; do [ -e ping ] && echo yes > pong; sleep 0.05; done";
    fs::write(dev.file("hook"), format!("({daemon}) & echo $! > daemon")).unwrap();
    let watch = dev.script("exec rimlock watch /config --output copy --exec 'sh hook'");
    dev.await_file("daemon");
    until("--exec to finish", || !dev.file(".copy.rimlock-reload").exists());
    watch.signal(SIGKILL);
    watch.finish();
    dev.touch("ping");
    assert_eq!(dev.await_file("pong"), "yes\n");
}

//! `watch --output` and `--exec`. The cases that need another user or a mount are in
//! `.ci/local-files`.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::{
    cell::{Dev, User},
    process::{SIGKILL, is_alive, until},
};

fn mode(user: &User, name: &str) -> u32 {
    fs::metadata(user.file(name)).unwrap().permissions().mode() & 0o777
}

#[test]
fn a_command_that_hangs_is_reported_killed_and_run_again_with_the_latest_bytes() {
    let dev = Dev::start();
    dev.run("put /c 1").ok();
    let exec = "[ -e hung ] || { echo $$ > hung; exec sleep 600; }; cp copy loaded";
    let line = format!("exec rimlock watch /c --output copy --exec-timeout 12s --exec '{exec}'");
    let mut mirror = dev.script(&line);
    let hung = dev.await_file("hung");
    dev.run("put /c 2").ok();
    mirror.expect("--exec has run for 10s");
    mirror.expect("--exec was killed after 12s");
    until("the reload", || dev.read("loaded") == "2");
    until("the hung command to die", || !is_alive(&hung));
}

#[test]
fn a_reload_that_was_due_when_a_watch_was_killed_is_run_by_the_next() {
    let dev = Dev::start();
    dev.run("put /c 1").ok();
    let watch = |exec| dev.script(&format!("exec rimlock watch /c --output copy --exec '{exec}'"));
    let mut first = watch("false");
    first.expect("--exec failed");
    first.signal(SIGKILL);
    first.finish();
    assert_eq!(dev.read("copy"), "1");

    let _second = watch("cat copy >> runs");
    until("the reload", || dev.read("runs") == "1");
    until("the marker to go", || !dev.file(".copy.rimlock-reload").exists());
}

#[test]
fn the_path_that_was_given_stays_current_whatever_becomes_of_its_links() {
    let dev = Dev::start();
    dev.sh("rimlock put /c 1; mkdir a b c; ln -s a/file link; ln -s link copy").ok();
    let _mirror = dev.script("exec rimlock watch /c --output copy --exec 'cat copy >> runs'");
    until("the dangling link's target", || dev.read("runs") == "1");
    assert!(dev.file("copy").is_symlink() && dev.read("a/file") == "1");

    dev.sh("printf old > b/file; chmod 640 b/file; ln -s b/file new; mv new link").ok();
    until("the new target", || dev.read("runs") == "11");
    dev.run("put /c 2").ok();
    until("the change", || dev.read("runs") == "112");
    assert_eq!((dev.read("a/file"), dev.read("b/file")), ("1".into(), "2".into()));
    assert_eq!(mode(&dev, "b/file"), 0o640);

    dev.sh("ln -s loop loop; ln -s missing/file astray").ok();
    for (output, cause) in [("loop", "symbolic links"), ("astray", "astray"), ("-", "printed")] {
        dev.run(&format!("watch /c --output {output}")).fails(2, cause);
    }
}

#[test]
fn a_copy_that_is_deleted_comes_back_with_its_mode() {
    let dev = Dev::start();
    dev.sh("rimlock put /c 1; touch copy; chmod 640 copy").ok();
    let _mirror = dev.start("watch /c --output copy");
    until("the copy", || dev.read("copy") == "1");
    fs::remove_file(dev.file("copy")).unwrap();
    until("the copy again", || dev.read("copy") == "1");
    assert_eq!(mode(&dev, "copy"), 0o640);
}

#[test]
fn a_new_copy_of_a_file_that_only_some_may_read_is_private() {
    let dev = Dev::start();
    dev.sh("rimlock put /acl/few alice; rimlock put /open 1; rimlock put /secret 1").ok();
    dev.run("acl set /secret --read few").ok();
    for (name, expected) in [("open", 0o644), ("secret", 0o600)] {
        let _mirror = dev.script(&format!("umask 022; exec rimlock watch /{name} --output {name}"));
        until("the copy", || dev.read(name) == "1");
        assert_eq!(mode(&dev, name), expected);
    }
}

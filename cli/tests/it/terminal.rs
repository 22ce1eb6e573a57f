//! `rimlock lock` under an interactive shell on a terminal.

use std::{
    fs::File,
    io::{Read, Write},
    os::unix::process::CommandExt,
    process::Child,
    sync::{Arc, Mutex},
};

use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    pty::{OpenptyResult, openpty},
};

use crate::{
    cell::{Cell, Dev, User},
    process::{is_alive, state, until},
};

/// An interactive bash on a pseudo-terminal.
struct Terminal {
    shell: Child,
    keyboard: File,
    /// What has been shown and not yet expected.
    screen: Arc<Mutex<String>>,
}

impl Terminal {
    #[allow(unsafe_code)]
    fn open(user: &User) -> Self {
        let OpenptyResult { master, slave } = openpty(None, None).unwrap();
        for end in [&master, &slave] {
            fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        }
        let mut bash = user.command("bash");
        bash.args(["--norc", "--noprofile", "--noediting", "-i"]).env("PS1", "ready> ");
        bash.env("HISTFILE", "").env("LC_ALL", "C");
        let stream = || slave.try_clone().unwrap();
        bash.stdin(stream()).stdout(stream()).stderr(stream());
        let take_terminal = move || {
            rustix::process::setsid()?;
            Ok(rustix::process::ioctl_tiocsctty(&slave)?)
        };
        // SAFETY: the closure only makes system calls.
        let shell = unsafe { bash.pre_exec(take_terminal) }.spawn().unwrap();
        let keyboard = File::from(master);
        let screen = Arc::<Mutex<String>>::default();
        let mut display = keyboard.try_clone().unwrap();
        let shown = screen.clone();
        std::thread::spawn(move || {
            let mut bytes = [0; 1024];
            while let Ok(count @ 1..) = display.read(&mut bytes) {
                *shown.lock().unwrap() += &String::from_utf8_lossy(&bytes[..count]);
            }
        });
        let mut terminal = Self { shell, keyboard, screen };
        terminal.press("", "ready> ");
        terminal
    }

    /// Types `keys`, and waits for `wanted` to be shown.
    #[track_caller]
    fn press(&mut self, keys: &str, wanted: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        until(wanted, || {
            let mut screen = self.screen.lock().unwrap();
            let Some(at) = screen.find(wanted) else { return false };
            screen.drain(..at + wanted.len());
            true
        });
    }

    #[track_caller]
    fn expect_status(&mut self, status: u8) {
        self.press("", "ready> ");
        self.press("echo status=$?\n", &format!("status={status}\r\nready> "));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.shell.kill();
        let _ = self.shell.wait();
        if std::thread::panicking() {
            eprintln!("--- the terminal shows:\n{}", self.screen.lock().unwrap());
        }
    }
}

const CTRL_C: &str = "\x03";
const CTRL_D: &str = "\x04";
const CTRL_Z: &str = "\x1a";

/// A script that echoes each line that it reads from the terminal.
const ASK: &str =
    "echo $$ > held; echo asking; while read line; do echo got $line; done < /dev/tty";

fn start() -> (Dev, Terminal) {
    let dev = Dev::start();
    std::fs::write(dev.file("ask"), ASK).unwrap();
    let terminal = Terminal::open(&dev);
    (dev, terminal)
}

#[test]
fn an_interactive_command_can_be_suspended_and_resumed() {
    let (dev, mut terminal) = start();
    for line in ["rimlock lock /l -- sh ask\n", "rimlock lock /l -- sh ask | cat\n"] {
        terminal.press(line, "asking");
        terminal.press("one\n", "got one");
        terminal.press(CTRL_Z, "Stopped");
        dev.run("lock /l --try -- true").fails(75, "/l");
        terminal.press("", "ready> ");
        terminal.press("fg\n", "sh ask");
        terminal.press("two\n", "got two");
        terminal.press(CTRL_D, "");
        terminal.expect_status(0);
    }
}

#[test]
fn ctrl_c_ends_the_command_frees_the_lock_and_breaks_a_scripts_loop() {
    let (dev, mut terminal) = start();
    for line in
        ["rimlock lock /l -- sh ask\n", "bash -c 'while :; do rimlock lock /l -- sh ask; done'\n"]
    {
        terminal.press(line, "asking");
        terminal.press(CTRL_C, "");
        terminal.expect_status(130);
        dev.run("lock /l --try -- true").ok();
    }
}

#[test]
fn a_script_has_the_terminal_back_afterwards() {
    let (_dev, mut terminal) = start();
    terminal
        .press("sh -c 'rimlock lock /l -- ./none; rimlock lock /l -- true; sh ask'\n", "asking");
    terminal.press("one\n", "got one");
}

#[test]
fn a_command_that_was_suspended_past_its_lease_never_runs_again() {
    let (dev, mut terminal) = start();
    terminal.press("rimlock lock /l --lease 2s --lock-delay 0s -- sh ask\n", "asking");
    terminal.press(CTRL_Z, "the lock may be lost");
    terminal.press("", "Stopped");
    dev.run("lock /l -- true").ok();
    let command = dev.read("held");
    assert_eq!(state(&command), Some('T'));
    terminal.press("fg\n", "lost the lock");
    terminal.expect_status(76);
    assert!(!is_alive(&command));
}

#[test]
#[cfg(target_os = "linux")]
fn the_job_of_an_interactive_shell_is_frozen_and_has_the_terminal_again_afterwards() {
    let mut cell = Cell::start(1, "");
    std::fs::write(cell.user.file("ask"), ASK).unwrap();
    let mut terminal = Terminal::open(&cell.user);
    let shell = "env PS1=inner'> ' bash --norc --noprofile --noediting -i";
    terminal.press(&format!("rimlock lock /l --lease 4s -- {shell}\n"), "inner> ");
    terminal.press("sh ask\n", "asking");
    cell.kill(0);
    terminal.press("", "frozen");
    until("the job to stop", || state(&cell.user.read("held")) == Some('T'));
    cell.restart(0);
    terminal.press("", "goes on");
    terminal.press("one\n", "got one");
}

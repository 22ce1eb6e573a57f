//! How a guard starts the command and `--on-lost`.

use std::{ffi::OsStr, fs::File, io, os::unix::process::CommandExt, process::Command};

use nix::{
    sys::signal::SigSet,
    unistd::{Pid, getpid, setpgid, tcgetpgrp},
};

use super::protocol::Start;
use crate::{
    hook::{shell, usable_output},
    os::terminal::set_foreground,
};

/// Starts the command in a process group of its own. `mask` is the signal mask that it gets.
#[allow(unsafe_code)]
pub fn command(start: &Start, mask: SigSet) -> io::Result<Pid> {
    let lender = start.terminal_from.map(Pid::from_raw);
    let terminal = lender.and_then(|_| File::open("/dev/tty").ok());
    let in_child = move || {
        let group = getpid();
        setpgid(group, group)?;
        // This holds even if the command leaves its group.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?;
        if let Some(terminal) = terminal.as_ref().filter(|tty| tcgetpgrp(tty).ok() == lender) {
            set_foreground(terminal, group);
        }
        Ok(())
    };
    let mut command = Command::new(&start.program);
    command.args(&start.arguments);
    // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(in_child) };
    spawn(command, mask)
}

pub fn hook(line: &OsStr, mask: SigSet) -> io::Result<Pid> {
    let mut hook = shell(line);
    hook.stdout(usable_output(io::stdout())).stderr(usable_output(io::stderr()));
    spawn(hook, mask)
}

#[allow(unsafe_code)]
fn spawn(mut command: Command, mask: SigSet) -> io::Result<Pid> {
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(move || Ok(mask.thread_set_mask()?)) };
    Ok(Pid::from_raw(command.spawn()?.id() as i32))
}

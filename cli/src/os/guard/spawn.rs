//! How a guard starts the command and `--on-lost`.

use std::{ffi::OsStr, fs::File, io, os::unix::process::CommandExt, process::Command};

use nix::{
    sys::signal::SigSet,
    unistd::{Pid, getpid, setpgid, tcgetpgrp},
};

use super::protocol::CommandSpec;
use crate::{
    hook::{shell, usable_output},
    os::terminal::set_foreground,
};

/// Starts the command in a process group of its own, with the signal mask `mask`.
#[allow(unsafe_code)]
pub fn command(spec: &CommandSpec, mask: SigSet) -> io::Result<Pid> {
    let wrapper_group = spec.terminal_from.map(Pid::from_raw);
    let terminal = wrapper_group.and_then(|_| File::open("/dev/tty").ok());
    let in_child = move || {
        let group = getpid();
        setpgid(group, group)?;
        // Linux then kills the command when the guard dies, even if the command leaves its group.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?;
        if let Some(terminal) = terminal.as_ref().filter(|tty| tcgetpgrp(tty).ok() == wrapper_group)
        {
            set_foreground(terminal, group);
        }
        Ok(())
    };
    let mut command = Command::new(&spec.program);
    command.args(&spec.arguments);
    // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(in_child) };
    spawn(command, mask)
}

/// Starts `line` as `--on-lost`, with the signal mask `mask`.
pub fn hook(line: &OsStr, mask: SigSet) -> io::Result<Pid> {
    let mut hook = shell(line);
    hook.stdout(usable_output(io::stdout())).stderr(usable_output(io::stderr()));
    spawn(hook, mask)
}

/// Starts a child that does not inherit the guard's own mask, which blocks nearly every signal. The
/// guard reaps the child by its pid.
#[allow(unsafe_code)]
fn spawn(mut command: Command, mask: SigSet) -> io::Result<Pid> {
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(move || Ok(mask.thread_set_mask()?)) };
    Ok(Pid::from_raw(command.spawn()?.id() as i32))
}

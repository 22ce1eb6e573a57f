//! Starting child processes, and reaping every child of this process.
//!
//! A process can have children that it never started: the children of the shell that it replaced,
//! and every orphan if it is a container's first process. So one task reaps all children. That task
//! would swallow the exit status of a child that `std` or tokio was waiting for, so every child
//! must be started as a [`Child`].

use std::{
    collections::BTreeMap,
    io,
    os::unix::process::ExitStatusExt,
    process::{Command, ExitStatus},
};

use nix::{
    libc,
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Signals;
#[cfg(target_os = "linux")]
use super::kill_on_exit::KillOnExit;

/// The children that have been started and not yet reaped, each with the sender for its exit
/// status. Reaping holds this lock, so a pid that is found here has not been reused.
static RUNNING: Mutex<BTreeMap<Pid, oneshot::Sender<ExitStatus>>> = Mutex::new(BTreeMap::new());

/// Starts the task that reaps the children of this process.
pub fn reap_children() -> io::Result<()> {
    let mut exits = Signals::new(&[Signal::SIGCHLD])?;
    tokio::spawn(async move {
        loop {
            reap_ended();
            exits.next().await;
        }
    });
    Ok(())
}

fn reap_ended() {
    let mut running = RUNNING.lock();
    while let Some((pid, status)) = next_change() {
        if status.stopped_signal().is_none()
            && let Some(waiter) = running.remove(&pid)
        {
            let _ = waiter.send(status);
        }
    }
}

/// Runs `work` with reaping held off, so that children which end meanwhile stay zombies.
pub(super) fn without_reaping<T>(work: impl FnOnce() -> T) -> T {
    let _running = RUNNING.lock();
    work()
}

/// Returns a child that has ended or stopped, without waiting. A child that has ended is reaped.
#[allow(unsafe_code)]
pub(super) fn next_change() -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // nix's `waitpid` is not used, because it loses a child that a real-time signal killed.
    // SAFETY: `status` is valid for writing.
    let pid = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG | libc::WUNTRACED) };
    (pid > 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status)))
}

/// Whether this process has a child, even a zombie.
pub(super) fn any_exist() -> bool {
    use rustix::process::{WaitId, WaitIdOptions, waitid};
    let only_look = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    !matches!(waitid(WaitId::All, only_look), Err(rustix::io::Errno::CHILD))
}

/// A child process that leads a process group. [`reap_children`] must have been called.
pub struct Child {
    pid: Pid,
    exit: oneshot::Receiver<ExitStatus>,
    #[cfg(target_os = "linux")]
    kill_on_exit: Option<KillOnExit>,
}

impl Child {
    /// Starts `command`, which must ask for a process group of its own.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        // The lock is taken first, so the child cannot be reaped before it is listed.
        let mut running = RUNNING.lock();
        let pid = Pid::from_raw(command.spawn()?.id() as i32);
        let (waiter, exit) = oneshot::channel();
        running.insert(pid, waiter);
        Ok(Self {
            pid,
            exit,
            #[cfg(target_os = "linux")]
            kill_on_exit: None,
        })
    }

    /// Starts `command` as [`spawn`](Self::spawn) does. In addition, Linux kills the child's group
    /// if this process ends before the child does.
    pub fn spawn_dependent(mut command: Command) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        {
            let kill_on_exit = Some(KillOnExit::arm_before_spawn(&mut command)?);
            Ok(Self { kill_on_exit, ..Self::spawn(&mut command)? })
        }
        #[cfg(not(target_os = "linux"))]
        Self::spawn(&mut command)
    }

    /// Signals the child's group, unless the child has ended.
    pub fn signal_group(&self, signal: Signal) {
        let running = RUNNING.lock();
        if running.contains_key(&self.pid) {
            let _ = killpg(self.pid, signal);
        }
    }

    /// Waits for the child to end. This must not be called again once it has returned.
    pub async fn wait(&mut self) -> ExitStatus {
        let status = (&mut self.exit).await;
        // Any process that still runs in the child's group is a daemon, and may live on.
        #[cfg(target_os = "linux")]
        if let Some(kill_on_exit) = self.kill_on_exit.take() {
            kill_on_exit.disarm();
        }
        status.expect("a listed child is unlisted only to send its status")
    }
}

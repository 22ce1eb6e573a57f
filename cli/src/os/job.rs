//! A command in a process group of its own, which cannot outlive this process.

use std::{
    io,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitStatus},
    time::Duration,
};

use nix::{
    libc,
    sys::signal::{
        Signal::{self, *},
        killpg,
    },
    unistd::{Pid, getpid, getsid, setpgid},
};
use rimlock_proto::time::{Clock, Time};

use super::{
    Deadline, Signals,
    guard::{Guard, Order},
    signals::{signal_siblings, suspend},
    terminal::{Terminal, set_foreground},
};
use crate::{
    exit::{Exit, Failure},
    output::{say, seconds},
};

/// What a command leaves behind in its group gets TERM after this, time enough for a daemon to go.
const LEFTOVERS_TERM: Duration = Duration::from_millis(200);
const LEFTOVERS_KILL: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(10);

/// A running command. Dropping it kills its group.
pub struct Job {
    group: Pid,
    guard: Guard,
    terminal: Option<Terminal>,
    /// CHLD, and TSTP if there is a terminal.
    signals: Signals,
    clock: Clock,
    deadline: Option<Deadline>,
    /// Whether it is stopped until the next [`Job::thaw`].
    held: bool,
    /// Whether we have sent it a signal that Ctrl-C might have.
    interrupted: bool,
    ended: Option<(ExitStatus, Time)>,
    leftovers_told: bool,
    gone: bool,
}

/// What [`Job::next`] waits for.
pub enum JobEvent {
    /// The command has ended, and its group is empty.
    Ended(Ending),
    /// It stopped, and may go on with [`Job::thaw`]. Any amount of time may have passed.
    Stopped,
}

/// How a command ended.
#[derive(Clone, Copy, Debug)]
pub struct Ending {
    status: ExitStatus,
    /// By Ctrl-C, which the processes of our own group missed because it had the terminal.
    by_keyboard: bool,
}

impl Ending {
    pub fn success(self) -> bool {
        self.status.success()
    }

    /// How the wrapper ends. Call it last: after Ctrl-C it interrupts the calling script too.
    pub fn pass_on(self) -> Exit {
        if self.by_keyboard {
            signal_siblings(SIGINT);
            return Exit::Signal(SIGINT);
        }
        let code = self.status.code().or(self.status.signal().map(|signal| 128 + signal));
        Exit::Code(code.unwrap_or(1) as u8)
    }
}

impl Job {
    /// Starts `command`. Call it on the main thread, to whose life Linux ties the command's.
    pub fn start(mut command: Command, deadline: Option<Deadline>) -> Result<Self, Failure> {
        let no_guard = |error| Failure::other(format!("cannot start a guard process: {error}"));
        let (guard, terminal) = (Guard::start().map_err(no_guard)?, Terminal::open());
        let signals =
            Signals::new(if terminal.is_some() { &[SIGCHLD, SIGTSTP] } else { &[SIGCHLD] })?;
        if let Some(deadline) = deadline {
            Order::Until(deadline).send(&guard.orders);
        }
        let lent = terminal.as_ref().filter(|terminal| terminal.wanted && terminal.is_ours());
        prepare(&mut command, &guard, lent)?;
        let child = command.spawn().map_err(|error| {
            lent.inspect(|lent| set_foreground(&lent.device, nix::unistd::getpgrp()));
            let code = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
            Failure::new(code, format!("cannot run {:?}: {error}", command.get_program()))
        })?;
        Ok(Self {
            group: Pid::from_raw(child.id() as i32),
            guard,
            terminal,
            signals,
            clock: Clock::default(),
            deadline,
            held: false,
            interrupted: false,
            ended: None,
            leftovers_told: false,
            gone: false,
        })
    }

    /// Leaves the terminal with this process until the command tries to use it.
    pub fn keep_terminal(&mut self) {
        self.take_terminal();
        self.terminal.iter_mut().for_each(|terminal| terminal.wanted = false);
    }

    /// Signals the whole group.
    pub fn signal(&mut self, signal: Signal) {
        self.interrupted |= signal == SIGINT;
        if !self.gone {
            let _ = killpg(self.group, signal);
        }
    }

    /// Moves the deadline that the guard keeps.
    pub fn run_until(&mut self, deadline: Deadline) {
        Order::Until(deadline).send(&self.guard.orders);
        // If the old one passed first, the guard may have stopped the group.
        self.held |= self.is_overdue();
        self.deadline = Some(deadline);
    }

    /// Stops the group. The terminal comes back meanwhile, so that Ctrl-C still does something.
    pub fn freeze(&mut self) {
        self.signal(SIGSTOP);
        self.held = true;
        self.take_terminal();
    }

    /// Lets the group go on, if it was stopped.
    pub fn thaw(&mut self) {
        if std::mem::take(&mut self.held) {
            self.terminal.iter().for_each(|terminal| terminal.lend(self.group));
            self.signal(SIGCONT);
        }
    }

    /// Kills the group, and waits for the command to be gone.
    pub async fn kill(&mut self) {
        self.signal(SIGKILL);
        while let JobEvent::Stopped = self.next().await {}
    }

    /// Waits for the command to end or stop, and does a shell's job control for it. Dropping the
    /// future loses nothing.
    pub async fn next(&mut self) -> JobEvent {
        loop {
            if let Some((status, at)) = self.ended {
                return JobEvent::Ended(self.clear_leftovers(status, at).await);
            }
            match wait(self.group.as_raw()).map(|status| (status, status.stopped_signal())) {
                Some((status, None)) => self.ended = Some((status, self.clock.now())),
                Some((_, Some(signal))) if self.follow_stop(signal) => return JobEvent::Stopped,
                Some(_) => {}
                None if self.signals.next().await == SIGTSTP => self.signal(SIGTSTP),
                None => {}
            }
        }
    }

    /// Returns whether the command stopped for job control, and has been dealt with.
    fn follow_stop(&mut self, signal: i32) -> bool {
        let ours = self.held || self.is_overdue();
        let Some(terminal) = self.terminal.as_mut().filter(|_| !ours) else { return false };
        let needs_terminal = [libc::SIGTTIN, libc::SIGTTOU].contains(&signal);
        if signal == libc::SIGSTOP && !terminal.is_with(self.group) {
            return false;
        }
        terminal.wanted |= needs_terminal;
        if !(needs_terminal && terminal.is_ours()) {
            // What ignores Ctrl-Z must not run on while nobody renews the lease.
            let _ = killpg(self.group, SIGSTOP);
            let had_terminal = terminal.take_back(self.group);
            if let Some(deadline) = self.deadline {
                let left = seconds(deadline.at - self.clock.now());
                say(format_args!(
                    "stopped: the lock may be lost unless this goes on within {left}"
                ));
            }
            if had_terminal {
                signal_siblings(SIGTSTP);
            }
            suspend();
            if needs_terminal && !terminal.is_ours() {
                // With no shell above us we were not stopped, and this would spin.
                std::thread::sleep(10 * POLL);
            }
        }
        self.held = true;
        true
    }

    /// Nothing of the group may run on once the wrapper has let go of what it holds.
    async fn clear_leftovers(&mut self, status: ExitStatus, ended: Time) -> Ending {
        while !self.gone {
            // They are our children if we are a container's first process.
            while wait(-self.group.as_raw()).is_some() {}
            let waited = self.clock.now() - ended;
            if killpg(self.group, None).is_err() {
                self.gone = true;
            } else if waited >= LEFTOVERS_KILL || status.signal() == Some(libc::SIGKILL) {
                self.signal(SIGKILL);
                self.gone = true;
            } else {
                if waited >= LEFTOVERS_TERM && !std::mem::replace(&mut self.leftovers_told, true) {
                    self.signal(SIGTERM);
                }
                self.clock.sleep(POLL).await;
            }
        }
        let had_terminal = self.take_terminal();
        if status.signal() == Some(libc::SIGKILL) {
            self.terminal.iter().for_each(Terminal::reset);
        }
        let interrupted = status.signal() == Some(libc::SIGINT) && !self.interrupted;
        Ending { status, by_keyboard: had_terminal && interrupted && getsid(None) != Ok(getpid()) }
    }

    fn take_terminal(&self) -> bool {
        self.terminal.as_ref().is_some_and(|terminal| terminal.take_back(self.group))
    }

    fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| self.clock.now() >= deadline.at)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if !self.gone {
            self.signal(SIGKILL);
            self.take_terminal();
        }
    }
}

/// The child names its group to the guard before the command runs, so it never runs unguarded.
#[allow(unsafe_code)]
fn prepare(command: &mut Command, guard: &Guard, terminal: Option<&Terminal>) -> io::Result<()> {
    let orders = guard.orders.try_clone()?;
    let device = terminal.map(|terminal| terminal.device.try_clone()).transpose()?;
    let in_child = move || {
        let group = getpid();
        setpgid(group, group)?;
        // For when the wrapper and its guard are killed together.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_pdeathsig(SIGKILL)?;
        Order::Guard(group).send(&orders);
        device.iter().for_each(|device| set_foreground(device, group));
        Ok(())
    };
    // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(in_child) };
    Ok(())
}

/// A child that has ended or stopped. nix's `waitpid` loses one that a real-time signal killed.
#[allow(unsafe_code)]
fn wait(which: libc::pid_t) -> Option<ExitStatus> {
    let mut status = 0;
    // SAFETY: `status` is valid for writing.
    let found = unsafe { libc::waitpid(which, &mut status, libc::WNOHANG | libc::WUNTRACED) };
    (found > 0).then(|| ExitStatus::from_raw(status))
}

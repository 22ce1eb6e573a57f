//! A command that runs under a guard, and the job control that a shell would do for it.

use std::{
    ffi::OsStr,
    os::unix::process::ExitStatusExt,
    process::{Command, ExitStatus},
    time::Duration,
};

use nix::{
    libc,
    sys::signal::Signal::{self, *},
    unistd::{Pid, getpgrp, getpid, getsid},
};
use rimlock_proto::time::Time;
use rimlock_transport::Clock;
use tokio::{runtime::Handle, task::block_in_place};

use super::{
    Signals,
    guard::{AtDeadline, GuardLink, Order, Report, Start, Terms},
    signals::{signal_siblings, suspend},
    terminal::Terminal,
};
use crate::{
    exit::{Exit, Failure},
    output::{say, seconds},
};

/// A running command. Dropping it kills the command's tree, and waits for `--on-lost`.
pub struct Job {
    guard: GuardLink,
    runtime: Handle,
    /// The command's process group, once it has started.
    group: Option<Pid>,
    terminal: Option<Terminal>,
    /// The group that gets the terminal at the next thaw, if not the command's.
    foreground: Option<Pid>,
    /// TSTP, if there is a terminal.
    stop_requests: Signals,
    clock: Clock,
    deadline: Time,
    is_frozen: bool,
    /// Whether the command's group is stopped for job control.
    is_suspended: bool,
    /// Whether we have sent it a signal that Ctrl-C might have.
    interrupted: bool,
    /// Whether we have asked it to end. It has then not succeeded, whatever its exit status.
    told_to_end: bool,
    status: Option<ExitStatus>,
    /// It is settled when the command exits, so a later signal does not change it.
    succeeded: bool,
    ending: Option<Ending>,
}

/// What [`Job::next`] waits for.
pub enum JobEvent {
    /// The command has ended, with all that must end with it, and `--on-lost` is over.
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
    killed: bool,
    succeeded: bool,
}

impl Ending {
    /// Whether it exited with 0, and had not been told to end.
    pub fn success(self) -> bool {
        self.succeeded
    }

    /// Whether a deadline, [`Job::kill`] or the death of the guard ended it.
    pub fn was_killed(self) -> bool {
        self.killed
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
    /// Starts the program of `command`, with its arguments and the variables that it sets. A
    /// command that runs under a lock has terms and a first deadline.
    pub fn start(command: Command, hold: Option<(Terms, Time)>) -> Result<Self, Failure> {
        let no_lock = Terms { at_deadline: AtDeadline::Kill, on_lost: None, daemons_survive: true };
        let (terms, deadline) = hold.unwrap_or((no_lock, Time::NEVER));
        let terminal = Terminal::open();
        let stop_requests = Signals::new(if terminal.is_some() { &[SIGTSTP] } else { &[] })?;
        let lends_terminal = terminal.as_ref().is_some_and(|terminal| terminal.wanted);
        let start = Start {
            program: command.get_program().to_owned(),
            arguments: command.get_args().map(OsStr::to_owned).collect(),
            terms,
            deadline: deadline - Time::ZERO,
            terminal_from: lends_terminal.then(|| getpgrp().as_raw()),
        };
        let environment = Vec::from_iter(
            command.get_envs().filter_map(|(name, value)| Some((name.into(), value?.into()))),
        );
        let guard = GuardLink::start(start, &environment)
            .map_err(|error| Failure::other(format!("cannot start a guard process: {error}")))?;
        let mut job = Self {
            guard,
            runtime: Handle::current(),
            group: None,
            terminal,
            foreground: None,
            stop_requests,
            clock: Clock::default(),
            deadline,
            is_frozen: false,
            is_suspended: false,
            interrupted: false,
            told_to_end: false,
            status: None,
            succeeded: false,
            ending: None,
        };
        match job.block_for_report() {
            Report::NotStarted { code, why } => return Err(Failure::new(code, why)),
            report => job.note(report),
        }
        Ok(job)
    }

    /// Leaves the terminal with this process until the command tries to use it.
    pub fn keep_terminal(&mut self) {
        self.take_terminal();
        self.terminal.iter_mut().for_each(|terminal| terminal.wanted = false);
    }

    /// Signals the command's process group.
    pub fn signal(&mut self, signal: Signal) {
        self.interrupted |= signal == SIGINT;
        // HUP is left out, since to a service it means "reload".
        self.told_to_end |= matches!(signal, SIGTERM | SIGINT | SIGQUIT);
        self.guard.send(Order::Signal(signal as i32));
    }

    /// Asks the command to end, by a signal of any kind.
    pub fn ask_to_end(&mut self, signal: Signal) {
        self.told_to_end = true;
        self.signal(signal);
        self.thaw();
    }

    /// Moves the deadline, and lets the command go on if it was frozen or stopped.
    pub fn run_until(&mut self, deadline: Time) {
        // The terminal goes back first, or a command that reads it would be stopped again.
        if std::mem::take(&mut self.is_frozen) {
            self.lend_terminal();
        }
        self.set_deadline(deadline);
        self.thaw();
    }

    /// Freezes the tree. The terminal comes back meanwhile, so that Ctrl-C still does something.
    pub fn freeze(&mut self) {
        if !std::mem::replace(&mut self.is_frozen, true) {
            self.set_deadline(Time::ZERO);
            self.take_terminal();
        }
    }

    /// Lets the command go on after [`JobEvent::Stopped`].
    pub fn thaw(&mut self) {
        if std::mem::take(&mut self.is_suspended) {
            self.lend_terminal();
            self.guard.send(Order::Resume);
        }
    }

    /// Kills the tree and runs `--on-lost`. It waits for the hook, and for every process to be
    /// gone. Once `give_up` has ended, it waits only briefly for those that outlast KILL.
    pub async fn kill(&mut self, give_up: impl Future<Output = ()>) {
        self.guard.send(Order::Kill);
        tokio::select! {
            () = self.await_ending() => return,
            () = give_up => {}
        }
        self.guard.hang_up();
        self.await_ending().await;
    }

    /// Waits for the command to end or stop, and does a shell's job control for it. Dropping the
    /// future loses nothing.
    pub async fn next(&mut self) -> JobEvent {
        loop {
            if let Some(ending) = self.ending {
                return JobEvent::Ended(ending);
            }
            tokio::select! {
                report = self.guard.next() => match report {
                    Report::Stopped(signal) if self.follow_stop(signal) => return JobEvent::Stopped,
                    report => self.note(report),
                },
                signal = self.stop_requests.next() => self.signal(signal),
            }
        }
    }

    async fn await_ending(&mut self) {
        while self.ending.is_none() {
            let report = self.guard.next().await;
            self.note(report);
        }
    }

    /// The session's KeepAlives run on another thread meanwhile.
    fn block_for_report(&mut self) -> Report {
        block_in_place(|| self.runtime.block_on(self.guard.next()))
    }

    fn note(&mut self, report: Report) {
        match report {
            Report::Started(group) => self.group = Some(Pid::from_raw(group)),
            Report::NotStarted { code, why } => {
                say(why);
                self.note_exit(ExitStatus::from_raw(i32::from(code) << 8));
            }
            Report::Exited(status) => self.note_exit(ExitStatus::from_raw(status)),
            Report::Done { killed } => self.note_ending(killed),
            _ => {}
        }
    }

    fn note_exit(&mut self, status: ExitStatus) {
        self.status = Some(status);
        self.succeeded = status.success() && !self.told_to_end;
        self.guard.send(Order::Finish { succeeded: self.succeeded });
    }

    fn note_ending(&mut self, killed: bool) {
        let status = self.status.unwrap_or(ExitStatus::from_raw(libc::SIGKILL));
        let had_terminal = self.take_terminal();
        if status.signal() == Some(libc::SIGKILL) {
            self.terminal.iter().for_each(Terminal::reset);
        }
        let interrupted = status.signal() == Some(libc::SIGINT) && !self.interrupted;
        let by_keyboard = had_terminal && interrupted && getsid(None) != Ok(getpid());
        self.ending = Some(Ending { status, by_keyboard, killed, succeeded: self.succeeded });
    }

    /// Returns whether the command stopped for job control, and has been dealt with.
    fn follow_stop(&mut self, signal: i32) -> bool {
        let (Some(terminal), Some(group)) = (&mut self.terminal, self.group) else { return false };
        if signal == libc::SIGSTOP && !terminal.is_with(group) {
            return false;
        }
        self.is_suspended = true;
        let needs_terminal = [libc::SIGTTIN, libc::SIGTTOU].contains(&signal);
        terminal.wanted |= needs_terminal;
        if self.is_frozen || (needs_terminal && terminal.is_ours()) {
            return true;
        }
        // This stops the members of the group that ignore Ctrl-Z.
        self.guard.send(Order::Signal(libc::SIGSTOP));
        let had_terminal = terminal.take_back(group);
        if self.deadline != Time::NEVER {
            let left = seconds(self.deadline - self.clock.now());
            say(format_args!("stopped: the lock may be lost unless this goes on within {left}"));
        }
        if had_terminal {
            signal_siblings(SIGTSTP);
        }
        crate::log::flush();
        suspend();
        if needs_terminal && !terminal.is_ours() {
            // With no shell above us we were not stopped, and this would spin.
            std::thread::sleep(Duration::from_millis(100));
        }
        true
    }

    fn set_deadline(&mut self, deadline: Time) {
        self.deadline = deadline;
        self.guard.send(Order::Until(deadline - Time::ZERO));
    }

    /// Takes the terminal from the command or a descendant. Returns whether one of them had it.
    fn take_terminal(&mut self) -> bool {
        let Some(terminal) = &self.terminal else { return false };
        let Some(holder) = terminal.foreground().filter(|_| !terminal.is_ours()) else {
            return false;
        };
        // A command that is an interactive shell passes the terminal on to its jobs.
        if Some(holder) != self.group && self.guard.has_group(holder) {
            self.foreground = Some(holder);
        }
        terminal.take_back(self.foreground.or(self.group).unwrap_or(getpgrp()))
    }

    fn lend_terminal(&mut self) {
        let group = self.foreground.take().or(self.group);
        if let (Some(terminal), Some(group)) = (&self.terminal, group) {
            terminal.lend(group);
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // The caller goes on to release the lock, which must wait for this.
        self.guard.hang_up();
        while self.ending.is_none() {
            let report = self.block_for_report();
            self.note(report);
        }
    }
}

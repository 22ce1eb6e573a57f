//! The wrapper's view of a command that runs under a guard, and the job control that goes with it.
//!
//! The command has a process group of its own, so the user's shell sees only the wrapper. The
//! wrapper therefore does for the command what a shell would do: it lends the terminal, stops
//! itself when the command is stopped by Ctrl-Z, and passes Ctrl-C on to the calling script.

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
    guard::{
        AtDeadline, CommandSpec, Daemons, GuardConnection, GuardOptions, Report, Request, Start,
    },
    signals::{exit_code_after, signal_siblings, suspend},
    terminal::Terminal,
};
use crate::{
    exit::{Exit, FAILED, Failure},
    log::{self, say},
    output::seconds,
};

/// The pause before a command that needs the terminal is continued without having got it.
const TERMINAL_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// In a status from `waitpid`, the exit code starts at this bit.
const EXIT_CODE_SHIFT: u32 = 8;

/// A running command. Dropping the job kills the command's tree, and waits for `--on-lost`.
pub struct Job {
    guard: GuardConnection,
    runtime: Handle,
    /// The command's process group, once the command has started.
    group: Option<Pid>,
    terminal: Option<Terminal>,
    /// The group that had the terminal when the wrapper took it, if that was not the command's own
    /// group. The terminal goes back to this group.
    foreground: Option<Pid>,
    /// Catches TSTP if there is a terminal, so that Ctrl-Z reaches the command even while the
    /// wrapper has the terminal.
    stop_requests: Signals,
    clock: Clock,
    /// The deadline that the guard was last given, or `None` if the command runs under no lock.
    deadline: Option<Time>,
    /// Whether the wrapper has asked for a freeze because the lock is in jeopardy.
    is_frozen: bool,
    /// Whether the command's group is stopped for job control.
    is_suspended: bool,
    /// Whether the wrapper has sent INT to the command. If not, a death by INT came from Ctrl-C.
    was_sent_int: bool,
    /// Whether the wrapper has asked the command to end. The command has then not succeeded,
    /// whatever its exit status.
    told_to_end: bool,
    /// The command's exit status, once the guard has reported it.
    status: Option<ExitStatus>,
    /// Whether the command succeeded. This is decided when the command exits, so a signal that the
    /// wrapper gets afterwards does not change it.
    succeeded: bool,
    /// The job's result, once the guard has reported that nothing is left to wait for.
    exit: Option<JobExit>,
}

/// What [`Job::next`] waits for.
pub enum JobEvent {
    /// The command has ended, so has every process that must end with it, and `--on-lost` is over.
    Ended(JobExit),
    /// The command was stopped for job control, and [`Job::resume`] continues it. The wrapper may
    /// have been stopped too, so any amount of time may have passed.
    Stopped,
}

/// How a command ended.
#[derive(Clone, Copy, Debug)]
pub struct JobExit {
    status: ExitStatus,
    /// Whether Ctrl-C ended the command. The wrapper's own process group has then missed the
    /// signal, because the command had the terminal.
    by_keyboard: bool,
    killed: bool,
    succeeded: bool,
}

impl JobExit {
    /// Whether the command exited with 0, and had not been told to end.
    pub fn succeeded(self) -> bool {
        self.succeeded
    }

    /// Whether the deadline, [`Job::kill`] or the death of the guard ended the command.
    pub fn was_killed(self) -> bool {
        self.killed
    }

    /// Returns how the wrapper must end to pass the command's result on. This must be the wrapper's
    /// last step, because after Ctrl-C it also interrupts the calling script.
    pub fn propagate(self) -> Exit {
        if self.by_keyboard {
            signal_siblings(SIGINT);
            return Exit::Signal(SIGINT);
        }
        let code = self.status.code().map(|code| code as u8);
        Exit::Code(code.or(self.status.signal().map(exit_code_after)).unwrap_or(FAILED))
    }
}

impl Job {
    /// Starts a command that may run only until `deadline`, unless [`Job::run_until`] extends that.
    pub fn start_under_lock(
        command: Command,
        options: GuardOptions,
        deadline: Time,
    ) -> Result<Self, Failure> {
        Self::start(command, options, Some(deadline))
    }

    /// Starts a command that has no deadline. The guard still kills the tree if the wrapper dies.
    pub fn start_without_lock(command: Command) -> Result<Self, Failure> {
        let options = GuardOptions {
            at_deadline: AtDeadline::Kill,
            on_lost: None,
            daemons: Daemons::Survive,
        };
        Self::start(command, options, None)
    }

    /// Only the program of `command`, its arguments and the variables that it sets are used.
    fn start(
        command: Command,
        options: GuardOptions,
        deadline: Option<Time>,
    ) -> Result<Self, Failure> {
        let terminal = Terminal::open();
        let stop_requests = Signals::new(if terminal.is_some() { &[SIGTSTP] } else { &[] })?;
        let lends_terminal = terminal.as_ref().is_some_and(|terminal| terminal.should_lend);
        let start = Start {
            command: CommandSpec {
                program: command.get_program().to_owned(),
                arguments: command.get_args().map(OsStr::to_owned).collect(),
                terminal_from: lends_terminal.then(|| getpgrp().as_raw()),
            },
            options,
            deadline: deadline.unwrap_or(Time::NEVER) - Time::ZERO,
        };
        let environment = Vec::from_iter(
            command.get_envs().filter_map(|(name, value)| Some((name.into(), value?.into()))),
        );
        let guard = GuardConnection::start(start, &environment)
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
            was_sent_int: false,
            told_to_end: false,
            status: None,
            succeeded: false,
            exit: None,
        };
        match job.block_for_report() {
            Report::NotStarted { code, why } => return Err(Failure::new(code, why)),
            report => job.on_report(report),
        }
        Ok(job)
    }

    /// Keeps the terminal with the wrapper until the command tries to use the terminal.
    pub fn keep_terminal(&mut self) {
        self.take_terminal();
        if let Some(terminal) = &mut self.terminal {
            terminal.should_lend = false;
        }
    }

    /// Signals the command's process group.
    pub fn signal(&mut self, signal: Signal) {
        self.was_sent_int |= signal == SIGINT;
        // HUP does not count as a request to end, because to a service HUP means "reload".
        self.told_to_end |= matches!(signal, SIGTERM | SIGINT | SIGQUIT);
        self.guard.send(Request::Signal(signal as i32));
    }

    /// Sends `signal` as a request to end, whichever signal it is. A stopped command is continued,
    /// so that it can act on the signal.
    pub fn ask_to_end(&mut self, signal: Signal) {
        self.told_to_end = true;
        self.signal(signal);
        self.resume();
    }

    /// Moves the deadline, and lets the command go on if it was frozen or stopped.
    pub fn run_until(&mut self, deadline: Time) {
        // The terminal is lent first. Otherwise a command that reads it would be stopped again.
        if std::mem::take(&mut self.is_frozen) {
            self.lend_terminal();
        }
        self.set_deadline(deadline);
        self.resume();
    }

    /// Freezes the tree, by giving the guard a deadline that has passed. The wrapper takes the
    /// terminal meanwhile, so that Ctrl-C still has an effect.
    pub fn freeze(&mut self) {
        if !self.is_frozen {
            self.is_frozen = true;
            self.set_deadline(Time::ZERO);
            self.take_terminal();
        }
    }

    /// Lets the command go on after [`JobEvent::Stopped`].
    pub fn resume(&mut self) {
        if std::mem::take(&mut self.is_suspended) {
            self.lend_terminal();
            self.guard.send(Request::Resume);
        }
    }

    /// Kills the tree, and waits until `--on-lost` has run and every process is gone. Once
    /// `give_up` has completed, processes that outlast KILL are waited for only briefly.
    pub async fn kill(&mut self, give_up: impl Future<Output = ()>) {
        self.guard.send(Request::Kill);
        tokio::select! {
            () = self.await_exit() => return,
            () = give_up => {}
        }
        self.guard.hang_up();
        self.await_exit().await;
    }

    /// Waits for the command to end or to stop, and does a shell's job control meanwhile. This is
    /// cancel safe.
    pub async fn next(&mut self) -> JobEvent {
        loop {
            if let Some(exit) = self.exit {
                return JobEvent::Ended(exit);
            }
            tokio::select! {
                report = self.guard.next() => match report {
                    Report::Stopped(signal) => {
                        if self.follow_stop(signal) {
                            return JobEvent::Stopped;
                        }
                    }
                    report => self.on_report(report),
                },
                signal = self.stop_requests.next() => self.signal(signal),
            }
        }
    }

    async fn await_exit(&mut self) {
        while self.exit.is_none() {
            let report = self.guard.next().await;
            self.on_report(report);
        }
    }

    /// Blocks this thread until the guard's next report. The session's KeepAlives go on meanwhile,
    /// because they run on another thread.
    fn block_for_report(&mut self) -> Report {
        block_in_place(|| self.runtime.block_on(self.guard.next()))
    }

    fn on_report(&mut self, report: Report) {
        match report {
            Report::Started(group) => self.group = Some(Pid::from_raw(group)),
            Report::NotStarted { code, why } => {
                say(why);
                self.on_command_exit(ExitStatus::from_raw(i32::from(code) << EXIT_CODE_SHIFT));
            }
            Report::Exited(status) => self.on_command_exit(ExitStatus::from_raw(status)),
            Report::Done { killed } => self.on_done(killed),
            Report::Deferred
            | Report::Stopped(_)
            | Report::HookStarted(_)
            | Report::HookEnded
            | Report::Message(_) => {}
        }
    }

    fn on_command_exit(&mut self, status: ExitStatus) {
        self.status = Some(status);
        self.succeeded = status.success() && !self.told_to_end;
        self.guard.send(Request::Finish { succeeded: self.succeeded });
    }

    fn on_done(&mut self, killed: bool) {
        // There is no status if the guard died, or if the command was never started.
        let status = self.status.unwrap_or(ExitStatus::from_raw(libc::SIGKILL));
        let had_terminal = self.take_terminal();
        if status.signal() == Some(libc::SIGKILL)
            && let Some(terminal) = &self.terminal
        {
            terminal.reset();
        }
        let interrupted = status.signal() == Some(libc::SIGINT) && !self.was_sent_int;
        // A wrapper that leads its terminal's session has no calling script to interrupt.
        let by_keyboard = had_terminal && interrupted && getsid(None) != Ok(getpid());
        self.exit = Some(JobExit { status, by_keyboard, killed, succeeded: self.succeeded });
    }

    /// Reacts to the command's stop by `signal`, and returns whether that stop was for job control.
    /// If so, the wrapper usually stops itself too, so that the user's shell gets the terminal.
    /// This then returns only after `fg` or `bg`.
    fn follow_stop(&mut self, signal: i32) -> bool {
        let Some(terminal) = &mut self.terminal else { return false };
        let Some(group) = self.group else { return false };
        if signal == libc::SIGSTOP && !terminal.has_foreground(group) {
            return false;
        }
        self.is_suspended = true;
        let needs_terminal = [libc::SIGTTIN, libc::SIGTTOU].contains(&signal);
        terminal.should_lend |= needs_terminal;
        // The wrapper need not stop if the tree is frozen anyway, or if the command only wants a
        // terminal that the wrapper can lend.
        if self.is_frozen || (needs_terminal && terminal.is_ours()) {
            return true;
        }
        // STOP also stops the members of the command's group that ignore Ctrl-Z.
        self.guard.send(Request::Signal(libc::SIGSTOP));
        let had_terminal = terminal.take_back(group);
        if let Some(deadline) = self.deadline {
            let left = seconds(deadline - self.clock.now());
            say(format_args!("stopped: the lock may be lost unless this goes on within {left}"));
        }
        if had_terminal {
            signal_siblings(SIGTSTP);
        }
        log::flush();
        suspend();
        if needs_terminal && !terminal.is_ours() {
            // If no shell is above the wrapper, the kernel did not stop the wrapper. Without a
            // pause the command would be continued and stopped in a tight loop.
            std::thread::sleep(TERMINAL_RETRY_PAUSE);
        }
        true
    }

    fn set_deadline(&mut self, deadline: Time) {
        self.deadline = Some(deadline);
        self.guard.send(Request::SetDeadline(deadline - Time::ZERO));
    }

    /// Takes the terminal from the command or from a descendant. Returns whether either had it.
    fn take_terminal(&mut self) -> bool {
        let Some(terminal) = &self.terminal else { return false };
        let Some(holder) = terminal.foreground() else { return false };
        if terminal.is_ours() {
            return false;
        }
        // A command that is an interactive shell passes the terminal on to its jobs.
        if Some(holder) != self.group && self.guard.has_group(holder) {
            self.foreground = Some(holder);
        }
        terminal.take_back(self.foreground.or(self.group).unwrap_or(getpgrp()))
    }

    fn lend_terminal(&mut self) {
        let group = self.foreground.take().or(self.group);
        if let Some(terminal) = &self.terminal
            && let Some(group) = group
        {
            terminal.lend(group);
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // The caller releases the lock next, so the tree must be gone before this returns.
        self.guard.hang_up();
        while self.exit.is_none() {
            let report = self.block_for_report();
            self.on_report(report);
        }
    }
}

//! What a guard knows, and how the guard learns of changes.
//!
//! A guard has two sources of input: requests from the wrapper, and children that end or stop.
//! [`Guard::catch_up`] records both, and the guard's two phases act on what has been recorded.
//! Nothing here blocks on the wrapper, which may be paused.

use std::{io, os::unix::process::ExitStatusExt, process::ExitStatus, time::Duration};

use nix::{
    libc,
    sys::signal::{SigSet, Signal},
    unistd::Pid,
};
use rimlock_proto::time::Time;
use rimlock_transport::Clock;

#[cfg(target_os = "linux")]
use super::continue_timer::ContinueTimer;
use super::{
    channel::{Channel, Closed},
    leftovers::{Leftovers, Scope},
    protocol::{Daemons, GuardOptions, Report, Request},
    standby::Standby,
};
#[cfg(target_os = "linux")]
use crate::os::kill_on_exit::KillOnExit;
use crate::os::{Signals, children, signals::hangup_is_ignored, tree::Tree};

/// The longest that a guard sleeps. Timers stand still while the machine is suspended, so the
/// guard must read the clock this often. A frozen tree is checked equally often, in case somebody
/// has continued one of its processes.
pub const LONGEST_SLEEP: Duration = Duration::from_millis(250);
/// The signals that wake a guard. All other signals stay blocked.
const WAKING_SIGNALS: [Signal; 2] = [Signal::SIGCHLD, Signal::SIGCONT];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommandState {
    NotStarted,
    FailedToStart,
    Running(Pid),
    Ended(ExitStatus),
}

/// Why a guard stops enforcing the deadline, and goes on to clean up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndReason {
    /// The command has ended, and so has every process that must end with the command.
    AllEnded,
    /// The command has ended, and the processes that it left behind must be killed.
    KillLeftovers,
    /// The deadline has passed for good, the wrapper has asked for a kill, or the wrapper or the
    /// guard has died.
    KillCommand,
}

pub struct Guard {
    pub wrapper: Channel<Report, Request>,
    /// Whether the wrapper has died or hung up.
    pub wrapper_is_gone: bool,
    pub standby: Standby,
    pub options: GuardOptions,
    /// The signal mask that the guard was started with. The command and `--on-lost` get this mask.
    pub inherited_mask: SigSet,
    /// Whether the wrapper itself runs under `nohup`. Every descendant then ignores HUP, so
    /// ignoring HUP does not mark a process as a daemon.
    pub is_under_nohup: bool,
    waking_signals: Signals,
    /// `None` if the kernel refused a timer. Only the wrapper can then continue a paused guard.
    #[cfg(target_os = "linux")]
    continue_timer: Option<ContinueTimer>,
    /// Kills the command's process group if the guard dies. It is armed when the command starts.
    #[cfg(target_os = "linux")]
    pub kill_on_exit: Option<KillOnExit>,
    pub clock: Clock,
    /// The time from which no process of the tree may run.
    pub deadline: Time,
    pub tree: Tree,
    pub command: CommandState,
    /// Whether a [`Request::Resume`] has yet to be carried out.
    pub resume_is_due: bool,
    /// Whether [`Request::Kill`] has come, or the wrapper is gone.
    pub kill_is_due: bool,
    /// The schedule for ending what the command left behind. [`Request::Finish`] starts it.
    pub leftovers: Option<Leftovers>,
    /// Whether [`Request::Finish`] has said that the command succeeded.
    pub succeeded: bool,
    /// The pid of `--on-lost`, while that hook runs.
    pub hook: Option<Pid>,
}

impl Guard {
    pub fn new(
        wrapper: Channel<Report, Request>,
        standby: Standby,
        options: GuardOptions,
        deadline: Time,
        inherited_mask: SigSet,
    ) -> io::Result<Self> {
        let waking_signals = Signals::new(&WAKING_SIGNALS)?;
        SigSet::from_iter(WAKING_SIGNALS).thread_unblock()?;
        Ok(Self {
            wrapper,
            wrapper_is_gone: false,
            standby,
            options,
            inherited_mask,
            is_under_nohup: hangup_is_ignored()?,
            waking_signals,
            #[cfg(target_os = "linux")]
            continue_timer: ContinueTimer::new().ok(),
            #[cfg(target_os = "linux")]
            kill_on_exit: None,
            clock: Clock::default(),
            deadline,
            tree: Tree::new()?,
            command: CommandState::NotStarted,
            resume_is_due: false,
            kill_is_due: false,
            leftovers: None,
            succeeded: false,
            hook: None,
        })
    }

    /// Records the children that have ended or stopped, and then the requests that have arrived.
    pub fn catch_up(&mut self) {
        // Children come first. A stop must be seen while the tree still counts as frozen, or the
        // guard would report a stop of its own making as somebody else's.
        self.reap();
        while !self.wrapper_is_gone {
            match self.wrapper.try_receive() {
                Ok(Some(request)) => self.on_request(request),
                Ok(None) => return,
                Err(Closed) => self.wrapper_is_gone = true,
            }
        }
        self.kill_is_due = true;
    }

    fn on_request(&mut self, request: Request) {
        match request {
            Request::Start(_) => unreachable!("a wrapper gives its guard only one command"),
            Request::SetDeadline(deadline) => self.deadline = Time::ZERO + deadline,
            Request::Signal(number) => {
                self.tree.signal_group(number.try_into().expect("the wrapper sends real signals"));
            }
            Request::Resume => self.resume_is_due = true,
            Request::Finish { succeeded } => {
                let daemons_survive = succeeded && self.options.daemons == Daemons::Survive;
                let scope = if daemons_survive { Scope::Group } else { Scope::Tree };
                self.leftovers = Some(Leftovers::new(scope, self.clock.now()));
                self.succeeded = succeeded;
            }
            Request::Kill => self.kill_is_due = true,
        }
    }

    /// Reaps the children that have ended, and reports on the command and on `--on-lost`.
    pub fn reap(&mut self) {
        while let Some((pid, status)) = children::next_change() {
            let is_command = self.command == CommandState::Running(pid);
            match status.stopped_signal() {
                Some(libc::SIGSTOP) if self.tree.is_frozen() => {}
                Some(signal) if is_command => {
                    self.wrapper.send_unless_full(&Report::Stopped(signal));
                }
                None if is_command => {
                    self.command = CommandState::Ended(status);
                    self.wrapper.send(&Report::Exited(status.into_raw()));
                }
                None if self.hook == Some(pid) => {
                    self.hook = None;
                    self.wrapper.send(&Report::HookEnded);
                    if !status.success() {
                        self.tell_user(format!("--on-lost failed ({status})"));
                    }
                }
                _ => {}
            }
        }
        self.tree.forget_group_if_empty();
    }

    /// Has the wrapper show `message`. The message is dropped if the wrapper is not reading.
    pub fn tell_user(&mut self, message: String) {
        self.wrapper.send_unless_full(&Report::Message(message));
    }

    /// Sleeps until a request or a waking signal may have arrived, or for `longest`.
    pub async fn sleep(&mut self, longest: Duration) {
        #[cfg(target_os = "linux")]
        if let Some(timer) = &self.continue_timer {
            timer.set(longest);
        }
        tokio::select! {
            () = self.wrapper.ready(), if !self.wrapper_is_gone => {}
            _ = self.waking_signals.next() => {}
            () = tokio::time::sleep(longest) => {}
        }
    }
}

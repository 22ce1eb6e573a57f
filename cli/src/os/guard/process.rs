//! The life of a guard process.

use std::{
    ffi::OsString,
    io,
    os::{
        fd::{FromRawFd, RawFd},
        unix::{net::UnixStream, process::ExitStatusExt},
    },
    process::ExitStatus,
    time::Duration,
};

use nix::{
    errno::Errno,
    libc,
    sys::signal::{
        SigSet, SigmaskHow,
        Signal::{self, *},
        kill,
    },
    unistd::Pid,
};
use rimlock_proto::time::Time;
use rimlock_transport::Clock;

#[cfg(target_os = "linux")]
use super::continue_timer::ContinueTimer;
use super::{
    GUARD_DIED, HOOK_DELAY, KILL_PATIENCE, POLL,
    channel::{Channel, Closed},
    deputy::{Deputy, Duty, final_duty},
    leftovers::{Leftovers, Scope, Step},
    protocol::{AtDeadline, Order, Report, Start, Terms},
    spawn,
};
#[cfg(target_os = "linux")]
use crate::os::kill_on_exit::KillOnExit;
use crate::os::{Signals, children, procfs::Process, signals::hangup_is_ignored, tree::Tree};

/// Timers stand still while the machine is suspended, so the clock is read this often. A frozen
/// tree is checked as often.
const LONGEST_NAP: Duration = Duration::from_millis(250);
/// A wait this long is explained.
const NOTICEABLE: Duration = Duration::from_secs(2);
/// The signals that wake a guard. It blocks all others, and so outlasts a TERM to every process.
const WAKING_SIGNALS: [Signal; 2] = [SIGCHLD, SIGCONT];

/// Runs this process as a guard.
pub fn stand_guard() -> io::Result<()> {
    let inherited_mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_name(c"guard")?;
    let socket = inherited_socket()?;
    if let Some(so_far) = std::env::args_os().nth(3) {
        let Some(duty) = final_duty(&so_far) else { return Ok(()) };
        return runtime()?.block_on(stand_in(socket, duty));
    }
    let deputy = Deputy::appoint(&socket);
    runtime()?.block_on(async {
        let mut wrapper = Channel::new(socket)?;
        if let Ok(Order::Start(start)) = wrapper.receive().await {
            Guard::new(wrapper, deputy, start, inherited_mask)?.run().await;
        }
        Ok(())
    })
}

/// Linux ties the command's life to the thread that started it, so there is only one.
fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// Does the last duties of a guard that has died, in the process that was its deputy.
async fn stand_in(socket: UnixStream, duty: Duty) -> io::Result<()> {
    let (on_lost, hook) = match duty {
        Duty::KillTree { on_lost } => (on_lost, None),
        Duty::AwaitHook(pid) => (None, Some(Pid::from_raw(pid))),
    };
    let start = Start {
        program: OsString::new(),
        arguments: Vec::new(),
        terms: Terms { at_deadline: AtDeadline::Kill, on_lost, daemons_survive: false },
        deadline: Duration::MAX,
        terminal_from: None,
    };
    let mut guard = Guard::new(Channel::new(socket)?, Deputy::default(), start, SigSet::empty())?;
    match hook {
        None => {
            guard.tree.spare_none();
            guard.notify(GUARD_DIED.into());
            guard.finish(End::KillCommand).await;
        }
        Some(pid) => {
            // The shell has reaped it already if it ended at the same time as the guard.
            if kill(pid, None) != Err(Errno::ESRCH) {
                guard.await_hook(pid).await;
            }
            guard.report_done(true).await;
        }
    }
    Ok(())
}

#[allow(unsafe_code)]
fn inherited_socket() -> io::Result<UnixStream> {
    let number = std::env::args_os().nth(2).and_then(|text| text.to_str()?.parse::<RawFd>().ok());
    let number = number.filter(|&number| number > libc::STDERR_FILENO).ok_or(Errno::EBADF)?;
    // SAFETY: this only sets a flag, and fails if the descriptor is not open.
    Errno::result(unsafe { libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    // SAFETY: the descriptor is open, and this process has opened none that could own it.
    Ok(unsafe { UnixStream::from_raw_fd(number) })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CommandState {
    NotStarted,
    Running(Pid),
    Ended(Option<ExitStatus>),
}

/// Why a guard stops watching the deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    /// The command has ended, and so has all that must end with it.
    Cleared,
    /// The command has ended, and what it left behind must be killed.
    KillLeftovers,
    /// The deadline has passed for good, or the wrapper has given the order or died.
    KillCommand,
}

struct Guard {
    wrapper: Channel<Report, Order>,
    wrapper_is_gone: bool,
    deputy: Deputy,
    start: Start,
    /// The signal mask that the wrapper was started with, which children get.
    inherited_mask: SigSet,
    /// If the wrapper itself runs under `nohup`, ignoring HUP marks no process as a daemon.
    is_under_nohup: bool,
    signals: Signals,
    /// Where the kernel refuses a timer, only the wrapper can continue a paused guard.
    #[cfg(target_os = "linux")]
    continue_timer: Option<ContinueTimer>,
    #[cfg(target_os = "linux")]
    kill_on_exit: Option<KillOnExit>,
    clock: Clock,
    deadline: Time,
    tree: Tree,
    command: CommandState,
    resume_is_due: bool,
    kill_is_due: bool,
    /// Set, with `succeeded`, by [`Order::Finish`].
    leftovers: Option<Leftovers>,
    succeeded: bool,
    /// `--on-lost`, while it runs.
    hook: Option<Pid>,
}

impl Guard {
    fn new(
        wrapper: Channel<Report, Order>,
        deputy: Deputy,
        start: Start,
        inherited_mask: SigSet,
    ) -> io::Result<Self> {
        let signals = Signals::new(&WAKING_SIGNALS)?;
        SigSet::from_iter(WAKING_SIGNALS).thread_unblock()?;
        Ok(Self {
            wrapper,
            wrapper_is_gone: false,
            deputy,
            deadline: Time::ZERO + start.deadline,
            start,
            inherited_mask,
            is_under_nohup: hangup_is_ignored()?,
            signals,
            #[cfg(target_os = "linux")]
            continue_timer: ContinueTimer::new().ok(),
            #[cfg(target_os = "linux")]
            kill_on_exit: None,
            clock: Clock::default(),
            tree: Tree::new()?,
            command: CommandState::NotStarted,
            resume_is_due: false,
            kill_is_due: false,
            leftovers: None,
            succeeded: false,
            hook: None,
        })
    }

    async fn run(mut self) {
        self.deputy.assign(&Duty::KillTree { on_lost: self.start.terms.on_lost.clone() });
        let end = self.keep_deadline().await;
        self.finish(end).await;
    }

    async fn finish(&mut self, end: End) {
        let mut survivors = if end == End::Cleared { Vec::new() } else { self.tree.kill() };
        // Only daemons may still be running in the group.
        #[cfg(target_os = "linux")]
        self.kill_on_exit.take().into_iter().for_each(KillOnExit::disarm);
        let killed = end == End::KillCommand;
        if killed || !self.succeeded {
            self.run_hook(&mut survivors).await;
        }
        self.await_survivors(&mut survivors).await;
        self.report_done(killed).await;
    }

    async fn report_done(&mut self, killed: bool) {
        self.deputy.dismiss();
        self.wrapper.send(&Report::Done { killed });
        while !self.wrapper.is_flushed() {
            self.pause(LONGEST_NAP).await;
        }
    }

    async fn keep_deadline(&mut self) -> End {
        loop {
            // The time is read before the socket, so an order that was sent in time is seen.
            let now = self.clock.now();
            self.catch_up();
            let is_overdue = now >= self.acts_at();
            if self.kill_is_due || (is_overdue && self.start.terms.at_deadline == AtDeadline::Kill)
            {
                return End::KillCommand;
            }
            if is_overdue {
                self.freeze();
            } else if self.clock.now() < self.acts_at() {
                self.let_run();
            }
            if let Some(end) = self.clear_leftovers() {
                return end;
            }
            let longest = if self.leftovers.is_some() { POLL } else { LONGEST_NAP };
            let time_left = self.acts_at() - self.clock.now();
            self.nap(if is_overdue { longest } else { longest.min(time_left) }).await;
        }
    }

    /// When the tree is frozen or killed, unless the deadline is moved.
    fn acts_at(&self) -> Time {
        match self.start.terms.on_lost {
            Some(_) => self.deadline - HOOK_DELAY,
            None => self.deadline,
        }
    }

    fn freeze(&mut self) {
        let is_first = !self.tree.is_frozen();
        let unreachable = self.tree.freeze();
        if is_first && self.command == CommandState::NotStarted {
            self.wrapper.offer(&Report::Deferred);
        }
        if is_first && !unreachable.is_empty() {
            self.notify(format!("not permitted to freeze {}", list(&unreachable)));
        }
    }

    fn let_run(&mut self) {
        self.tree.thaw();
        if std::mem::take(&mut self.resume_is_due) {
            self.tree.signal_group(SIGCONT);
        }
        if self.command == CommandState::NotStarted {
            self.start_command();
        }
    }

    fn start_command(&mut self) {
        match spawn::command(&self.start, self.inherited_mask) {
            Ok(pid) => {
                self.command = CommandState::Running(pid);
                self.tree.set_group(pid);
                #[cfg(target_os = "linux")]
                match KillOnExit::arm(pid) {
                    Ok(armed) => self.kill_on_exit = Some(armed),
                    Err(error) => {
                        self.notify(format!(
                            "cannot tie the command's group to its guard: {error}"
                        ));
                    }
                }
                self.wrapper.send(&Report::Started(pid.as_raw()));
            }
            Err(error) => {
                self.command = CommandState::Ended(None);
                let code = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
                let why = format!("cannot run {:?}: {error}", self.start.program);
                self.wrapper.send(&Report::NotStarted { code, why });
            }
        }
    }

    /// Takes the next step against what an ended command has left behind.
    fn clear_leftovers(&mut self) -> Option<End> {
        let leftovers = self.leftovers.as_mut()?;
        let scope = leftovers.scope;
        if self.tree.is_empty() {
            return Some(End::Cleared);
        }
        let may_have_daemons = scope == Scope::Group && !self.is_under_nohup;
        let beside_daemons = may_have_daemons.then(|| self.tree.group_beside_nohup()).flatten();
        let has_only_daemons = beside_daemons.as_ref().is_some_and(Vec::is_empty);
        if scope == Scope::Group && (has_only_daemons || !self.tree.has_group()) {
            // Frozen daemons are let go only once the lock has turned out safe.
            return (!self.tree.is_frozen()).then_some(End::Cleared);
        }
        // Whoever kills the command outright means its children too.
        let was_killed = matches!(self.command, CommandState::Ended(Some(status))
            if status.signal() == Some(libc::SIGKILL));
        let step = if was_killed { Step::Kill } else { leftovers.step(self.clock.now()) };
        match (step, scope) {
            (Step::Wait, _) => {}
            (Step::Term, Scope::Group) => {
                self.notify("stopping what the command left in its process group".into());
                match beside_daemons {
                    Some(members) => signal_each(&members, SIGTERM),
                    None => self.tree.signal_group(SIGTERM),
                }
            }
            (Step::Term, Scope::Tree) => {
                self.notify("stopping the processes that the command left behind".into());
                self.tree.signal_all(SIGTERM);
            }
            (Step::Kill, Scope::Group) => match beside_daemons {
                Some(members) => signal_each(&members, SIGKILL),
                None => self.tree.kill_group(),
            },
            (Step::Kill, Scope::Tree) => return Some(End::KillLeftovers),
        }
        None
    }

    /// Runs `--on-lost` to its end. The tree is not walked again, so the hook may start daemons.
    async fn run_hook(&mut self, survivors: &mut Vec<Process>) {
        let Some(line) = self.start.terms.on_lost.clone() else { return };
        let start_by = self.deadline.min(self.clock.now() + HOOK_DELAY);
        while self.has_survivors(survivors) && self.clock.now() + POLL < start_by {
            self.pause(POLL).await;
        }
        let pid = match spawn::hook(&line, self.inherited_mask) {
            Ok(pid) => pid,
            Err(error) => return self.notify(format!("cannot run --on-lost: {error}")),
        };
        self.deputy.assign(&Duty::AwaitHook(pid.as_raw()));
        self.wrapper.send(&Report::HookStarted(pid.as_raw()));
        self.await_hook(pid).await;
        self.deputy.dismiss();
    }

    async fn await_hook(&mut self, pid: Pid) {
        self.hook = Some(pid);
        let mut explain_at = Some(self.clock.now() + NOTICEABLE);
        while self.hook.is_some() {
            if explain_at.take_if(|at| self.clock.now() >= *at).is_some() {
                self.notify(format!("waiting for --on-lost (pid {pid}) to end"));
            }
            self.pause(LONGEST_NAP).await;
        }
    }

    /// Keeps the wrapper from releasing the lock while a member of the tree is alive, such as one
    /// that may not be signalled or that is stuck in the kernel.
    async fn await_survivors(&mut self, survivors: &mut Vec<Process>) {
        let patient_until = self.clock.now() + KILL_PATIENCE;
        while self.has_survivors(survivors) && self.clock.now() < patient_until {
            self.pause(POLL).await;
        }
        if !survivors.is_empty() {
            self.notify(format!("cannot kill {}: waiting for that to end", list(survivors)));
        }
        while self.has_survivors(survivors) && !self.wrapper_is_gone {
            self.pause(LONGEST_NAP).await;
        }
    }

    fn has_survivors(&mut self, survivors: &mut Vec<Process>) -> bool {
        survivors.retain(|process| process.id.is_alive());
        self.reap();
        !survivors.is_empty() || matches!(self.command, CommandState::Running(_))
    }

    /// Takes the orders that have come, and notes the children that have ended or stopped.
    fn catch_up(&mut self) {
        // A stop is noted before an order can thaw the tree, so the guard's own are told apart.
        self.reap();
        while !self.wrapper_is_gone {
            match self.wrapper.try_receive() {
                Ok(Some(order)) => self.obey(order),
                Ok(None) => return,
                Err(Closed) => self.wrapper_is_gone = true,
            }
        }
        self.kill_is_due = true;
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Start(_) => unreachable!("a guard is given one command"),
            Order::Until(deadline) => self.deadline = Time::ZERO + deadline,
            Order::Signal(number) => {
                self.tree.signal_group(number.try_into().expect("the wrapper sends real signals"));
            }
            Order::Resume => self.resume_is_due = true,
            Order::Finish { succeeded } => {
                let daemons_survive = succeeded && self.start.terms.daemons_survive;
                let scope = if daemons_survive { Scope::Group } else { Scope::Tree };
                self.leftovers = Some(Leftovers::new(scope, self.clock.now()));
                self.succeeded = succeeded;
            }
            Order::Kill => self.kill_is_due = true,
        }
    }

    fn reap(&mut self) {
        while let Some((pid, status)) = children::next_change() {
            let is_command = self.command == CommandState::Running(pid);
            match status.stopped_signal() {
                Some(libc::SIGSTOP) if self.tree.is_frozen() => {}
                Some(signal) if is_command => {
                    self.wrapper.offer(&Report::Stopped(signal));
                }
                None if is_command => {
                    self.command = CommandState::Ended(Some(status));
                    self.wrapper.send(&Report::Exited(status.into_raw()));
                }
                None if self.hook == Some(pid) => {
                    self.hook = None;
                    self.wrapper.send(&Report::HookEnded);
                    if !status.success() {
                        self.notify(format!("--on-lost failed ({status})"));
                    }
                }
                _ => {}
            }
        }
        // This forgets a group that has emptied, before its number can be given out again.
        self.tree.has_group();
    }

    fn notify(&mut self, notice: String) {
        self.wrapper.offer(&Report::Notice(notice));
    }

    async fn pause(&mut self, longest: Duration) {
        self.nap(longest).await;
        self.catch_up();
    }

    /// Waits for an order or a signal, or for `longest`.
    async fn nap(&mut self, longest: Duration) {
        #[cfg(target_os = "linux")]
        self.continue_timer.iter().for_each(|timer| timer.set(longest));
        tokio::select! {
            () = self.wrapper.ready(), if !self.wrapper_is_gone => {}
            _ = self.signals.next() => {}
            () = tokio::time::sleep(longest) => {}
        }
    }
}

fn signal_each(processes: &[Process], signal: Signal) {
    for process in processes {
        let _ = process.id.signal(signal);
    }
}

/// Names the first few of `processes`.
fn list(processes: &[Process]) -> String {
    const NAMED: usize = 3;
    let names = Vec::from_iter(processes.iter().take(NAMED).map(Process::to_string)).join(", ");
    match processes.len().saturating_sub(NAMED) {
        0 => names,
        others => format!("{names} and {others} more"),
    }
}

//! A guard's first phase, in which the tree runs for as long as the deadline allows.
//!
//! The phase lasts beyond the command's exit, until the processes that the command left behind are
//! gone too. Those processes could act under the lock, so the deadline applies to them as well.

use std::{io, os::unix::process::ExitStatusExt};

use nix::{
    libc,
    sys::signal::Signal::{self, SIGCONT, SIGKILL, SIGTERM},
};
use rimlock_proto::time::Time;

use super::{
    HOOK_DELAY, POLL_INTERVAL,
    leftovers::{Scope, Step},
    protocol::{AtDeadline, CommandSpec, Report},
    spawn,
    state::{CommandState, EndReason, Guard, LONGEST_SLEEP},
};
#[cfg(target_os = "linux")]
use crate::os::kill_on_exit::KillOnExit;
use crate::os::procfs::{Process, name_first_few};

/// The exit codes that a shell gives for a command that it cannot start.
const COMMAND_NOT_RUNNABLE: u8 = 126;
const COMMAND_NOT_FOUND: u8 = 127;

impl Guard {
    /// Starts `command`, and freezes and thaws the tree as the deadline passes and moves. Returns
    /// once the tree has ended or must be killed.
    pub async fn enforce_deadline(&mut self, command: &CommandSpec) -> EndReason {
        loop {
            // The clock is read before the socket. A new deadline that the wrapper sent before
            // `now` is therefore seen, even if the guard was paused in between.
            let now = self.clock.now();
            self.catch_up();
            let is_overdue = now >= self.stop_at();
            if self.kill_is_due || (is_overdue && self.options.at_deadline == AtDeadline::Kill) {
                return EndReason::KillCommand;
            }
            if is_overdue {
                self.freeze();
            } else if self.clock.now() < self.stop_at() {
                // Only a fresh reading of the clock may let the tree run, since `now` can be old.
                self.let_run(command);
            }
            if let Some(reason) = self.end_leftovers() {
                return reason;
            }
            let longest = if self.leftovers.is_some() { POLL_INTERVAL } else { LONGEST_SLEEP };
            let time_left = self.stop_at() - self.clock.now();
            self.sleep(if is_overdue { longest } else { longest.min(time_left) }).await;
        }
    }

    /// The time at which the tree is frozen or killed, unless the deadline is moved first.
    fn stop_at(&self) -> Time {
        match self.options.on_lost {
            Some(_) => self.deadline - HOOK_DELAY,
            None => self.deadline,
        }
    }

    fn freeze(&mut self) {
        let was_frozen = self.tree.is_frozen();
        let not_permitted = self.tree.freeze();
        if was_frozen {
            return;
        }
        if self.command == CommandState::NotStarted {
            self.wrapper.send_unless_full(&Report::Deferred);
        }
        if !not_permitted.is_empty() {
            self.tell_user(format!("not permitted to freeze {}", name_first_few(&not_permitted)));
        }
    }

    fn let_run(&mut self, command: &CommandSpec) {
        self.tree.thaw();
        if std::mem::take(&mut self.resume_is_due) {
            self.tree.signal_group(SIGCONT);
        }
        if self.command == CommandState::NotStarted {
            self.start_command(command);
        }
    }

    fn start_command(&mut self, command: &CommandSpec) {
        match spawn::command(command, self.inherited_mask) {
            Ok(pid) => {
                self.command = CommandState::Running(pid);
                self.tree.set_group(pid);
                #[cfg(target_os = "linux")]
                match KillOnExit::arm_after_spawn(pid) {
                    Ok(armed) => self.kill_on_exit = Some(armed),
                    Err(error) => {
                        self.tell_user(format!(
                            "cannot tie the command's group to its guard: {error}"
                        ));
                    }
                }
                self.wrapper.send(&Report::Started(pid.as_raw()));
            }
            Err(error) => {
                self.command = CommandState::FailedToStart;
                let code = match error.kind() {
                    io::ErrorKind::NotFound => COMMAND_NOT_FOUND,
                    _ => COMMAND_NOT_RUNNABLE,
                };
                let why = format!("cannot run {:?}: {error}", command.program);
                self.wrapper.send(&Report::NotStarted { code, why });
            }
        }
    }

    /// Takes the next step against the processes that an ended command has left behind. Returns a
    /// reason once this phase is over.
    fn end_leftovers(&mut self) -> Option<EndReason> {
        let leftovers = self.leftovers.as_mut()?;
        let scope = leftovers.scope;
        if self.tree.is_empty() {
            return Some(EndReason::AllEnded);
        }
        // A daemon under `nohup` stays in the command's group. If the group has such a daemon, the
        // other members must be signalled one by one, and this is the list of those members.
        let non_daemons = if scope == Scope::Group && !self.is_under_nohup {
            self.tree.group_without_nohup()
        } else {
            None
        };
        let has_only_daemons = non_daemons.as_ref().is_some_and(Vec::is_empty);
        if scope == Scope::Group && (has_only_daemons || !self.tree.has_group()) {
            // Frozen daemons stay guarded until the lock has turned out safe and they are thawed.
            return if self.tree.is_frozen() { None } else { Some(EndReason::AllEnded) };
        }
        // Whoever sends KILL to the command wants the command's children gone at once too.
        let was_killed = matches!(self.command, CommandState::Ended(status)
            if status.signal() == Some(libc::SIGKILL));
        let step = if was_killed { Step::Kill } else { leftovers.step(self.clock.now()) };
        match (step, scope) {
            (Step::Wait, _) => {}
            (Step::Term, Scope::Group) => {
                self.tell_user("stopping what the command left in its process group".into());
                match non_daemons {
                    Some(members) => signal_each(&members, SIGTERM),
                    None => self.tree.signal_group(SIGTERM),
                }
            }
            (Step::Term, Scope::Tree) => {
                self.tell_user("stopping the processes that the command left behind".into());
                self.tree.signal_all(SIGTERM);
            }
            (Step::Kill, Scope::Group) => match non_daemons {
                Some(members) => signal_each(&members, SIGKILL),
                None => self.tree.kill_group(),
            },
            (Step::Kill, Scope::Tree) => return Some(EndReason::KillLeftovers),
        }
        None
    }
}

fn signal_each(processes: &[Process], signal: Signal) {
    for process in processes {
        let _ = process.id.signal(signal);
    }
}

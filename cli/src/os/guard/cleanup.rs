//! A guard's second phase, which makes it safe for the wrapper to release the lock.
//!
//! The steps are always in this order: kill the tree, run `--on-lost`, wait for the *survivors*,
//! and report [`Report::Done`]. A survivor is a process that was in the tree at the kill and has
//! not ended yet.

use std::time::Duration;

use nix::unistd::Pid;

use super::{
    HOOK_DELAY, KILL_TIMEOUT, POLL_INTERVAL,
    protocol::Report,
    spawn,
    standby::RemainingWork,
    state::{CommandState, EndReason, Guard, LONGEST_SLEEP},
};
use crate::os::procfs::{Process, name_first_few};

/// The user is told about an `--on-lost` that has run for this long.
const EXPLAIN_HOOK_AFTER: Duration = Duration::from_secs(2);

impl Guard {
    pub async fn clean_up(&mut self, reason: EndReason) {
        let mut survivors = match reason {
            EndReason::AllEnded => Vec::new(),
            EndReason::KillLeftovers | EndReason::KillCommand => self.tree.kill(),
        };
        // Any process that still runs in the command's group is a daemon, and outlives the guard.
        #[cfg(target_os = "linux")]
        if let Some(kill_on_exit) = self.kill_on_exit.take() {
            kill_on_exit.disarm();
        }
        if reason == EndReason::KillCommand || !self.succeeded {
            self.run_hook(&mut survivors).await;
        }
        self.await_survivors(&mut survivors).await;
        self.report_done(reason).await;
    }

    /// Runs `--on-lost` to its end. The tree is not walked again, so the hook may start daemons.
    async fn run_hook(&mut self, survivors: &mut Vec<Process>) {
        let Some(line) = self.options.on_lost.clone() else { return };
        let start_by = self.deadline.min(self.clock.now() + HOOK_DELAY);
        while self.has_survivors(survivors) && self.clock.now() + POLL_INTERVAL < start_by {
            self.sleep_and_catch_up(POLL_INTERVAL).await;
        }
        let pid = match spawn::hook(&line, self.inherited_mask) {
            Ok(pid) => pid,
            Err(error) => return self.tell_user(format!("cannot run --on-lost: {error}")),
        };
        // Whichever process takes over from here must wait for this run, and not start another.
        self.standby.set_remaining_work(&RemainingWork::AwaitHook(pid.as_raw()));
        self.wrapper.send(&Report::HookStarted(pid.as_raw()));
        self.await_hook(pid).await;
        self.standby.clear_remaining_work();
    }

    /// Waits for `--on-lost`, which is the child `pid`, however long the hook takes.
    pub async fn await_hook(&mut self, pid: Pid) {
        self.hook = Some(pid);
        let mut explain_at = Some(self.clock.now() + EXPLAIN_HOOK_AFTER);
        while self.hook.is_some() {
            if explain_at.is_some_and(|at| self.clock.now() >= at) {
                explain_at = None;
                self.tell_user(format!("waiting for --on-lost (pid {pid}) to end"));
            }
            self.sleep_and_catch_up(LONGEST_SLEEP).await;
        }
    }

    /// Keeps the wrapper from releasing the lock while a member of the tree is alive, such as a
    /// process of another user or one that is stuck in the kernel. Once the wrapper is gone there
    /// is no release to hold back, so the wait ends.
    async fn await_survivors(&mut self, survivors: &mut Vec<Process>) {
        let explain_at = self.clock.now() + KILL_TIMEOUT;
        while self.has_survivors(survivors) && self.clock.now() < explain_at {
            self.sleep_and_catch_up(POLL_INTERVAL).await;
        }
        if !survivors.is_empty() {
            let names = name_first_few(survivors);
            self.tell_user(format!("cannot kill {names}: waiting for that to end"));
        }
        while self.has_survivors(survivors) && !self.wrapper_is_gone {
            self.sleep_and_catch_up(LONGEST_SLEEP).await;
        }
    }

    /// Drops the processes that have ended from `survivors`. The command is checked separately,
    /// because the list is always empty on a system without `/proc`.
    fn has_survivors(&mut self, survivors: &mut Vec<Process>) -> bool {
        survivors.retain(|process| process.id.is_alive());
        self.reap();
        !survivors.is_empty() || matches!(self.command, CommandState::Running(_))
    }

    /// Sends the guard's last report, and waits until the socket has taken all of the reports.
    pub async fn report_done(&mut self, reason: EndReason) {
        self.standby.clear_remaining_work();
        self.wrapper.send(&Report::Done { killed: reason == EndReason::KillCommand });
        while !self.wrapper.is_flushed() {
            self.sleep_and_catch_up(LONGEST_SLEEP).await;
        }
    }

    async fn sleep_and_catch_up(&mut self, longest: Duration) {
        self.sleep(longest).await;
        self.catch_up();
    }
}

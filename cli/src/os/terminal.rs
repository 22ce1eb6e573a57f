//! Lending the terminal to a command's process group.
//!
//! Only the terminal's foreground group may read from the terminal, and only that group gets Ctrl-C
//! and Ctrl-Z. The command runs in a group of its own, so the wrapper has to move the foreground as
//! a shell would.

use std::{
    fs::File,
    io::{self, IsTerminal},
    os::fd::AsFd,
};

use nix::{
    sys::{
        signal::{SigSet, SigmaskHow, Signal, killpg},
        termios::{SetArg, Termios, tcgetattr, tcsetattr},
    },
    unistd::{Pid, getpgrp, tcgetpgrp, tcsetpgrp},
};

/// This process's controlling terminal.
pub(super) struct Terminal {
    device: File,
    /// The terminal's settings before the command ran, if the wrapper was then in the foreground.
    settings: Option<Termios>,
    /// Whether the command gets the terminal whenever the wrapper's group has it. In a pipeline, or
    /// behind `&` in a script, other members of the wrapper's group need the terminal too. There
    /// this is false until the command tries to use the terminal.
    pub should_lend: bool,
}

impl Terminal {
    /// Returns `None` if this process has no controlling terminal.
    pub fn open() -> Option<Self> {
        let device = File::options().read(true).write(true).open("/dev/tty").ok()?;
        let should_lend = io::stdin().is_terminal() && io::stdout().is_terminal();
        let mut terminal = Self { device, settings: None, should_lend };
        if terminal.is_ours() {
            terminal.settings = tcgetattr(&terminal.device).ok();
        }
        Some(terminal)
    }

    /// Whether this process's group is in the foreground.
    pub fn is_ours(&self) -> bool {
        self.has_foreground(getpgrp())
    }

    pub fn has_foreground(&self, group: Pid) -> bool {
        self.foreground() == Some(group)
    }

    /// The process group that is in the foreground.
    pub fn foreground(&self) -> Option<Pid> {
        tcgetpgrp(&self.device).ok()
    }

    /// Puts `group` in the foreground, if the wrapper has the terminal and should lend it.
    pub fn lend(&self, group: Pid) {
        if self.should_lend && self.is_ours() {
            set_foreground(&self.device, group);
        }
    }

    /// Takes the terminal back from `group`, or from a dead group that `group` had passed it to.
    /// Returns whether the terminal was taken back.
    pub fn take_back(&self, group: Pid) -> bool {
        let Some(foreground) = self.foreground() else { return false };
        let lent = foreground == group || killpg(foreground, None).is_err();
        if lent {
            set_foreground(&self.device, getpgrp());
        }
        lent
    }

    /// Restores the terminal's settings, which a killed command may have left in raw mode.
    pub fn reset(&self) {
        if let Some(settings) = &self.settings
            && self.is_ours()
        {
            let _ = tcsetattr(&self.device, SetArg::TCSANOW, settings);
        }
    }
}

/// Puts `group` in the foreground. TTOU is blocked meanwhile, so that a caller in the background is
/// not stopped. This only makes system calls, so it is safe between fork and exec.
pub(super) fn set_foreground(device: impl AsFd, group: Pid) {
    if let Ok(mask) = SigSet::from(Signal::SIGTTOU).thread_swap_mask(SigmaskHow::SIG_BLOCK) {
        let _ = tcsetpgrp(device, group);
        let _ = mask.thread_set_mask();
    }
}

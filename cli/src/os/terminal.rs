//! Lending the terminal to a command's process group.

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
    /// Its settings before the command ran.
    settings: Option<Termios>,
    /// Whether the command gets it whenever we have it. In a pipeline, or behind `&` in a script,
    /// others of our group need it too, so there the command gets it only once it tries to use it.
    pub wanted: bool,
}

impl Terminal {
    pub fn open() -> Option<Self> {
        let device = File::options().read(true).write(true).open("/dev/tty").ok()?;
        let wanted = io::stdin().is_terminal() && io::stdout().is_terminal();
        let mut terminal = Self { device, settings: None, wanted };
        terminal.settings = tcgetattr(&terminal.device).ok().filter(|_| terminal.is_ours());
        Some(terminal)
    }

    pub fn is_ours(&self) -> bool {
        self.is_with(getpgrp())
    }

    pub fn is_with(&self, group: Pid) -> bool {
        self.foreground() == Some(group)
    }

    /// The process group that has it.
    pub fn foreground(&self) -> Option<Pid> {
        tcgetpgrp(&self.device).ok()
    }

    pub fn lend(&self, group: Pid) {
        if self.wanted && self.is_ours() {
            set_foreground(&self.device, group);
        }
    }

    /// Takes it from `group`, or from a dead group that it passed it to. Returns whether it did.
    pub fn take_back(&self, group: Pid) -> bool {
        let lent = self.foreground().is_some_and(|has| has == group || killpg(has, None).is_err());
        if lent {
            set_foreground(&self.device, getpgrp());
        }
        lent
    }

    /// Undoes what a killed command could not, such as raw mode.
    pub fn reset(&self) {
        if let Some(settings) = self.settings.as_ref().filter(|_| self.is_ours()) {
            let _ = tcsetattr(&self.device, SetArg::TCSANOW, settings);
        }
    }
}

/// Works from the background too, and between fork and exec.
pub(super) fn set_foreground(device: impl AsFd, group: Pid) {
    if let Ok(mask) = SigSet::from(Signal::SIGTTOU).thread_swap_mask(SigmaskHow::SIG_BLOCK) {
        let _ = tcsetpgrp(device, group);
        let _ = mask.thread_set_mask();
    }
}

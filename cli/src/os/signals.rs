//! Catching signals, and making a caught signal have its default effect after all.

use std::{io, task::Poll};

use nix::{
    sys::signal::{
        SaFlags, SigAction, SigHandler, SigSet,
        Signal::{self, *},
        killpg, raise, sigaction,
    },
    unistd::getpgrp,
};
use tokio::signal::unix::{self, SignalKind};

/// A set of signals that this process catches, from the set's creation on.
pub struct Signals(Vec<(Signal, unix::Signal)>);

impl Signals {
    /// Catches the signals that ask a server or a client command to stop, which are TERM and INT.
    pub fn to_stop() -> io::Result<Self> {
        Self::new(&[SIGTERM, SIGINT])
    }

    /// Catches the signals that a wrapper passes on to its command.
    pub fn to_forward() -> io::Result<Self> {
        let mut signals = vec![SIGTERM, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH];
        // Catching HUP would undo `nohup`, both for the wrapper and for its command.
        if !hangup_is_ignored()? {
            signals.push(SIGHUP);
        }
        Self::new(&signals)
    }

    /// Catches the signals that a wrapper passes on, but for those that ask a process to stop.
    pub fn to_forward_only() -> io::Result<Self> {
        let mut signals = Self::to_forward()?;
        signals.0.retain(|(signal, _)| !matches!(signal, SIGTERM | SIGINT | SIGQUIT));
        Ok(signals)
    }

    pub(super) fn new(signals: &[Signal]) -> io::Result<Self> {
        let catch = |&signal| Ok((signal, unix::signal(SignalKind::from_raw(signal as i32))?));
        signals.iter().map(catch).collect::<io::Result<_>>().map(Self)
    }

    /// Waits for the next signal of the set. This is cancel safe.
    pub async fn next(&mut self) -> Signal {
        std::future::poll_fn(|cx| {
            for (signal, stream) in &mut self.0 {
                if stream.poll_recv(cx).is_ready() {
                    return Poll::Ready(*signal);
                }
            }
            Poll::Pending
        })
        .await
    }

    /// Runs `work` to its end, or drops it and returns the signal that came first. WINCH interrupts
    /// nothing, because WINCH would not have ended the process either.
    pub async fn interruptible<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Signal> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                signal = self.next() => if signal != SIGWINCH {
                    return Err(signal);
                },
                output = &mut work => return Ok(output),
            }
        }
    }
}

/// Whether this process ignores HUP, as under `nohup`. The commands that it starts then do too.
pub(super) fn hangup_is_ignored() -> io::Result<bool> {
    with_action(SIGHUP, Action::Ignore, |before| matches!(before, SigHandler::SigIgn))
}

/// Whether `signal` is one that people send to ask a process to end.
pub fn ends_a_process(signal: Signal) -> bool {
    matches!(signal, SIGTERM | SIGINT | SIGQUIT | SIGHUP)
}

/// Parses a signal's name or number, such as `TERM`, `sigterm` or `15`.
pub fn parse_signal(text: &str) -> Result<Signal, String> {
    let name = text.to_ascii_uppercase();
    let signal = match text.parse::<i32>() {
        Ok(number) => Signal::try_from(number),
        Err(_) => format!("SIG{}", name.trim_start_matches("SIG")).parse(),
    };
    signal.map_err(|_| "a signal looks like TERM, INT or 15".to_owned())
}

/// The exit code that a shell reports for a process that the signal of this number has ended.
pub fn exit_code_after(signal: i32) -> u8 {
    const SIGNALLED: i32 = 128;
    (SIGNALLED + signal) as u8
}

/// Ends this process by `signal`, and not with an exit code. After Ctrl-C, a shell breaks out of a
/// loop only if its child has died of the signal.
pub fn die_by(signal: Signal) -> ! {
    // Dying of QUIT would dump core.
    if signal != SIGQUIT {
        let _ = with_action(signal, Action::Default, |_| raise(signal));
    }
    std::process::exit(exit_code_after(signal as i32).into())
}

/// Signals the other processes in this process's group, such as the script that ran `rimlock`.
pub(super) fn signal_siblings(signal: Signal) {
    let _ = with_action(signal, Action::Ignore, |_| killpg(getpgrp(), signal));
}

/// Stops this process as Ctrl-Z would, and returns when the process is continued. If no shell could
/// continue the process, the kernel does not stop it, and this returns at once.
pub(super) fn suspend() {
    let _ = with_action(SIGTSTP, Action::Default, |_| raise(SIGTSTP));
}

enum Action {
    Default,
    Ignore,
}

/// Runs `work` while `signal` has `action`, and then restores the previous action. `work` is given
/// the previous handler.
#[allow(unsafe_code)]
fn with_action<T>(
    signal: Signal,
    action: Action,
    work: impl FnOnce(SigHandler) -> T,
) -> io::Result<T> {
    let handler = match action {
        Action::Default => SigHandler::SigDfl,
        Action::Ignore => SigHandler::SigIgn,
    };
    // SAFETY: neither action runs any code.
    let before =
        unsafe { sigaction(signal, &SigAction::new(handler, SaFlags::empty(), SigSet::empty())) }?;
    let output = work(before.handler());
    // SAFETY: `before` is the action that was in place, exactly as the kernel reported it.
    unsafe { sigaction(signal, &before) }?;
    Ok(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_are_read_as_kill_reads_them() {
        for text in ["TERM", "sigterm", "15"] {
            assert_eq!(parse_signal(text), Ok(SIGTERM));
        }
        assert!(parse_signal("0").is_err() && parse_signal("END").is_err());
    }
}

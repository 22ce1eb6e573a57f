//! Receiving signals, and acting as if they had not been caught.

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

/// Signals that are caught from now on.
pub struct Signals(Vec<(Signal, unix::Signal)>);

impl Signals {
    /// TERM and INT.
    pub fn to_stop() -> io::Result<Self> {
        Self::new(&[SIGTERM, SIGINT])
    }

    /// Those that a wrapper passes on to its command.
    pub fn to_forward() -> io::Result<Self> {
        let mut signals = vec![SIGTERM, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH];
        // Catching it would undo `nohup`, for the command too.
        if !hangup_is_ignored()? {
            signals.push(SIGHUP);
        }
        Self::new(&signals)
    }

    pub(super) fn new(signals: &[Signal]) -> io::Result<Self> {
        let catch = |&signal| Ok((signal, unix::signal(SignalKind::from_raw(signal as i32))?));
        signals.iter().map(catch).collect::<io::Result<_>>().map(Self)
    }

    /// Waits for the next one. Dropping the future loses none.
    pub async fn next(&mut self) -> Signal {
        std::future::poll_fn(|cx| {
            let mut streams = self.0.iter_mut();
            let come =
                streams.find_map(|(s, stream)| stream.poll_recv(cx).is_ready().then_some(*s));
            come.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Runs `work`, unless a signal comes first that would have ended this process.
    pub async fn unless<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Signal> {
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

/// Whether this process runs under `nohup`, as the commands that it starts then do.
pub(super) fn hangup_is_ignored() -> io::Result<bool> {
    with_action(SIGHUP, Action::Ignore, |before| matches!(before, SigHandler::SigIgn))
}

/// Whether this is how people ask a process to end.
pub fn ends_a_process(signal: Signal) -> bool {
    matches!(signal, SIGTERM | SIGINT | SIGQUIT | SIGHUP)
}

/// Reads `TERM`, `sigterm` or `15`.
pub fn parse_signal(text: &str) -> Result<Signal, String> {
    let name = text.to_ascii_uppercase();
    let signal = match text.parse::<i32>() {
        Ok(number) => Signal::try_from(number),
        Err(_) => format!("SIG{}", name.trim_start_matches("SIG")).parse(),
    };
    signal.map_err(|_| "a signal looks like TERM, INT or 15".to_owned())
}

/// Ends this process by `signal`. A shell breaks out of a loop only for a child that ends so.
pub fn die_by(signal: Signal) -> ! {
    // QUIT would dump core.
    if signal != SIGQUIT {
        let _ = with_action(signal, Action::Default, |_| raise(signal));
    }
    std::process::exit(128 + signal as i32)
}

/// Signals the other processes of this one's group, such as the script that started it.
pub(super) fn signal_siblings(signal: Signal) {
    let _ = with_action(signal, Action::Ignore, |_| killpg(getpgrp(), signal));
}

/// Stops this process as Ctrl-Z would, and returns when it is continued. Where no shell could
/// continue it, the kernel does not stop it.
pub(super) fn suspend() {
    let _ = with_action(SIGTSTP, Action::Default, |_| raise(SIGTSTP));
}

enum Action {
    Default,
    Ignore,
}

/// Runs `work` with `signal` treated so. It is given the handler that is then put back.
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
    // SAFETY: it is the action that was in place, exactly as the kernel reported it.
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

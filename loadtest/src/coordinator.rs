//! Prepares the coordinator's own process for a campaign: its limit on files, and Ctrl-C.

use std::io;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::exit;

/// Raises the limit on open files as far as it goes, for this process and its future children. If
/// that is refused, the campaign goes on, since the present limit may well be enough.
pub fn raise_file_limit() {
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
}

/// Returns a token that the first SIGINT or SIGTERM cancels, so that the campaign can clean up. A
/// second signal ends this process at once, and its children with it.
pub fn catch_interrupts() -> io::Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let interrupted = CancellationToken::new();
    let token = interrupted.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if token.is_cancelled() {
                std::process::exit(exit::ABORTED.into());
            }
            token.cancel();
        }
    });
    Ok(interrupted)
}

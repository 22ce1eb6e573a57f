//! Lets a process run for only a share of the time, by sending it SIGSTOP and SIGCONT in turn.

use std::{
    io,
    sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel},
    thread::JoinHandle,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};

/// The process runs once in each period.
const PERIOD: Duration = Duration::from_millis(100);

/// Dropping the throttle lets the process run freely again.
pub struct Throttle {
    release: SyncSender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Throttle {
    /// The signals come from a thread of their own, since a turn may be as short as one tick of
    /// Tokio's timers.
    pub fn start(pid: Pid, share: f64) -> io::Result<Self> {
        let (release, released) = sync_channel(1);
        let running = PERIOD.mul_f64(share);
        let turns = [(Signal::STOP, PERIOD - running), (Signal::CONT, running)];
        let thread = std::thread::Builder::new().spawn(move || {
            for (signal, time) in turns.into_iter().filter(|(_, time)| !time.is_zero()).cycle() {
                let _ = kill_process(pid, signal);
                if released.recv_timeout(time) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
            let _ = kill_process(pid, Signal::CONT);
        })?;
        Ok(Self { release, thread: Some(thread) })
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        let _ = self.release.try_send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

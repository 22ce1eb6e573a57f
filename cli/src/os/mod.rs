//! Processes, signals and terminals: all that depends on the platform, which is Linux or macOS.

mod files;
mod guard;
mod job;
mod signals;
mod terminal;

pub use files::raise_file_limit;
pub use guard::{Deadline, GUARD_COMMAND, stand_guard};
pub use job::{Ending, Job, JobEvent};
pub use nix::sys::signal::Signal;
pub use signals::{Signals, die_by, ends_a_process, parse_signal};

/// Kills every process in the group that `leader` started.
pub fn kill_group(leader: u32) {
    let _ = nix::sys::signal::killpg(nix::unistd::Pid::from_raw(leader as i32), Signal::SIGKILL);
}

//! Processes, signals and terminals: all that depends on the platform, which is Linux or macOS.

mod children;
mod files;
mod guard;
mod job;
#[cfg(target_os = "linux")]
mod kill_on_exit;
mod procfs;
mod signals;
mod terminal;
mod tree;

pub use children::{Child, reap_children};
pub use files::raise_file_limit;
pub use guard::{AtDeadline, GUARD_COMMAND, Terms, stand_guard};
pub use job::{Ending, Job, JobEvent};
pub use nix::sys::signal::Signal;
pub use signals::{Signals, die_by, ends_a_process, parse_signal};

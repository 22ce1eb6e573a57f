//! Processes, signals and terminals, on Linux and macOS.
//!
//! The main export is [`Job`], a command that runs under a deadline. The `guard` module explains
//! how the deadline is enforced.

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
pub use guard::{AtDeadline, Daemons, GUARD_COMMAND, GuardOptions, run_guard};
pub use job::{Job, JobEvent, JobExit};
pub use nix::sys::signal::Signal;
pub use signals::{Signals, die_by, ends_a_process, exit_code_after, parse_signal};

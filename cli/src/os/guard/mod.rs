//! The guard: a second process, which is the command's parent and enforces the command's deadline.
//!
//! The *wrapper* is the `rimlock lock`, `elect` or `announce` process that the user started. A
//! wrapper can be paused or killed, and its command must still stop before the lock passes on. So
//! the wrapper only holds the lock and moves the deadline with each renewal, and the guard does
//! all the signalling. The command and all its descendants are called the *tree*.
//!
//! ```text
//! wrapper ── standby ── guard ─┬─ command ── the command's children
//!                              └─ orphans of the command, such as daemons
//! ```
//!
//! No single fault leaves the tree running past the deadline:
//!
//! | Fault | What follows |
//! |---|---|
//! | The wrapper is cut off or paused | The guard freezes or kills the tree at the deadline |
//! | The wrapper is killed | The socket closes, and the guard kills the tree |
//! | The guard is paused | The wrapper continues the guard, and on Linux so does a timer |
//! | The guard is killed | The standby inherits the tree, kills it and runs `--on-lost` |
//! | The standby is killed too, or there is none, as on macOS | The wrapper does the same |
//! | All three are killed | Linux kills the command and its process group |
//!
//! [`connection`] runs in the wrapper, and exchanges the messages of [`protocol`] with the guard.
//! The guard starts in [`process`], keeps its [`state`], and goes through two phases:
//! [`deadline`] while the tree may run, and then [`cleanup`].

mod channel;
mod cleanup;
mod connection;
#[cfg(target_os = "linux")]
mod continue_timer;
mod deadline;
mod leftovers;
mod process;
mod protocol;
mod spawn;
mod standby;
mod state;

use std::time::Duration;

pub(super) use connection::GuardConnection;
pub use process::run_guard;
pub use protocol::{AtDeadline, Daemons, GuardOptions};
pub(super) use protocol::{CommandSpec, Report, Request, Start};

/// The first argument that makes this program run as a guard. The second is the number of the
/// guard's socket. A standby that takes over gets a third, which says what work remains.
pub const GUARD_COMMAND: &str = "--guard-a-command";

const GUARD_DIED: &str = "the guard process has died, so the command has been killed";

/// How long the start of `--on-lost` waits for killed processes to be gone. A command that has
/// this hook is killed this long before its deadline, so that the hook starts by the deadline.
const HOOK_DELAY: Duration = Duration::from_millis(100);
/// How long a killed process is given to end before it counts as one that cannot be killed.
const KILL_TIMEOUT: Duration = Duration::from_secs(2);
/// The time between two checks of whether some processes have ended.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

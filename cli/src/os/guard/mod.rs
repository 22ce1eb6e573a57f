//! The guard: a second process, which is the command's parent and keeps its deadline.
//!
//! ```text
//! wrapper ── deputy ── guard ─┬─ command ── its children
//!                             └─ orphans of the command, such as daemons
//! ```
//!
//! The wrapper holds the lock, and moves the deadline with each renewal. Only the guard signals the
//! command's tree and runs `--on-lost`, so both happen in one way whatever the cause:
//!
//! | Fault | What follows |
//! |---|---|
//! | The wrapper is cut off or paused | The deadline passes |
//! | The wrapper is killed | The socket closes, and the guard kills the tree |
//! | The guard is paused | The wrapper continues it, and on Linux so does a timer |
//! | The guard is killed | The tree becomes the deputy's, which does the guard's last duties |
//! | The deputy is killed too, or there is none, as on macOS | The wrapper does them |
//! | All three are killed | Linux kills the command and its group |

mod channel;
#[cfg(target_os = "linux")]
mod continue_timer;
mod deputy;
mod leftovers;
mod link;
mod process;
mod protocol;
mod spawn;

use std::time::Duration;

pub(super) use link::GuardLink;
pub use process::stand_guard;
pub use protocol::{AtDeadline, Terms};
pub(super) use protocol::{Order, Report, Start};

/// The argument that makes this program a guard. The number of its socket follows, and for a
/// deputy its duty.
pub const GUARD_COMMAND: &str = "--guard-a-command";

const GUARD_DIED: &str = "the guard process has died, so the command has been killed";

/// How long `--on-lost` waits for killed processes to be gone. A command that has the hook is
/// killed this long before its deadline, so that the hook starts by the deadline.
const HOOK_DELAY: Duration = Duration::from_millis(100);
/// How long killed processes are waited for when the lock no longer depends on it.
const KILL_PATIENCE: Duration = Duration::from_secs(2);
/// How often processes are looked at while their end is awaited.
const POLL: Duration = Duration::from_millis(10);

//! The messages between a wrapper and its guard. Both processes run the same build of this
//! program, so the messages have no version.
//!
//! A command that ends by itself gives this exchange:
//!
//! ```text
//! wrapper                       guard
//!   Start           ──────────>
//!                   <──────────  Started
//!   SetDeadline     ──────────>                (after each renewal of the lease)
//!                   <──────────  Exited
//!   Finish          ──────────>
//!                   <──────────  HookStarted   (only if --on-lost has to run)
//!                   <──────────  HookEnded
//!                   <──────────  Done          (the wrapper may release the lock)
//! ```

use std::{ffi::OsString, time::Duration};

use serde::{Deserialize, Serialize};

/// What the guard does to a tree whose deadline passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AtDeadline {
    /// The tree is frozen, and is thawed if the wrapper later moves the deadline.
    Freeze,
    Kill,
}

/// What becomes of the daemons that a successful command leaves behind. A daemon is a descendant
/// that has left the command's process group, or that runs under `nohup`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Daemons {
    Survive,
    End,
}

/// How a command is guarded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GuardOptions {
    pub at_deadline: AtDeadline,
    /// The shell line of `--on-lost`, which runs once unless the command succeeds.
    pub on_lost: Option<OsString>,
    pub daemons: Daemons,
}

/// What the guard needs to start the command. The command inherits the guard's environment.
#[derive(Debug, Serialize, Deserialize)]
pub struct CommandSpec {
    pub program: OsString,
    pub arguments: Vec<OsString>,
    /// The command takes over the terminal if this process group is in the foreground.
    pub terminal_from: Option<i32>,
}

/// The wrapper's first message.
#[derive(Debug, Serialize, Deserialize)]
pub struct Start {
    pub command: CommandSpec,
    pub options: GuardOptions,
    /// The first deadline, in the form that [`Request::SetDeadline`] uses.
    pub deadline: Duration,
}

/// A message from the wrapper to the guard. A closed socket counts as [`Request::Kill`], and also
/// tells the guard not to wait for processes that cannot be killed.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Start(Start),
    /// Moves the deadline, which is counted from the zero of the clock that both processes read.
    SetDeadline(Duration),
    /// Sends the signal of this number to the command's process group.
    Signal(i32),
    /// Continues the command's group after a stop for job control, once the deadline allows that.
    Resume,
    /// Answers [`Report::Exited`] and [`Report::NotStarted`]. The guard cannot tell success from
    /// the exit status, because only the wrapper knows whether the command was told to end.
    Finish {
        succeeded: bool,
    },
    /// Kills the tree and runs `--on-lost`.
    Kill,
}

/// A message from the guard to the wrapper. If the socket closes before [`Report::Done`], the
/// guard and its standby have both died.
#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// The command is running, and leads the process group of this number.
    Started(i32),
    /// The first deadline had already passed. The command starts once the deadline is moved.
    Deferred,
    /// The command cannot be run, and the wrapper should exit with `code`.
    NotStarted {
        code: u8,
        why: String,
    },
    /// The command was stopped by the signal of this number, and not by a freeze.
    Stopped(i32),
    /// The command has ended, with this status from `waitpid`.
    Exited(i32),
    /// The tree has been killed, and `--on-lost` is running with this pid.
    HookStarted(i32),
    HookEnded,
    /// Text for the wrapper to show to the user. The guard never writes to standard error, because
    /// a write could block the guard past the deadline.
    Message(String),
    /// No process is left that could act under the lock.
    Done {
        /// Whether the deadline, [`Request::Kill`] or the guard's death ended the command.
        killed: bool,
    },
}

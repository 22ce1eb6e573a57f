//! What a wrapper and its guard say to each other. Both are the same build of this program.

use std::{ffi::OsString, time::Duration};

use serde::{Deserialize, Serialize};

/// What happens to a command whose deadline passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AtDeadline {
    /// It is frozen until the deadline is moved.
    Freeze,
    Kill,
}

/// How a command is guarded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub at_deadline: AtDeadline,
    /// A shell line that runs once, unless the command succeeds.
    pub on_lost: Option<OsString>,
    /// Whether the descendants that have left the command's group live on if it succeeds.
    pub daemons_survive: bool,
}

/// The wrapper's first message.
#[derive(Debug, Serialize, Deserialize)]
pub struct Start {
    pub program: OsString,
    pub arguments: Vec<OsString>,
    pub terms: Terms,
    /// As in [`Order::Until`].
    pub deadline: Duration,
    /// The command takes the terminal if this process group has it.
    pub terminal_from: Option<i32>,
}

/// From the wrapper. Closing the socket means [`Order::Kill`], and that nobody awaits the end.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Start(Start),
    /// Moves the deadline, which is given from the zero of the clock that both processes read.
    Until(Duration),
    /// Signals the command's group.
    Signal(i32),
    /// Continues the command's group after a stop for job control, once the deadline allows it.
    Resume,
    /// Answers [`Report::Exited`]. Only the wrapper knows whether the command was told to end.
    Finish {
        succeeded: bool,
    },
    Kill,
}

/// From the guard. If the socket closes before [`Report::Done`], the guard has died.
#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// The command runs, and leads the group of this number.
    Started(i32),
    /// The deadline had passed already. The command starts if it is moved.
    Deferred,
    /// The command cannot be run, and the wrapper should exit with `code`.
    NotStarted {
        code: u8,
        why: String,
    },
    /// The command was stopped by this signal, and not by the guard.
    Stopped(i32),
    /// The command has ended, with this status from `waitpid`.
    Exited(i32),
    /// The tree has been killed, and `--on-lost` runs with this pid.
    HookStarted(i32),
    HookEnded,
    /// For the user. The guard never writes to standard error, which could block it.
    Notice(String),
    /// Nothing is left that could act under the lock. `killed` is whether that took a deadline or
    /// [`Order::Kill`], in place of the command's own end.
    Done {
        killed: bool,
    },
}

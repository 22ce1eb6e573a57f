//! Running a command under a lock, for `lock`, `elect` and `shards`.
//!
//! The `rimlock` process that does this is called the *wrapper*. It gets the lock in [`acquire`],
//! and in [`supervise`] it keeps the command from running unless the lock is safe. [`policy`] has
//! the decisions, and the command's guard process carries them out.

mod acquire;
mod policy;
mod supervise;

use std::{ffi::OsString, process::Command, time::Duration};

pub use acquire::release_if_safe;
use clap::Args;
use policy::OnJeopardy;
use rimlock_client::Lock;
pub use supervise::Supervision;

use crate::{
    exit::BUSY,
    os::{Signal, parse_signal},
    values::duration,
};

/// The options that `lock` and `elect` share.
#[derive(Args, Debug)]
pub struct Wrapper {
    /// Do not wait: exit with 75 if the lock is busy
    #[arg(long = "try", conflicts_with = "wait")]
    try_only: bool,
    /// Wait at most this long, then exit with 75
    #[arg(long, value_name = "DUR", value_parser = duration)]
    wait: Option<Duration>,
    /// How long the lock stays unavailable if this process dies holding it, up to 60s
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "5s")]
    lock_delay: Duration,
    /// The exit status for a busy lock, in place of 75
    #[arg(long, value_name = "N", default_value_t = BUSY, hide_default_value = true)]
    busy_exit_code: u8,
    #[command(flatten)]
    pub supervisor: Supervisor,
}

/// The command that runs under a lock, and what becomes of it when the lock is in doubt.
#[derive(Args, Debug)]
pub struct Supervisor {
    /// What happens to the command when the lease is about to run out
    #[arg(long, value_name = "WHAT", default_value = "freeze")]
    on_jeopardy: OnJeopardy,
    /// The signal that asks the command to stop, as --on-jeopardy stop does
    #[arg(long, value_name = "SIGNAL", value_parser = parse_signal, default_value = "TERM")]
    stop_signal: Signal,
    /// A shell command that stops what no signal reaches, such as a container. It runs whenever the
    /// hold ends other than by the command's success, and starts before the lock can pass. With it
    /// the command is killed in place of being frozen
    #[arg(long, value_name = "CMD")]
    on_lost: Option<OsString>,
    /// The command and its arguments
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// Builds a command from the words that follow `--`, of which there must be at least one.
pub fn command(words: &[OsString]) -> Command {
    let (program, arguments) =
        words.split_first().expect("a command is built only if one is given");
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

/// The variables that tell the command and its hooks which lock they run under.
pub fn environment(lock: &Lock) -> [(&'static str, String); 2] {
    let sequencer = lock.sequencer();
    [
        ("RIMLOCK_SEQUENCER", sequencer.to_string()),
        ("RIMLOCK_GENERATION", sequencer.generation().to_string()),
    ]
}

//! How the process ends: the exit codes, and which error leads to which code.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    io, panic, thread,
};

use rimlock_client::{Error, tree::TreeError};
use rimlock_proto::Code;

use crate::{
    log::{self, say},
    os::{Signal, die_by},
};

// Scripts depend on these codes, and `docs/cli.md` lists them.
pub const FAILED: u8 = 1;
pub const USAGE: u8 = 2;
pub const NOT_FOUND: u8 = 3;
/// A condition was not met, such as a generation or a sequencer.
pub const CONDITION: u8 = 4;
/// The cell could not be reached, and nothing was changed.
pub const UNAVAILABLE: u8 = 69;
/// A change may or may not have happened.
pub const UNKNOWN: u8 = 74;
pub const BUSY: u8 = 75;
/// The session or the lock was lost.
pub const LOST: u8 = 76;
pub const DENIED: u8 = 77;

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Code(u8),
    /// The process dies of this signal, as if it had not caught the signal.
    Signal(Signal),
}

/// A reason to end the process other than by finishing its work. The exit code can still be 0, as
/// when the reader of standard output has gone.
#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    /// What to tell the user on standard error.
    pub message: Option<String>,
}

impl Failure {
    pub fn new(code: u8, message: impl Into<String>) -> Self {
        Self { exit: Exit::Code(code), message: Some(message.into()) }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(USAGE, message)
    }

    pub fn other(message: impl ToString) -> Self {
        Self::new(FAILED, message.to_string())
    }
}

/// Prints the failure's message, flushes the log and ends the process.
pub fn end(Failure { exit, message }: Failure) -> ! {
    if let Some(message) = message {
        say(message);
    }
    log::flush();
    match exit {
        Exit::Code(code) => std::process::exit(code.into()),
        Exit::Signal(signal) => die_by(signal),
    }
}

/// Makes a panic in any task or thread end the process. Otherwise a server could live on with one
/// of its tasks missing, and keep a successor from taking over.
pub fn end_on_panic() {
    panic::set_hook(Box::new(|panic| {
        let thread = thread::current();
        let mut cause = format!("internal error: thread {} {panic}", thread.name().unwrap_or("?"));
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            cause += &format!("\n{backtrace}");
        }
        end(Failure::other(cause))
    }));
}

impl From<Exit> for Failure {
    fn from(exit: Exit) -> Self {
        Self { exit, message: None }
    }
}

impl From<Signal> for Failure {
    fn from(signal: Signal) -> Self {
        Exit::Signal(signal).into()
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::other(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) | Error::WrongKind(_) => USAGE,
            Error::NotFound(_) => NOT_FOUND,
            Error::Exists(_)
            | Error::NotEmpty(_)
            | Error::WrongGeneration(_)
            | Error::StaleSequencer(_) => CONDITION,
            Error::Unavailable(_) => UNAVAILABLE,
            Error::OutcomeUnknown(_) => UNKNOWN,
            Error::Busy(_) => BUSY,
            Error::Expired(_) => LOST,
            Error::Denied(_) => DENIED,
            _ => FAILED,
        };
        Self::new(code, error.to_string())
    }
}

/// The problems are printed here, each on a line of its own.
impl From<TreeError> for Failure {
    fn from(error: TreeError) -> Self {
        match error {
            TreeError::Cell(error) => error.into(),
            TreeError::Unfinished { ref cause, .. } => {
                // The code for an unreachable cell would promise that nothing has changed.
                let exit = match cause {
                    Error::Unavailable(_) => Exit::Code(UNKNOWN),
                    cause => Self::from(cause.clone()).exit,
                };
                Self { exit, message: Some(error.to_string()) }
            }
            TreeError::Problems(problems) => {
                for problem in &problems {
                    say(problem);
                    // The log drops lines once its queue is full, and none of these may be lost.
                    log::flush();
                }
                let code = if problems.iter().all(|it| it.is_denied) { DENIED } else { USAGE };
                Self::new(
                    code,
                    format!("nothing was changed, because of the {} above", problems.len()),
                )
            }
            error => Self::other(error),
        }
    }
}

/// Maps a refusal from the servers' admin service, which is called without a client.
impl From<rimlock_proto::Failure> for Failure {
    fn from(refusal: rimlock_proto::Failure) -> Self {
        let code = match refusal.code() {
            Code::Invalid | Code::WrongCell => USAGE,
            Code::NotFound => NOT_FOUND,
            Code::Exists | Code::NotEmpty => CONDITION,
            Code::Denied => DENIED,
            _ if refusal.is_ambiguous() => UNKNOWN,
            _ if refusal.is_transient() => UNAVAILABLE,
            _ => FAILED,
        };
        Self::new(code, refusal.message)
    }
}

#[cfg(test)]
mod tests {
    use std::{
        env,
        process::{Command, Stdio},
        time::Duration,
    };

    use super::*;

    /// The variable that tells a copy of the test program to print this many lines and then panic.
    const LINES_BEFORE_PANIC: &str = "LINES_BEFORE_PANIC";

    #[test]
    fn a_panic_in_a_task_ends_the_process_with_its_cause_even_if_nobody_reads_that() {
        if let Ok(lines) = env::var(LINES_BEFORE_PANIC) {
            end_on_panic();
            for line in 0..lines.parse::<u32>().unwrap() {
                say(format_args!("{line:099}"));
            }
            let runtime = tokio::runtime::Runtime::new().unwrap();
            runtime.spawn(async { panic!("a broken invariant") });
            return thread::sleep(Duration::from_secs(120));
        }
        let start = |lines| {
            let mut copy = Command::new(env::current_exe().unwrap());
            copy.arg("a_panic_in_a_task_ends").env(LINES_BEFORE_PANIC, lines);
            copy.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
        };
        let read = start("0").wait_with_output().unwrap();
        assert_eq!(read.status.code(), Some(FAILED.into()));
        assert!(String::from_utf8_lossy(&read.stderr).contains("a broken invariant"));
        assert_eq!(start("10000").wait().unwrap().code(), Some(FAILED.into()));
    }
}

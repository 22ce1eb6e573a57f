//! Hooks: the shell commands that are given as `--check`, `--ready`, `--exec` and `--on-lost`.

use std::{
    ffi::{OsStr, OsString},
    io,
    os::{fd::AsFd, unix::process::CommandExt},
    process::{Command, ExitStatus, Stdio},
    time::Duration,
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::{
    log::say,
    os::{Child, Signal},
};

/// Builds a command that runs `line` with `sh -c`, in a process group of its own and with no
/// standard input.
pub fn shell(line: &OsStr) -> Command {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(line).process_group(0).stdin(Stdio::null());
    command
}

/// Returns `stream` for a hook to inherit, or `/dev/null` if the stream cannot be written at this
/// moment. A hook's first `echo` would hang on a stream that is full or stopped, and would kill the
/// hook if the stream's reader has gone.
pub fn usable_output(stream: impl AsFd) -> Stdio {
    let mut polled = [PollFd::new(stream.as_fd(), PollFlags::POLLOUT)];
    let is_answered = poll(&mut polled, PollTimeout::ZERO).is_ok();
    // macOS cannot poll a device, and answers POLLNVAL.
    let is_usable = polled[0]
        .revents()
        .is_some_and(|events| events == PollFlags::POLLOUT || events == PollFlags::POLLNVAL);
    if is_answered && !is_usable { Stdio::null() } else { Stdio::inherit() }
}

/// A [`shell`] command that can be run many times.
pub struct Hook {
    line: OsString,
    environment: Vec<(OsString, OsString)>,
    lifetime: Lifetime,
}

/// What becomes of a running hook when this process is killed.
enum Lifetime {
    DiesWithProcess,
    OutlivesProcess,
}

/// A running hook. Dropping this before the hook has ended kills the hook's process group.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.signal_group(Signal::SIGKILL);
    }
}

impl Hook {
    /// How long a probe may take before it counts as failed.
    const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

    /// Makes a hook that is killed together with this process. If the hook were left running it
    /// would have no time limit, and could act after the lock has passed on or after a newer run.
    pub fn new(line: &OsStr, environment: &[(&str, String)]) -> Self {
        let environment = environment.iter().map(|(name, value)| (name.into(), value.into()));
        Self {
            line: line.into(),
            environment: environment.collect(),
            lifetime: Lifetime::DiesWithProcess,
        }
    }

    /// Makes a hook that runs to its end even if this process is killed, as `--on-lost` must.
    pub fn outliving_process(line: &OsStr, environment: &[(OsString, OsString)]) -> Self {
        Self {
            line: line.into(),
            environment: environment.into(),
            lifetime: Lifetime::OutlivesProcess,
        }
    }

    /// Runs the hook, and returns whether it succeeded. A failure is reported to the user under the
    /// name of the hook's `option`.
    pub async fn run(&self, option: &str) -> bool {
        match self.status(usable_output(io::stdout())).await {
            Ok(status) if status.success() => return true,
            Ok(status) => say(format_args!("{option} failed ({status})")),
            Err(error) => say(format_args!("cannot run {option}: {error}")),
        }
        false
    }

    /// Runs the hook with its standard output discarded, and returns whether it succeeded in time.
    pub async fn probe(&self) -> bool {
        let status = tokio::time::timeout(Self::PROBE_TIMEOUT, self.status(Stdio::null())).await;
        matches!(status, Ok(Ok(status)) if status.success())
    }

    async fn status(&self, stdout: Stdio) -> io::Result<ExitStatus> {
        let mut command = shell(&self.line);
        command.envs(self.environment.iter().cloned());
        command.stdout(stdout).stderr(usable_output(io::stderr()));
        let mut running = Running(match self.lifetime {
            Lifetime::OutlivesProcess => Child::spawn(&mut command)?,
            Lifetime::DiesWithProcess => Child::spawn_dependent(command)?,
        });
        Ok(running.0.wait().await)
    }
}

//! Shell commands that options name, such as `--check`.

use std::{
    ffi::{OsStr, OsString},
    io,
    os::{fd::AsFd, unix::process::CommandExt},
    process::{Command, ExitStatus, Stdio},
    time::Duration,
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::{
    os::{Child, Signal},
    output::say,
};

/// Runs `line` with `sh -c`, in a process group of its own and with no standard input.
pub fn shell(line: &OsStr) -> Command {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(line).process_group(0).stdin(Stdio::null());
    command
}

/// What a hook that starts now gets in place of one of this process's output streams. Its first
/// `echo` would hang on a stream that is full or stopped, and kill it on one whose reader has gone.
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
    /// Whether a run goes on when this process is killed.
    outlives_process: bool,
}

/// Kills a hook that is given up on, with whatever it has started.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.signal_group(Signal::SIGKILL);
    }
}

impl Hook {
    /// How long a probe may take before it counts as failed.
    const PROBE_PATIENCE: Duration = Duration::from_secs(10);

    /// A hook that is killed with this process. Left running, it would have no time limit, and could
    /// act after the lock has passed or after a newer run.
    pub fn new(line: &OsStr, environment: &[(&str, String)]) -> Self {
        let environment = environment.iter().map(|(name, value)| (name.into(), value.into()));
        Self { line: line.into(), environment: environment.collect(), outlives_process: false }
    }

    /// A hook that finishes even if this process is killed, as `--on-lost` must.
    pub fn lasting(line: &OsStr, environment: &[(OsString, OsString)]) -> Self {
        Self { line: line.into(), environment: environment.into(), outlives_process: true }
    }

    /// Runs it, and reports a failure under the name of its `option`.
    pub async fn run(&self, option: &str) -> bool {
        match self.status(usable_output(io::stdout())).await {
            Ok(status) if status.success() => return true,
            Ok(status) => say(format_args!("{option} failed ({status})")),
            Err(error) => say(format_args!("cannot run {option}: {error}")),
        }
        false
    }

    /// Whether it succeeds in time. Its standard output is dropped.
    pub async fn probe(&self) -> bool {
        let status = tokio::time::timeout(Self::PROBE_PATIENCE, self.status(Stdio::null())).await;
        matches!(status, Ok(Ok(status)) if status.success())
    }

    async fn status(&self, stdout: Stdio) -> io::Result<ExitStatus> {
        let mut command = shell(&self.line);
        command.envs(self.environment.iter().cloned());
        command.stdout(stdout).stderr(usable_output(io::stderr()));
        let mut running = Running(match self.outlives_process {
            true => Child::spawn(&mut command)?,
            false => Child::spawn_dependent(command)?,
        });
        Ok(running.0.wait().await)
    }
}

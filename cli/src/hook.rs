//! Shell commands that options name, such as `--check`.

use std::{
    ffi::OsStr,
    io,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use tokio::process::Command;

use crate::{os::kill_group, output::say};

/// A line for `sh -c`. It has no standard input.
pub struct Hook(Command);

/// Kills a hook that is given up on, with whatever it has started.
struct Running(Option<u32>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.into_iter().for_each(kill_group);
    }
}

impl Hook {
    /// How long a probe may take before it counts as failed.
    const PROBE_PATIENCE: Duration = Duration::from_secs(10);

    pub fn new(line: &OsStr, environment: &[(&str, String)]) -> Self {
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(line).envs(environment.iter().cloned()).process_group(0);
        command.stdin(Stdio::null());
        Self(command)
    }

    /// Runs it, and reports a failure under the name of its `option`.
    pub async fn run(&mut self, option: &str) -> bool {
        match self.status().await {
            Ok(status) if status.success() => return true,
            Ok(status) => say(format_args!("{option} failed ({status})")),
            Err(error) => say(format_args!("cannot run {option}: {error}")),
        }
        false
    }

    /// Whether it succeeds in time. Its standard output is dropped.
    pub async fn probe(&mut self) -> bool {
        self.0.stdout(Stdio::null());
        let status = tokio::time::timeout(Self::PROBE_PATIENCE, self.status()).await;
        matches!(status, Ok(Ok(status)) if status.success())
    }

    async fn status(&mut self) -> io::Result<ExitStatus> {
        let mut child = self.0.spawn()?;
        let mut running = Running(child.id());
        let status = child.wait().await;
        running.0 = None;
        status
    }
}

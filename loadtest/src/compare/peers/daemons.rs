//! Starts, watches and kills the server processes of a peer.

use std::{
    fs::File,
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use tokio::{
    process::Child,
    time::{sleep, timeout},
};

use crate::cell::exec_command;

const START_TIMEOUT: Duration = Duration::from_secs(90);
/// How long a server has to answer one question about whether it serves.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// The pause between two such questions.
const POLL: Duration = Duration::from_millis(100);

pub struct Daemons(Vec<Daemon>);

struct Daemon {
    /// The program and its arguments.
    command: Vec<String>,
    log: PathBuf,
    /// This is `None` while the server is known not to be running.
    child: Option<Child>,
}

impl Daemons {
    /// Takes one command for each server, and starts none of them.
    pub fn new(commands: Vec<Vec<String>>, logs: &Path) -> Self {
        let log = |number| logs.join(format!("server-{number}.log"));
        let daemon = |(number, command)| Daemon { command, log: log(number), child: None };
        Self(commands.into_iter().enumerate().map(daemon).collect())
    }

    /// Starts the servers that are not running, and waits until `serves` holds for each server's
    /// index.
    pub async fn ensure_running(&mut self, serves: impl AsyncFn(usize) -> bool) -> Result<()> {
        for daemon in self.0.iter_mut().filter(|daemon| daemon.child.is_none()) {
            let log = File::options().create(true).append(true).open(&daemon.log)?;
            let mut command = exec_command()?;
            // Both peers read settings from the environment, and such a setting could open another
            // port.
            command.args(&daemon.command).env_clear();
            command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
            daemon.child = Some(command.spawn()?);
        }
        let started = Instant::now();
        for number in 0..self.0.len() {
            while !timeout(ANSWER_TIMEOUT, serves(number)).await.unwrap_or(false) {
                if self.crashes()? > 0 || started.elapsed() > START_TIMEOUT {
                    bail!("its servers did not start: see {}", self.0[number].log.display());
                }
                sleep(POLL).await;
            }
        }
        Ok(())
    }

    pub fn pids(&self) -> Vec<u32> {
        self.0.iter().filter_map(|daemon| daemon.child.as_ref()?.id()).collect()
    }

    /// Returns how many servers have ended by themselves since the last call of this method.
    pub fn crashes(&mut self) -> Result<usize> {
        let mut crashes = 0;
        for daemon in &mut self.0 {
            if let Some(child) = &mut daemon.child
                && child.try_wait()?.is_some()
            {
                daemon.child = None;
                crashes += 1;
            }
        }
        Ok(crashes)
    }

    pub async fn kill(&mut self, number: usize) -> Result<()> {
        if let Some(mut child) = self.0[number].child.take() {
            child.kill().await?;
        }
        Ok(())
    }

    pub async fn stop(mut self) -> Result<()> {
        for number in 0..self.0.len() {
            self.kill(number).await?;
        }
        Ok(())
    }
}

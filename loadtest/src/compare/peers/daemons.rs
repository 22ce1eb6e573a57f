//! The server processes of a peer.

use std::{
    fs::File,
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use tokio::process::Child;

use crate::child;

const START_PATIENCE: Duration = Duration::from_secs(90);

pub struct Daemons(Vec<Daemon>);

struct Daemon {
    command: Vec<String>,
    log: PathBuf,
    child: Option<Child>,
}

impl Daemons {
    /// None is running yet.
    pub fn new(commands: Vec<Vec<String>>, logs: &Path) -> Self {
        let log = |number| logs.join(format!("server-{number}.log"));
        let daemon = |(number, command)| Daemon { command, log: log(number), child: None };
        Self(commands.into_iter().enumerate().map(daemon).collect())
    }

    /// Starts those that are not running, and waits until `serves` holds for each.
    pub async fn revive(&mut self, serves: impl AsyncFn(usize) -> bool) -> Result<()> {
        for daemon in self.0.iter_mut().filter(|daemon| daemon.child.is_none()) {
            let log = File::options().create(true).append(true).open(&daemon.log)?;
            let mut command = child::command()?;
            // Both read settings from the environment, which could open other ports.
            command.arg("exec").arg("--").args(&daemon.command).env_clear();
            command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
            daemon.child = Some(command.spawn()?);
        }
        let started = Instant::now();
        for number in 0..self.0.len() {
            while !tokio::time::timeout(Duration::from_secs(2), serves(number))
                .await
                .unwrap_or(false)
            {
                if self.crashes()? > 0 || started.elapsed() > START_PATIENCE {
                    bail!("its servers did not start: see {}", self.0[number].log.display());
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
        Ok(())
    }

    pub fn pids(&self) -> Vec<u32> {
        self.0.iter().filter_map(|daemon| daemon.child.as_ref()?.id()).collect()
    }

    pub fn crashes(&mut self) -> Result<usize> {
        let mut crashes = 0;
        for daemon in &mut self.0 {
            if daemon.child.as_mut().map(Child::try_wait).transpose()?.flatten().is_some() {
                (daemon.child, crashes) = (None, crashes + 1);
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

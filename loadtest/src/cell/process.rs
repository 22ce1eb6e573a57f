//! One child process, as the coordinator sees it.

use std::{
    fs::{File, OpenOptions},
    io::{Read, Seek, SeekFrom},
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use rimlock_power_cut::Disk;
use rustix::process::{Pid, Signal};
use serde::Serialize;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin},
    sync::watch,
    time::timeout,
};

use super::program;
use crate::{
    check::{Promise, Violation},
    child::{self, Job, Message, Order, Setup, Stage},
    measure::{Role, Source, Tally},
};

pub struct Process {
    pub name: String,
    pub setup: Setup,
    /// The `rimlock` binary that it runs on from its next start, in place of our own code.
    pub program: Option<PathBuf>,
    pub crashes: Vec<Violation>,
    log: PathBuf,
    tally: Arc<Mutex<Tally>>,
    /// 0 while it is not running.
    pid: Arc<AtomicU32>,
    running: Option<Running>,
    /// The record of what a server has not synced, in a run with power cuts.
    disk: Option<Disk>,
}

struct Running {
    child: Child,
    input: ChildStdin,
    stage: watch::Receiver<Stage>,
    /// What it has been sent that may end it.
    doom: Option<Signal>,
    /// What it has been told to add to each sync.
    sync_delay: Duration,
}

impl Process {
    pub fn new(name: String, setup: Setup, logs: &Path, tally: Arc<Mutex<Tally>>) -> Self {
        let log = logs.join(format!("{name}.log"));
        Self {
            name,
            setup,
            program: None,
            crashes: Vec::new(),
            log,
            tally,
            pid: Arc::default(),
            running: None,
            disk: None,
        }
    }

    pub fn role(&self) -> Role {
        match self.setup.job {
            Job::Server { .. } => Role::Server,
            Job::Proxy { .. } => Role::Proxy,
            Job::Generator(_) => Role::Generator,
        }
    }

    /// Records what a server does not sync, from its next start on.
    pub fn record_disk(&mut self) -> Result<()> {
        if let Job::Server { data, .. } = &self.setup.job {
            let disk = Disk::new(data, &data.with_extension("unsynced"));
            self.disk = Some(disk.context("cannot prepare for power cuts")?);
        }
        Ok(())
    }

    pub fn disk(&self) -> Result<&Disk> {
        self.disk.as_ref().with_context(|| format!("{} has no recorded disk", self.name))
    }

    pub fn pid(&self) -> u32 {
        self.pid.load(Ordering::Relaxed)
    }

    pub fn source(&self) -> Source {
        let metrics = self.setup.job.serving().map(|serving| serving.http.into());
        let data = match &self.setup.job {
            Job::Server { data, .. } => Some(data.clone()),
            _ => None,
        };
        Source {
            name: self.name.clone(),
            role: self.role(),
            pid: Some(self.pid.clone()),
            metrics,
            data,
        }
    }

    /// Starts it, unless it is running. Returns whether it did.
    pub async fn start(&mut self) -> Result<bool> {
        self.reap()?;
        if self.running.is_some() {
            return Ok(false);
        }
        let mut command = match &self.program {
            Some(program) => program::command(program, &self.setup.job)?,
            None => {
                let mut command = child::command()?;
                command.args(["child", &self.name]);
                command
            }
        };
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .envs(self.disk.iter().flat_map(Disk::environment))
            .stderr(OpenOptions::new().create(true).append(true).open(&self.log)?)
            .spawn()
            .with_context(|| format!("cannot start {}", self.name))?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
        let ((reached, stage), tally) = (watch::channel(Stage::Starting), self.tally.clone());
        let is_ours = self.program.is_none();
        tokio::spawn(async move {
            let mut lines = BufReader::new(output).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                match serde_json::from_str(&line) {
                    Ok(Message::Reached(stage)) => {
                        reached.send_modify(|now| *now = stage.max(*now))
                    }
                    Ok(Message::Tick(tick)) => tally.lock().add(tick),
                    // A kill has torn the line.
                    Err(_) if is_ours => {}
                    // A `rimlock` binary prints its address once it listens.
                    Err(_) => _ = reached.send_replace(Stage::Ready),
                }
            }
        });
        self.pid.store(child.id().unwrap_or(0), Ordering::Relaxed);
        self.running =
            Some(Running { child, input, stage, doom: None, sync_delay: Duration::ZERO });
        self.send(self.setup.clone()).await;
        if let Job::Generator(plan) = &mut self.setup.job {
            plan.life += 1;
        }
        Ok(true)
    }

    pub async fn order(&mut self, order: Order) {
        self.send(order).await;
    }

    /// Makes each sync of a running server take `delay` longer.
    pub async fn slow_disk(&mut self, delay: Duration) {
        if let Some(running) = &mut self.running
            && running.sync_delay != delay
        {
            running.sync_delay = delay;
            self.order(Order::SlowDisk(delay)).await;
        }
    }

    /// A process that does not take it has died, which `reap` finds.
    async fn send(&mut self, value: impl Serialize) {
        if let (Some(running), Ok(line)) = (&mut self.running, serde_json::to_string(&value)) {
            let _ = running.input.write_all(format!("{line}\n").as_bytes()).await;
        }
    }

    pub async fn reach(&mut self, stage: Stage, patience: Duration) -> Result<()> {
        let running = self.running.as_mut().with_context(|| format!("{} is down", self.name))?;
        let problem = match timeout(patience, running.stage.wait_for(|&now| now >= stage)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(_)) => "ended".to_owned(),
            Err(_) => {
                format!("was not {} within {patience:?}", format!("{stage:?}").to_lowercase())
            }
        };
        bail!("{} {problem}. {} ends:\n{}", self.name, self.log.display(), self.tail().join("\n"))
    }

    pub fn signal(&mut self, signal: Signal) {
        let Some(running) = &mut self.running else { return };
        if signal == Signal::KILL || signal == Signal::TERM {
            running.doom = Some(signal);
        }
        // The id cannot have passed to another process, since the child has not been waited for.
        if let Some(pid) = running.child.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = rustix::process::kill_process(pid, signal);
        }
    }

    /// Gives it `grace` to end, and then kills it.
    pub async fn end(&mut self, grace: Duration) -> Result<()> {
        if let Some(running) = &mut self.running
            && timeout(grace, running.child.wait()).await.is_err()
        {
            // It may be dying of an earlier signal, which stays its excuse.
            running.doom.get_or_insert(Signal::KILL);
            running.child.kill().await?;
        }
        self.reap()
    }

    /// Notices that it has ended, and records a crash if it was not told to.
    pub fn reap(&mut self) -> Result<()> {
        let Some(running) = &mut self.running else { return Ok(()) };
        let Some(status) = running.child.try_wait()? else { return Ok(()) };
        let doom = running.doom;
        self.running = None;
        self.pid.store(0, Ordering::Relaxed);
        if self.role() == Role::Generator && status.code() == Some(crate::FAILED.into()) {
            bail!("{} gave up: {}", self.name, self.tail().pop().unwrap_or_default());
        }
        if !doom.is_some_and(|doom| is_explained(status, doom)) {
            let evidence = self.tail().into_iter().chain([status.to_string()]).collect();
            let subject = self.name.clone();
            self.crashes.push(Violation { promise: Promise::NoCrash, subject, evidence });
        }
        Ok(())
    }

    fn tail(&self) -> Vec<String> {
        let mut bytes = Vec::new();
        if let Ok(mut log) = File::open(&self.log) {
            // A shorter file is read from its start.
            let _ = log.seek(SeekFrom::End(-4096));
            let _ = log.read_to_end(&mut bytes);
        }
        let text = String::from_utf8_lossy(&bytes);
        let lines: Vec<_> = text.lines().map(str::to_owned).collect();
        lines[lines.len().saturating_sub(8)..].to_vec()
    }
}

fn is_explained(status: ExitStatus, doom: Signal) -> bool {
    status.success() || [doom, Signal::KILL].iter().any(|s| status.signal() == Some(s.as_raw()))
}

//! One child process, as the coordinator sees it, through any number of restarts.
//!
//! A process that ends without having been sent SIGTERM or SIGKILL has crashed, which is a
//! violation.

use std::{
    fs::{File, OpenOptions},
    io::{Read, Seek, SeekFrom},
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use rimlock_power_cut::Disk;
use rustix::process::{Pid, Signal};
use serde::Serialize;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout},
    sync::watch,
    time::timeout,
};

use super::{
    command::{child_command, rimlock_command},
    throttle::Throttle,
};
use crate::{
    check::{Promise, Violation},
    exit,
    measure::{Location, Role, SharedPid, Source, Tally},
    protocol::{Job, Message, Order, ServerJob, Setup, Stage},
};

/// An error or a crash is shown with this many of the last lines of the process's log.
const TAIL_LINES: usize = 8;
/// Those lines are taken from this many of the log's last bytes.
const TAIL_BYTES: i64 = 4096;

pub struct Process {
    pub name: String,
    pub setup: Setup,
    /// The `rimlock` binary that the process runs on from its next start. Without one, the process
    /// runs on the load tester's own code.
    pub program: Option<PathBuf>,
    /// The crashes that [`Self::reap`] has found.
    pub crashes: Vec<Violation>,
    log: PathBuf,
    tally: Arc<Mutex<Tally>>,
    pid: SharedPid,
    running: Option<Running>,
    /// The record of what a server has not synced, in a run with power cuts.
    disk: Option<Disk>,
}

struct Running {
    /// This comes first, so that no signal is sent once `child` has been dropped.
    throttle: Option<Throttle>,
    child: Child,
    input: ChildStdin,
    /// The latest stage that the child has reported. The sender is dropped when its output ends.
    stage: watch::Receiver<Stage>,
    /// The SIGTERM or SIGKILL that the child has been sent, after which its end is no crash.
    fatal_signal: Option<Signal>,
    /// The time that the child has been told to add to each sync.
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
            pid: SharedPid::default(),
            running: None,
            disk: None,
        }
    }

    pub fn role(&self) -> Role {
        self.setup.job.role()
    }

    /// Makes a server record what it has not synced, from its next start on, so that its power can
    /// be cut. For any other process, this does nothing.
    pub fn record_disk(&mut self) -> Result<()> {
        if let Job::Server(ServerJob { data, .. }) = &self.setup.job {
            let disk = Disk::new(data, &data.with_extension("unsynced"));
            self.disk = Some(disk.context("cannot prepare for power cuts")?);
        }
        Ok(())
    }

    pub fn disk(&self) -> &Disk {
        self.disk.as_ref().expect("in a run with power cuts, every server's disk is recorded")
    }

    /// Returns `None` while the process is not running.
    pub fn pid(&self) -> Option<u32> {
        self.pid.get()
    }

    /// Describes the process for the sampler.
    pub fn source(&self) -> Source {
        let metrics = self.setup.job.serving().map(|serving| serving.http.into());
        let data = match &self.setup.job {
            Job::Server(ServerJob { data, .. }) => Some(data.clone()),
            _ => None,
        };
        Source {
            name: self.name.clone(),
            role: self.role(),
            location: Location::Local { pid: self.pid.clone(), data },
            metrics,
        }
    }

    /// Starts the process, unless it is running. Returns whether it was started.
    pub async fn start(&mut self) -> Result<bool> {
        self.reap()?;
        if self.running.is_some() {
            return Ok(false);
        }
        let mut command = match &self.program {
            Some(program) => rimlock_command(program, &self.setup.job)?,
            None => child_command(&self.name)?,
        };
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .envs(self.disk.iter().flat_map(Disk::environment))
            .stderr(OpenOptions::new().create(true).append(true).open(&self.log)?)
            .spawn()
            .with_context(|| format!("cannot start {}", self.name))?;
        let input = child.stdin.take().expect("standard input is piped");
        let output = child.stdout.take().expect("standard output is piped");
        let (reached, stage) = watch::channel(Stage::Starting);
        if self.program.is_some() {
            tokio::spawn(read_rimlock_output(output, reached));
        } else {
            tokio::spawn(read_messages(output, reached, self.tally.clone()));
        }
        self.pid.set(child.id());
        self.running = Some(Running {
            throttle: None,
            child,
            input,
            stage,
            fatal_signal: None,
            sync_delay: Duration::ZERO,
        });
        self.send(self.setup.clone()).await;
        if let Job::Generator(job) = &mut self.setup.job {
            job.incarnation += 1;
        }
        Ok(true)
    }

    pub async fn order(&mut self, order: Order) {
        self.send(order).await;
    }

    /// Makes each sync of a running server take `delay` longer than it would without any fault.
    pub async fn slow_disk(&mut self, delay: Duration) {
        if let Some(running) = &mut self.running
            && running.sync_delay != delay
        {
            running.sync_delay = delay;
            self.order(Order::SlowDisk(delay)).await;
        }
    }

    /// Sends one line. A failure to write is ignored, since it means that the process has died, and
    /// [`Self::reap`] will find that.
    async fn send(&mut self, value: impl Serialize) {
        let Some(running) = &mut self.running else { return };
        let Ok(line) = serde_json::to_string(&value) else { return };
        let _ = running.input.write_all(format!("{line}\n").as_bytes()).await;
    }

    /// Waits until the process has reached `stage` or a later one.
    pub async fn wait_for(&mut self, stage: Stage, limit: Duration) -> Result<()> {
        let running = self.running.as_mut().with_context(|| format!("{} is down", self.name))?;
        let problem = match timeout(limit, running.stage.wait_for(|&now| now >= stage)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(_)) => "ended".to_owned(),
            Err(_) => {
                format!("was not {} within {limit:?}", format!("{stage:?}").to_lowercase())
            }
        };
        let tail = self.log_tail().join("\n");
        bail!("{} {problem}. {} ends:\n{tail}", self.name, self.log.display())
    }

    pub fn signal(&mut self, signal: Signal) {
        let Some(running) = &mut self.running else { return };
        if signal == Signal::KILL || signal == Signal::TERM {
            running.fatal_signal = Some(signal);
        }
        // The id cannot have passed to another process, since the child has not been waited for.
        if let Some(pid) = running.child.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = rustix::process::kill_process(pid, signal);
        }
    }

    /// Lets the process run for only this share of the time, or with `None` for all of it.
    pub fn throttle(&mut self, share: Option<f64>) -> Result<()> {
        let Some(running) = &mut self.running else { return Ok(()) };
        running.throttle = None;
        let pid = running.child.id().and_then(|id| Pid::from_raw(id as i32));
        if let (Some(pid), Some(share)) = (pid, share) {
            running.throttle = Some(Throttle::start(pid, share)?);
        }
        Ok(())
    }

    /// Waits up to `grace` for the process to end, and then kills it.
    pub async fn end(&mut self, grace: Duration) -> Result<()> {
        self.throttle(None)?;
        if let Some(running) = &mut self.running
            && timeout(grace, running.child.wait()).await.is_err()
        {
            // The process may yet die of an earlier SIGTERM, so that signal must stay on record.
            running.fatal_signal.get_or_insert(Signal::KILL);
            running.child.kill().await?;
        }
        self.reap()
    }

    /// Notices whether the process has ended, and records a crash if it was not told to end. Fails
    /// if a generator has given up, since the run then cannot go on.
    pub fn reap(&mut self) -> Result<()> {
        let Some(running) = &mut self.running else { return Ok(()) };
        let Some(status) = running.child.try_wait()? else { return Ok(()) };
        let fatal_signal = running.fatal_signal;
        self.running = None;
        self.pid.set(None);
        if self.role() == Role::Generator && status.code() == Some(exit::ABORTED.into()) {
            bail!("{} gave up: {}", self.name, self.log_tail().pop().unwrap_or_default());
        }
        if !fatal_signal.is_some_and(|signal| is_explained(status, signal)) {
            let evidence = self.log_tail().into_iter().chain([status.to_string()]).collect();
            let subject = self.name.clone();
            self.crashes.push(Violation { promise: Promise::NoCrash, subject, evidence });
        }
        Ok(())
    }

    fn log_tail(&self) -> Vec<String> {
        let mut bytes = Vec::new();
        if let Ok(mut log) = File::open(&self.log) {
            // The seek fails for a shorter file, which is then read from its start.
            let _ = log.seek(SeekFrom::End(-TAIL_BYTES));
            let _ = log.read_to_end(&mut bytes);
        }
        let text = String::from_utf8_lossy(&bytes);
        let lines: Vec<_> = text.lines().map(str::to_owned).collect();
        lines[lines.len().saturating_sub(TAIL_LINES)..].to_vec()
    }
}

/// Whether a process that was sent `sent` may end with `status`. SIGKILL follows a SIGTERM that the
/// process does not obey in time.
fn is_explained(status: ExitStatus, sent: Signal) -> bool {
    let died_of = |signal: Signal| status.signal() == Some(signal.as_raw());
    status.success() || died_of(sent) || died_of(Signal::KILL)
}

/// Follows the output of a child that runs on the load tester's own code.
async fn read_messages(
    output: ChildStdout,
    reached: watch::Sender<Stage>,
    tally: Arc<Mutex<Tally>>,
) {
    let mut lines = BufReader::new(output).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        match serde_json::from_str(&line) {
            Ok(Message::Reached(stage)) => reached.send_modify(|now| *now = stage.max(*now)),
            Ok(Message::Measured(origin, measured)) => tally.lock().add(&origin, *measured),
            // A child that is killed may leave its last line unfinished.
            Err(_) => {}
        }
    }
}

/// Follows the output of a `rimlock` binary, which prints its address once it listens.
async fn read_rimlock_output(output: ChildStdout, reached: watch::Sender<Stage>) {
    let mut lines = BufReader::new(output).lines();
    while let Ok(Some(_)) = lines.next_line().await {
        reached.send_replace(Stage::Ready);
    }
}

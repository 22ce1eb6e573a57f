//! The processes that the coordinator starts, and what it says to them: JSON, one value a line.

use std::{
    ffi::OsString, io::Write, net::SocketAddr, os::unix::process::CommandExt, path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result};
use rimlock_master::Master;
use rimlock_proto::Endpoint;
use rimlock_proxy::Proxy;
use serde::{Deserialize, Serialize};
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};
use tracing_subscriber::EnvFilter;

use crate::{generator, measure::Tick, tls::Identity};

/// The first line of standard input.
#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    pub job: Job,
    /// Relays to dial in place of other processes.
    pub detours: Vec<(SocketAddr, SocketAddr)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Job {
    Server {
        serving: Serving,
        data: PathBuf,
        skip_gate_wait: bool,
        checkpoint_entries: Option<u64>,
    },
    Proxy {
        serving: Serving,
        servers: Vec<String>,
    },
    Generator(Box<generator::Plan>),
}

impl Job {
    pub fn serving(&self) -> Option<&Serving> {
        match self {
            Self::Server { serving, .. } | Self::Proxy { serving, .. } => Some(serving),
            Self::Generator(_) => None,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Serving {
    pub identity: Identity,
    pub listen: SocketAddr,
    pub http: SocketAddr,
    pub lease: Option<Duration>,
    pub max_lease: Option<Duration>,
}

/// Each later line.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Order {
    StallDisk(bool),
    /// Makes each sync take this much longer.
    SlowDisk(Duration),
    /// Starts the load. Measuring starts at `zero_ns`.
    Go {
        zero_ns: u64,
    },
    Stop,
    /// Lets the watchers settle, and closes the sessions.
    Finish,
}

/// Each line of standard output.
#[derive(Serialize, Deserialize)]
pub enum Message {
    Reached(Stage),
    Tick(Tick),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    Starting,
    Ready,
    Stopped,
    Finished,
}

pub fn tell(message: &Message) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(message)?)?)
}

/// This program again, to be killed if its handle is dropped.
pub fn command() -> Result<Command> {
    // The file may have been rebuilt during a long campaign. This link still leads to us.
    let linux = cfg!(target_os = "linux");
    let program = if linux { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(program);
    // Ctrl-C is for the coordinator, which has tidying to do.
    command.arg0("rimlock-loadtest").process_group(0).kill_on_drop(true);
    Ok(command)
}

/// A paused process cannot see the end of its input, and must not outlive the coordinator.
fn die_with_parent() -> Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    Ok(())
}

/// Runs between the coordinator and another program, so that it too cannot outlive the coordinator.
pub fn become_program(program: OsString, arguments: Vec<OsString>) -> Result<()> {
    die_with_parent()?;
    let error = std::process::Command::new(&program).args(arguments).exec();
    Err(error).with_context(|| format!("cannot run {}", program.display()))
}

pub fn main() -> Result<()> {
    die_with_parent()?;
    // Tokio would swallow a task's panic, and the campaign is there to find it.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,rimlock=info".into());
    let log = tracing_subscriber::fmt().with_env_filter(filter);
    log.with_writer(std::io::stderr).with_ansi(false).init();

    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    let setup: Setup = serde_json::from_str(&line).context("only `run` can start this command")?;
    rimlock_transport::net::detours::set(setup.detours);
    let (sender, orders) = mpsc::channel(16);
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            if let Ok(order) = serde_json::from_str(&line) {
                let _ = sender.blocking_send(order);
            }
        }
        std::process::exit(0);
    });
    let runtime = match setup.job.serving() {
        Some(_) => rimlock_server::runtime()?,
        None => tokio::runtime::Runtime::new()?,
    };
    let result = runtime.block_on(work(setup.job, orders));
    // Dropping it would run the rest down task by task, which no real process does.
    std::mem::forget(runtime);
    result
}

async fn work(job: Job, mut orders: mpsc::Receiver<Order>) -> Result<()> {
    match job {
        Job::Server { serving, data, skip_gate_wait, checkpoint_entries } => {
            let mut terminate = signal(SignalKind::terminate())?;
            let mut config = rimlock_master::Config::new(data, serving.listen);
            config.http = Some(serving.http);
            config.lease = serving.lease.unwrap_or(config.lease);
            config.max_lease = serving.max_lease.unwrap_or(config.max_lease.max(config.lease));
            config.security = serving.identity.security()?;
            config.skip_gate_wait = skip_gate_wait;
            config.checkpoint_entries = checkpoint_entries.unwrap_or(config.checkpoint_entries);
            let master = Master::start(config).await?;
            tell(&Message::Reached(Stage::Ready))?;
            loop {
                tokio::select! {
                    Some(order) = orders.recv() => match order {
                        Order::StallDisk(stalled) => master.stall_disk(stalled),
                        Order::SlowDisk(delay) => master.slow_disk(delay),
                        Order::Go { .. } | Order::Stop | Order::Finish => {}
                    },
                    _ = terminate.recv() => break,
                }
            }
            master.stop().await;
        }
        Job::Proxy { serving, servers } => {
            let mut terminate = signal(SignalKind::terminate())?;
            let servers = Endpoint::parse_list(&servers.join(","))?;
            let mut config = rimlock_proxy::Config::new(servers, serving.listen);
            config.http = Some(serving.http);
            config.lease = serving.lease.unwrap_or(config.lease);
            config.max_lease = serving.max_lease.or(config.max_lease);
            config.security = serving.identity.security()?;
            let proxy = Proxy::start(config).await?;
            tell(&Message::Reached(Stage::Ready))?;
            terminate.recv().await;
            proxy.stop().await;
        }
        Job::Generator(plan) => generator::run(*plan, orders).await?,
    }
    Ok(())
}

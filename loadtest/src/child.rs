//! The entry points of the processes that the coordinator starts.
//!
//! The hidden command `child` runs a server, a proxy or a generator on the load tester's own code.
//! The hidden command `exec` turns into another program. Neither can outlive the coordinator.

use std::{
    ffi::{OsStr, OsString},
    os::unix::process::CommandExt,
};

use anyhow::{Context, Result, bail};
use rimlock_master::Master;
use rimlock_proto::Endpoint;
use rimlock_proxy::Proxy;
use rustix::process::{Resource, Rlimit, setrlimit};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};
use tracing_subscriber::EnvFilter;

use crate::{
    generator,
    protocol::{Job, Message, Order, ProxyJob, ServerJob, Setup, Stage},
};

/// Rust's own exit code for a panic of the main thread.
const PANIC_EXIT_CODE: i32 = 101;
const MAX_QUEUED_ORDERS: usize = 16;

/// Runs the job that the first line of standard input describes.
pub fn main() -> Result<()> {
    die_with_parent()?;
    exit_on_panic();
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,rimlock=info".into());
    let log = tracing_subscriber::fmt().with_env_filter(filter);
    log.with_writer(std::io::stderr).with_ansi(false).init();

    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    let setup: Setup = serde_json::from_str(&line).context("only `run` can start this command")?;
    rimlock_transport::net::redirects::set(setup.relays);
    if let Some(files) = setup.job.serving().and_then(|serving| serving.file_limit) {
        // The hard limit is lowered too, since a process may raise its soft limit by itself.
        setrlimit(Resource::Nofile, Rlimit { current: Some(files), maximum: Some(files) })
            .with_context(|| format!("cannot set the limit on open files to {files}"))?;
    }
    let orders = read_orders();
    let runtime = match setup.job {
        Job::Server(_) => rimlock_server::runtime(rimlock_server::Disk::Written)?,
        Job::Proxy(_) => rimlock_server::runtime(rimlock_server::Disk::Unused)?,
        Job::Generator(_) => tokio::runtime::Runtime::new()?,
    };
    let result = runtime.block_on(async {
        match setup.job {
            Job::Server(job) => run_server(job, orders).await,
            Job::Proxy(job) => run_proxy(job).await,
            Job::Generator(job) => generator::run(*job, orders).await,
        }
    });
    // Dropping the runtime would shut down the remaining tasks one by one, which no real process
    // does.
    std::mem::forget(runtime);
    result
}

/// Replaces this process with `program`, which will be killed when the coordinator ends. Returns
/// only if that fails.
pub fn exec(program: &OsStr, arguments: &[OsString]) -> anyhow::Error {
    if let Err(error) = die_with_parent() {
        return error;
    }
    let error = std::process::Command::new(program).args(arguments).exec();
    anyhow::Error::new(error).context(format!("cannot run {}", program.display()))
}

/// Asks the kernel to kill this process when the coordinator ends. A child also exits at the end of
/// its standard input, but a paused child cannot see that end.
fn die_with_parent() -> Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    Ok(())
}

/// Makes any panic end the process. Tokio would otherwise swallow the panic of a task, and finding
/// such panics is one purpose of a campaign.
fn exit_on_panic() {
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print_panic(panic);
        std::process::exit(PANIC_EXIT_CODE);
    }));
}

/// Starts a thread that passes on the coordinator's orders, and ends the process when standard
/// input ends.
fn read_orders() -> mpsc::Receiver<Order> {
    let (sender, orders) = mpsc::channel(MAX_QUEUED_ORDERS);
    std::thread::spawn(move || {
        for line in std::io::stdin().lines().map_while(Result::ok) {
            if let Ok(order) = serde_json::from_str(&line) {
                let _ = sender.blocking_send(order);
            }
        }
        std::process::exit(0);
    });
    orders
}

/// Serves until SIGTERM, or until the server fails for good.
async fn run_server(job: ServerJob, mut orders: mpsc::Receiver<Order>) -> Result<()> {
    let ServerJob { serving, data, skip_gate_wait, halve_transactions, checkpoint_entries } = job;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut config = rimlock_master::Config::new(data, serving.listen);
    config.http = Some(serving.http);
    config.lease = serving.lease.unwrap_or(config.lease);
    config.max_lease = serving.max_lease.unwrap_or(config.max_lease.max(config.lease));
    config.security = serving.identity.security()?;
    config.skip_gate_wait = skip_gate_wait;
    config.halve_transactions = halve_transactions;
    config.checkpoint_entries = checkpoint_entries.unwrap_or(config.checkpoint_entries);
    let master = Master::start(config).await?;
    Message::Reached(Stage::Ready).send()?;
    loop {
        tokio::select! {
            Some(order) = orders.recv() => match order {
                Order::StallDisk => master.stall_disk(true),
                Order::ResumeDisk => master.stall_disk(false),
                Order::SlowDisk(delay) => master.slow_disk(delay),
                Order::Go { .. } | Order::Rate(_) | Order::Stop | Order::Finish => {}
            },
            cause = master.failed() => bail!("{cause}"),
            _ = terminate.recv() => break,
        }
    }
    master.stop().await;
    Ok(())
}

/// Serves until SIGTERM.
async fn run_proxy(ProxyJob { serving, servers }: ProxyJob) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let servers = Endpoint::parse_list(&servers.join(","))?;
    let mut config = rimlock_proxy::Config::new(servers, serving.listen);
    config.http = Some(serving.http);
    config.lease = serving.lease.unwrap_or(config.lease);
    config.max_lease = serving.max_lease.or(config.max_lease);
    config.security = serving.identity.security()?;
    let proxy = Proxy::start(config).await?;
    Message::Reached(Stage::Ready).send()?;
    terminate.recv().await;
    proxy.stop().await;
    Ok(())
}

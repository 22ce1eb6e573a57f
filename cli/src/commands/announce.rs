//! `announce`: keeps an ephemeral file for as long as a service is up.
//!
//! The service does not depend on the cell. It starts even if the cell is out of reach, and no
//! outage stops it. Three loops run side by side: one forwards signals to the service, one runs
//! `--check`, and one keeps the file while the check passes.

use std::{convert::Infallible, ffi::OsString, os::unix::ffi::OsStrExt, time::Duration};

use clap::Args;
use rimlock_client::{
    Client, Error,
    recipes::{Registration, Registry},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    common::{Common, prepare_retry},
    exit::{CONDITION, Failure, Result},
    hook::Hook,
    log::say,
    os::{Job, JobEvent, JobExit, Signal, Signals, ends_a_process},
    output::print_line,
    values::{PathOrPrefix, check_size, duration},
    wrapper::command,
};

/// After this long a withdrawal is given up, and the file is deleted when its lease runs out.
const WITHDRAW_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the start of the service waits for a cell that is out of reach.
const START_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the start of the service waits to learn whether the path is taken.
const STAT_TIMEOUT: Duration = Duration::from_secs(2);
/// The pause before another try, after the cell has refused the file.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Args, Debug)]
pub struct Announce {
    /// The file to keep. Its parents are created if they are missing
    path: PathOrPrefix,
    /// The file's contents, such as an address
    value: OsString,
    /// Keep a file whose path is PATH and then a rising number, and print that path each time that
    /// the file is created
    #[arg(long)]
    sequential: bool,
    /// Keep the file only while this shell command succeeds within 10s
    #[arg(long, value_name = "CMD")]
    check: Option<OsString>,
    /// The pause between checks
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "1s")]
    interval: Duration,
    /// On TERM or INT, how long to wait between withdrawing and signalling the command
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "0s")]
    drain: Duration,
    /// The service and its arguments. Without one, the file is kept until TERM or INT
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
    #[command(flatten)]
    common: Common,
}

impl Announce {
    pub async fn run(self) -> Result {
        check_size(self.value.len())?;
        let mut signals = Signals::to_forward()?;
        let client = signals.interruptible(self.first_contact()).await??;
        let mut announcement = Announcement { client, registration: None };
        let result = self.serve(&mut announcement, &mut signals).await;
        let _ = signals.interruptible(announcement.close()).await;
        match result? {
            Some(exit) => Err(exit.propagate().into()),
            None => Ok(()),
        }
    }

    /// Connects, or returns `None` if the cell is not reached soon, so that the service can start
    /// without the cell. With `--timeout`, a cell that is not reached is an error.
    async fn first_contact(&self) -> Result<Option<Client>> {
        let connect = self.common.connect_when_up();
        match self.common.timeout {
            Some(_) => connect.await.map(Some),
            None => timeout(START_TIMEOUT, connect).await.ok().transpose(),
        }
    }

    /// Runs the service and keeps the file, until the service ends or a signal asks for the end.
    /// Returns how the service ended, or `None` if no command was given.
    async fn serve(
        &self,
        announcement: &mut Announcement,
        signals: &mut Signals,
    ) -> Result<Option<JobExit>> {
        if let Some(client) = announcement.client.as_ref().filter(|_| !self.sequential) {
            signals.interruptible(self.refuse_permanent(client)).await??;
        }
        let mut job = self.start_service()?;
        let (healthy, health) = watch::channel(self.check.is_none());
        let end = tokio::select! {
            end = forward_signals(&mut job, signals) => end,
            never = self.run_checks(healthy) => match never {},
            Err(failure) = self.keep_file(announcement, health) => return Err(failure),
        };
        match end {
            End::Exited(exit) => Ok(Some(exit)),
            End::Requested(signal) => {
                Ok(self.shut_down(announcement, &mut job, signals, signal).await)
            }
        }
    }

    fn start_service(&self) -> Result<Option<Job>> {
        if self.command.is_empty() {
            return Ok(None);
        }
        let mut job = Job::start_without_lock(command(&self.command))?;
        // Ctrl-C must reach this process and not the service, so that the drain comes first.
        job.keep_terminal();
        Ok(Some(job))
    }

    /// Withdraws the file, lets `--drain` pass, and only then sends `signal` to the service.
    async fn shut_down(
        &self,
        announcement: &mut Announcement,
        job: &mut Option<Job>,
        signals: &mut Signals,
        mut signal: Signal,
    ) -> Option<JobExit> {
        let drain = async {
            announcement.close().await;
            sleep(self.drain).await;
        };
        // A second signal cuts the drain short.
        tokio::select! {
            () = drain => {}
            end = forward_signals(job, signals) => if let End::Exited(exit) = end {
                return Some(exit);
            },
        }
        loop {
            job.as_mut()?.signal(signal);
            match forward_signals(job, signals).await {
                End::Exited(exit) => return Some(exit),
                End::Requested(next) => signal = next,
            }
        }
    }

    /// Fails if the path is a permanent node, so that this mistake is found before the service
    /// starts. If the cell does not answer, the service starts all the same.
    async fn refuse_permanent(&self, client: &Client) -> Result {
        match client.with_timeout(STAT_TIMEOUT).stat(self.path.path.as_str()).await {
            Ok(stat) if !stat.ephemeral => {
                Err(Failure::new(CONDITION, format!("{} exists, and is permanent", self.path.path)))
            }
            Ok(_) => {
                say(format_args!("waiting for the earlier owner of {} to go", self.path.path));
                Ok(())
            }
            Err(_) => Ok(()),
        }
    }

    /// Runs `--check` again and again, and sends each change of its result to `healthy`.
    async fn run_checks(&self, healthy: watch::Sender<bool>) -> Infallible {
        let Some(line) = &self.check else { return std::future::pending().await };
        let check = Hook::new(line, &[]);
        let path = &self.path.path;
        let mut passed = None;
        loop {
            let passes = check.probe().await;
            match (passed.replace(passes), passes) {
                (None | Some(false), true) => {
                    say(format_args!("the check passes: announcing {path}"))
                }
                (Some(true), false) => say(format_args!("the check fails: withdrawing {path}")),
                (None, false) => {
                    say(format_args!("waiting for the check to pass, to announce {path}"))
                }
                (Some(true), true) | (Some(false), false) => {}
            }
            healthy.send_if_modified(|healthy| std::mem::replace(healthy, passes) != passes);
            sleep(self.interval).await;
        }
    }

    /// Keeps the file while the service is healthy. If there is a service, a refusal by the cell is
    /// only reported and tried again, because returning would end the service.
    async fn keep_file(
        &self,
        announcement: &mut Announcement,
        mut health: watch::Receiver<bool>,
    ) -> Result<Infallible> {
        let client = match &mut announcement.client {
            Some(client) => client,
            absent => absent.insert(self.common.connect_when_up().await?),
        };
        let registration = &mut announcement.registration;
        let mut reported = None;
        loop {
            let _ = health.wait_for(|healthy| *healthy).await;
            let error = tokio::select! {
                error = self.register_until_failure(client, registration) => Some(error),
                _ = health.wait_for(|healthy| !healthy) => None,
            };
            withdraw(registration).await;
            let Some(error) = error else { continue };
            let Err(failure) = prepare_retry(client, error.clone()).await else { continue };
            if self.command.is_empty() {
                return Err(failure);
            }
            if reported.as_ref() != Some(&error) {
                say(format_args!("cannot announce {}: {error}", self.path.path));
                reported = Some(error);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Creates the file, and returns the error once the file cannot be created or kept.
    async fn register_until_failure(
        &self,
        client: &Client,
        registration: &mut Option<Registration>,
    ) -> Error {
        let value = self.value.as_bytes();
        let registered = if self.sequential {
            let (directory, prefix) =
                self.path.prefix.rsplit_once('/').expect("a path has a slash");
            Registry::new(client, &format!("{directory}/")).register_sequential(prefix, value).await
        } else {
            let (directory, name) = self.path.path.split();
            Registry::new(client, directory).register(name, value).await
        };
        match registered {
            Ok(registered) if self.sequential => print_paths(registration.insert(registered)).await,
            Ok(registered) => registration.insert(registered).failed().await,
            Err(error) => error,
        }
    }
}

/// Prints the file's path whenever it is new, and returns the error once the file cannot be kept.
async fn print_paths(registration: &mut Registration) -> Error {
    let mut path = registration.path();
    loop {
        // The service does not depend on anybody's reading the path.
        let _ = print_line(path).await;
        match registration.registered_again().await {
            Ok(next) => path = next,
            Err(error) => return error,
        }
    }
}

/// The session and the ephemeral file, which must be given up however the command ends.
struct Announcement {
    /// `None` until the cell has been reached, and again once the session has been closed.
    client: Option<Client>,
    registration: Option<Registration>,
}

impl Announcement {
    async fn close(&mut self) {
        withdraw(&mut self.registration).await;
        if let Some(client) = self.client.take() {
            client.close().await;
        }
    }
}

async fn withdraw(registration: &mut Option<Registration>) {
    if let Some(registration) = registration.take() {
        // If the withdrawal fails, the client library goes on trying. At the latest, the file is
        // deleted when the lease runs out.
        let _ = timeout(WITHDRAW_TIMEOUT, registration.withdraw()).await;
    }
}

/// Why [`forward_signals`] has returned.
enum End {
    Exited(JobExit),
    /// This signal asks for the end, and has not been forwarded.
    Requested(Signal),
}

/// Forwards signals to the service, until the service ends or a signal asks for the end.
async fn forward_signals(job: &mut Option<Job>, signals: &mut Signals) -> End {
    let Some(job) = job else {
        let Err(signal) = signals.interruptible(std::future::pending::<Infallible>()).await;
        return End::Requested(signal);
    };
    loop {
        tokio::select! {
            event = job.next() => match event {
                JobEvent::Ended(exit) => return End::Exited(exit),
                JobEvent::Stopped => job.resume(),
            },
            signal = signals.next() => {
                // HUP is forwarded like any other signal, because to a service it means "reload".
                if signal != Signal::SIGHUP && ends_a_process(signal) {
                    return End::Requested(signal);
                }
                job.signal(signal);
            }
        }
    }
}

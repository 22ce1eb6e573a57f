//! `announce`: an ephemeral file, kept for as long as a service is up.

use std::{convert::Infallible, ffi::OsString, os::unix::ffi::OsStrExt, time::Duration};

use clap::Args;
use rimlock_client::{
    Client, Error,
    recipes::{Registration, Registry},
};
use rimlock_partition_map::Path;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::check_size;
use crate::{
    common::{Common, duration, ride_out},
    exit::{CONDITION, Failure, Result},
    hook::Hook,
    os::{Ending, Job, JobEvent, Signal, Signals, ends_a_process},
    output::say,
    wrapper::command,
};

/// After this long the lease is left to remove the file.
const WITHDRAW_PATIENCE: Duration = Duration::from_secs(5);
/// How long the start of the service waits for a cell that is out of reach.
const START_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Args, Debug)]
pub struct Announce {
    /// The file to keep. Its parents are created if they are missing
    path: Path,
    /// Its contents, such as an address
    value: OsString,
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
        let client = signals.unless(self.first_contact()).await??;
        let mut entry = Entry { client, registration: None };
        let result = self.serve(&mut entry, &mut signals).await;
        let _ = signals.unless(entry.leave()).await;
        result?.map_or(Ok(()), |ending| Err(ending.pass_on().into()))
    }

    /// A service must not depend on the cell to start, unless `--timeout` asks for that.
    async fn first_contact(&self) -> Result<Option<Client>> {
        let connect = self.common.connect_patiently();
        match self.common.timeout {
            Some(_) => connect.await.map(Some),
            None => timeout(START_PATIENCE, connect).await.ok().transpose(),
        }
    }

    async fn serve(&self, entry: &mut Entry, signals: &mut Signals) -> Result<Option<Ending>> {
        if let Some(client) = &entry.client {
            signals.unless(self.refuse_permanent(client)).await??;
        }
        let start = || Job::start(command(&self.command), None);
        let mut job = (!self.command.is_empty()).then(start).transpose()?;
        // Ctrl-C must come here first, for the drain.
        job.iter_mut().for_each(Job::keep_terminal);
        let (healthy, health) = watch::channel(self.check.is_none());
        let end = tokio::select! {
            end = attend(&mut job, signals) => end,
            never = self.check(healthy) => match never {},
            Err(failure) = self.keep(entry, health) => return Err(failure),
        };
        let signal = match end {
            Ok(ending) => return Ok(Some(ending)),
            Err(signal) => signal,
        };
        let drain = async {
            entry.leave().await;
            sleep(self.drain).await;
        };
        // A second signal cuts the drain short.
        tokio::select! {
            () = drain => {}
            end = attend(&mut job, signals) => if let Ok(ending) = end {
                return Ok(Some(ending));
            },
        }
        let mut end = Err(signal);
        while let (Err(signal), Some(running)) = (end, &mut job) {
            running.signal(signal);
            end = attend(&mut job, signals).await;
        }
        Ok(end.ok())
    }

    /// A mistake in the path is better found before the service has started.
    async fn refuse_permanent(&self, client: &Client) -> Result {
        match client.with_timeout(Duration::from_secs(2)).stat(self.path.as_str()).await {
            Ok(stat) if !stat.ephemeral => {
                Err(Failure::new(CONDITION, format!("{} exists, and is permanent", self.path)))
            }
            Ok(_) => {
                say(format_args!("waiting for the earlier owner of {} to go", self.path));
                Ok(())
            }
            Err(_) => Ok(()),
        }
    }

    async fn check(&self, healthy: watch::Sender<bool>) -> Infallible {
        let Some(line) = &self.check else { return std::future::pending().await };
        let check = Hook::new(line, &[]);
        let path = &self.path;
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

    /// Keeps the file while the service is healthy. With a command to keep running, it never ends.
    async fn keep(
        &self,
        entry: &mut Entry,
        mut health: watch::Receiver<bool>,
    ) -> Result<Infallible> {
        let client = match &mut entry.client {
            Some(client) => client,
            absent => absent.insert(self.common.connect_patiently().await?),
        };
        let mut reported = None;
        loop {
            let _ = health.wait_for(|healthy| *healthy).await;
            let error = tokio::select! {
                error = self.hold(client, &mut entry.registration) => Some(error),
                _ = health.wait_for(|healthy| !healthy) => None,
            };
            withdraw(&mut entry.registration).await;
            let Some(error) = error else { continue };
            let Err(failure) = ride_out(client, error.clone()).await else { continue };
            if self.command.is_empty() {
                return Err(failure);
            }
            if reported.as_ref() != Some(&error) {
                say(format_args!("cannot announce {}: {error}", self.path));
                reported = Some(error);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn hold(&self, client: &Client, registration: &mut Option<Registration>) -> Error {
        let (directory, name) = self.path.split();
        match Registry::new(client, directory).register(name, self.value.as_bytes()).await {
            Ok(registered) => registration.insert(registered).failed().await,
            Err(error) => error,
        }
    }
}

struct Entry {
    /// None until the cell has been reached.
    client: Option<Client>,
    registration: Option<Registration>,
}

impl Entry {
    async fn leave(&mut self) {
        withdraw(&mut self.registration).await;
        if let Some(client) = self.client.take() {
            client.close().await;
        }
    }
}

async fn withdraw(registration: &mut Option<Registration>) {
    if let Some(registration) = registration.take() {
        // If it fails, the library goes on trying, and the lease stands behind that.
        let _ = timeout(WITHDRAW_PATIENCE, registration.withdraw()).await;
    }
}

/// Forwards signals until the command ends, or a signal asks for the end.
async fn attend(job: &mut Option<Job>, signals: &mut Signals) -> Result<Ending, Signal> {
    let Some(job) = job else { return signals.unless(std::future::pending()).await };
    loop {
        tokio::select! {
            event = job.next() => match event {
                JobEvent::Ended(ending) => return Ok(ending),
                JobEvent::Stopped => job.thaw(),
            },
            // To a service HUP means "reload".
            signal = signals.next() => match signal != Signal::SIGHUP && ends_a_process(signal) {
                true => return Err(signal),
                false => job.signal(signal),
            },
        }
    }
}

//! `lock` and `elect`, which run a command under a lock, and `check`, which checks a sequencer.

use std::{convert::Infallible, ffi::OsString, os::unix::ffi::OsStrExt, time::Duration};

use clap::Args;
use rimlock_client::{
    Client, Error, LockOptions, Mode, Sequencer,
    recipes::{Election, Leadership, Semaphore},
};
use rimlock_partition_map::Path;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::once::Key;
use crate::{
    common::{Common, EXPLAIN_WAIT_AFTER, prepare_retry},
    exit::{CONDITION, Exit, Failure, Result, UNAVAILABLE},
    hook::Hook,
    log::say,
    os::{Daemons, JobExit, Signals},
    output::{print_line, seconds},
    values::{check_size, duration},
    wrapper::{Supervision, Wrapper, environment, release_if_safe},
};

/// The pause between two tries of `--ready`, or of publishing the value.
const READY_INTERVAL: Duration = Duration::from_millis(250);
/// How often the user is reminded that `--ready` has not succeeded.
const READY_REMINDER: Duration = Duration::from_secs(30);

#[derive(Args, Debug)]
pub struct Lock {
    /// The node to lock. A missing one is created as a file, with its parents
    path: Path,
    /// Share the lock with others that also give --shared
    #[arg(long)]
    shared: bool,
    /// Let up to N commands run at once, in order of arrival. PATH is then a directory
    #[arg(long, value_name = "N", conflicts_with_all = ["shared", "once"])]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(Semaphore::MAX_SLOTS)))]
    slots: Option<u32>,
    /// Exit with 3 if the node is missing, or is deleted during the wait
    #[arg(long)]
    no_create: bool,
    /// Record KEY in the file when the command succeeds, and do nothing if KEY is there already
    #[arg(long, value_name = "KEY", conflicts_with = "shared")]
    once: Option<Key>,
    #[command(flatten)]
    wrapper: Wrapper,
    #[command(flatten)]
    common: Common,
}

impl Lock {
    pub async fn run(self) -> Result {
        run_wrapper(self.common.connect(), async |client, signals| self.hold(client, signals).await)
            .await
    }

    /// Runs the command under the lock. Returns `None` if `--once` finds the job done already.
    async fn hold(&self, client: &Client, signals: &mut Signals) -> Result<Option<JobExit>> {
        if signals.interruptible(self.is_done(client)).await?? {
            return Ok(None);
        }
        let mode = if self.shared { Mode::Shared } else { Mode::Exclusive };
        let take = async |options: LockOptions| {
            let path = self.path.as_str();
            let options = options.mode(mode).create(!self.no_create);
            match self.slots {
                Some(slots) => {
                    Semaphore::new(client, path, slots).lock_options(options).acquire().await
                }
                None => client.lock_with(path, options).await,
            }
        };
        let acquire = self.wrapper.acquire(client, &self.path, Instant::now(), take);
        let lock = signals.interruptible(acquire).await??;
        let work = async {
            // An earlier holder may have done the job while this process waited for the lock.
            if signals.interruptible(self.is_done(client)).await?? {
                return Ok(None);
            }
            let how = Supervision::of_only_command(Daemons::Survive);
            let exit =
                self.wrapper.supervisor.supervise(&lock, how, signals, async { Ok(()) }).await?;
            if let Some(key) = &self.once
                && exit.succeeded()
            {
                key.record(&lock, signals).await?;
            }
            Ok(Some(exit))
        };
        let result = work.await;
        release_if_safe(lock.status(), signals, lock.release()).await;
        result
    }

    async fn is_done(&self, client: &Client) -> Result<bool> {
        match &self.once {
            Some(key) => key.is_recorded(client, &self.path).await,
            None => Ok(false),
        }
    }
}

#[derive(Args, Debug)]
pub struct Elect {
    /// The file that the candidates lock
    path: Path,
    /// What `leader` prints while this candidate leads, such as its address
    value: OsString,
    /// Publish VALUE only once this shell command succeeds. It is tried until it does
    #[arg(long, value_name = "CMD")]
    ready: Option<OsString>,
    /// Kill the command and resign if --ready has not succeeded after this long. 0s sets no limit
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "5m", requires = "ready")]
    ready_timeout: Duration,
    #[command(flatten)]
    wrapper: Wrapper,
    #[command(flatten)]
    common: Common,
}

impl Elect {
    pub async fn run(self) -> Result {
        check_size(self.value.len())?;
        let began = Instant::now();
        let lead = async |client: &mut Client, signals: &mut Signals| {
            let leadership = signals.interruptible(self.win(client, began)).await??;
            self.lead(leadership, signals).await.map(Some)
        };
        run_wrapper(self.connect(began), lead).await
    }

    /// Connects to the cell. A candidate may boot before its cell, so it waits for the cell for as
    /// long as it would wait for the lock.
    async fn connect(&self, began: Instant) -> Result<Client> {
        let Some(wait_limit) = self.wrapper.wait_limit() else {
            return self.common.connect_when_up().await;
        };
        // If the TLS files are still unusable after the wait, `connect` reports that.
        let _ = timeout(wait_limit, self.common.tls.await_files()).await;
        match self.common.connect().await {
            Err(failure)
                if failure.exit == Exit::Code(UNAVAILABLE) && began.elapsed() < wait_limit =>
            {
                let left = wait_limit.saturating_sub(began.elapsed());
                timeout(left, self.common.connect_when_up()).await.unwrap_or(Err(failure))
            }
            connected => connected,
        }
    }

    /// Waits to win the election. Unless an option sets a limit, the candidate stays in the
    /// election through any outage, with a new session if need be.
    async fn win(&self, client: &mut Client, began: Instant) -> Result<Leadership> {
        let has_limit = self.wrapper.wait_limit().is_some() || self.common.timeout.is_some();
        loop {
            let election = Election::new(client, self.path.as_str());
            let take = async |options| election.clone().lock_options(options).win().await;
            if has_limit {
                return self.wrapper.acquire(client, &self.path, began, take).await;
            }
            match self.wrapper.acquire_without_limit(client, &self.path, take).await {
                Ok(leadership) => return Ok(leadership),
                Err(error) => prepare_retry(client, error).await?,
            }
        }
    }

    /// Publishes the value, runs the command, and then resigns.
    async fn lead(&self, leadership: Leadership, signals: &mut Signals) -> Result<JobExit> {
        let work = async {
            if self.ready.is_none() {
                signals.interruptible(leadership.publish(self.value.as_bytes())).await??;
            }
            let publish = self.publish_when_ready(&leadership);
            let how = Supervision::of_only_command(Daemons::End);
            self.wrapper.supervisor.supervise(leadership.lock(), how, signals, publish).await
        };
        let result = work.await;
        release_if_safe(leadership.lock().status(), signals, leadership.resign()).await;
        result
    }

    /// Publishes the value once `--ready` has succeeded. It does nothing without that option.
    async fn publish_when_ready(&self, leadership: &Leadership) -> Result {
        let Some(line) = &self.ready else { return Ok(()) };
        let ready = Hook::new(line, &environment(leadership.lock()));
        loop {
            self.await_ready(&ready).await?;
            match leadership.publish(self.value.as_bytes()).await {
                Err(Error::Unavailable(_) | Error::OutcomeUnknown(_)) => {}
                // A lost lock is not reported here, because `Supervisor::supervise` reports it.
                Ok(()) | Err(Error::Expired(_) | Error::StaleSequencer(_)) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
            sleep(READY_INTERVAL).await;
        }
    }

    /// Runs `--ready` until it succeeds. This fails after `--ready-timeout`, because a winner that
    /// never gets ready must not keep the other candidates out for ever.
    async fn await_ready(&self, ready: &Hook) -> Result {
        let succeeds = async {
            while !ready.probe().await {
                sleep(READY_INTERVAL).await;
            }
        };
        let times_out = async {
            let Some(limit) = self.ready_limit() else { return std::future::pending().await };
            sleep(limit).await;
            seconds(limit)
        };
        tokio::select! {
            () = succeeds => Ok(()),
            never = self.remind_of_ready() => match never {},
            limit = times_out => {
                let path = &self.path;
                let why = format!("--ready did not succeed within {limit}: resigned from {path}");
                Err(Failure::other(why))
            }
        }
    }

    /// The limit of `--ready-timeout`, where `0s` means that there is none.
    fn ready_limit(&self) -> Option<Duration> {
        Some(self.ready_timeout).filter(|limit| !limit.is_zero())
    }

    async fn remind_of_ready(&self) -> Infallible {
        let began = Instant::now();
        sleep(EXPLAIN_WAIT_AFTER).await;
        loop {
            let time_left = self.ready_limit().and_then(|limit| limit.checked_sub(began.elapsed()));
            let limit = match time_left {
                Some(left) => format!(", and resigning in {}", seconds(left)),
                None => String::new(),
            };
            say(format_args!(
                "waiting for --ready to succeed: holding {} with nothing published{limit}",
                self.path
            ));
            sleep(READY_REMINDER).await;
        }
    }
}

/// Runs `work` in a session, and closes the session. If `work` ran a command, this process then
/// ends in the way that the command did.
async fn run_wrapper(
    connect: impl Future<Output = Result<Client>>,
    work: impl AsyncFnOnce(&mut Client, &mut Signals) -> Result<Option<JobExit>>,
) -> Result {
    let mut signals = Signals::to_forward()?;
    let mut client = signals.interruptible(connect).await??;
    let result = work(&mut client, &mut signals).await;
    let _ = signals.interruptible(client.close()).await;
    match result? {
        Some(exit) => Err(exit.propagate().into()),
        None => Ok(()),
    }
}

#[derive(Args, Debug)]
pub struct Check {
    /// The sequencer, as `lock` and `elect` put it in RIMLOCK_SEQUENCER
    sequencer: Sequencer,
    #[command(flatten)]
    common: Common,
}

impl Check {
    pub async fn run(self) -> Result {
        let Self { sequencer, common } = &self;
        let check = async |client: &Client| {
            let valid = client.check_sequencer(sequencer).await?;
            let printed = if common.json {
                print_line(json!({"sequencer": sequencer.to_string(), "valid": valid})).await
            } else {
                Ok(())
            };
            // A stale sequencer decides the exit code, even if the reader of the output has gone.
            if !valid {
                return Err(Failure::new(CONDITION, format!("the sequencer {sequencer} is stale")));
            }
            printed
        };
        common.run(check).await
    }
}

//! `lock`, `elect` and `check`.

use std::{convert::Infallible, ffi::OsString, os::unix::ffi::OsStrExt, time::Duration};

use clap::Args;
use rimlock_client::{
    Client, Error, LockOptions, Mode, Sequencer, Status,
    recipes::{Election, Leadership},
};
use rimlock_partition_map::Path;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::{check_size, once::Key};
use crate::{
    common::{Common, duration, ride_out},
    exit::{CONDITION, Exit, Failure, Result, UNAVAILABLE},
    hook::Hook,
    os::{Ending, Signals},
    output::{print_line, say, seconds},
    wrapper::{Daemons, NOTICEABLE, Wrapper, environment, let_go},
};

const READY_INTERVAL: Duration = Duration::from_millis(250);
/// How often a `--ready` that has not succeeded is mentioned.
const READY_REMINDER: Duration = Duration::from_secs(30);

#[derive(Args, Debug)]
pub struct Lock {
    /// The node to lock. A missing one is created as a file, with its parents
    path: Path,
    /// Share the lock with others that ask for it so
    #[arg(long)]
    shared: bool,
    /// Record KEY in the file when the command succeeds, and do nothing if it is there already
    #[arg(long, value_name = "KEY", conflicts_with = "shared")]
    once: Option<Key>,
    #[command(flatten)]
    wrapper: Wrapper,
    #[command(flatten)]
    common: Common,
}

impl Lock {
    pub async fn run(self) -> Result {
        wrap(self.common.connect(), async |client, signals| self.hold(client, signals).await).await
    }

    async fn hold(&self, client: &Client, signals: &mut Signals) -> Result<Option<Ending>> {
        if signals.unless(self.is_done(client)).await?? {
            return Ok(None);
        }
        let mode = if self.shared { Mode::Shared } else { Mode::Exclusive };
        let take = async |options: LockOptions| {
            client.lock_with(self.path.as_str(), options.mode(mode)).await
        };
        let acquire = self.wrapper.acquire(client, &self.path, Instant::now(), take);
        let lock = signals.unless(acquire).await??;
        let work = async {
            if signals.unless(self.is_done(client)).await?? {
                return Ok(None);
            }
            let ending =
                self.wrapper.supervise(&lock, Daemons::Survive, signals, async { Ok(()) }).await?;
            if let Some(key) = self.once.as_ref().filter(|_| ending.success()) {
                key.record(&lock, signals).await?;
            }
            Ok(Some(ending))
        };
        let result = work.await;
        let_go(lock.status() == Status::Safe, signals, lock.release()).await;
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
            let leadership = signals.unless(self.win(client, began)).await??;
            self.lead(leadership, signals).await.map(Some)
        };
        wrap(self.connect(began), lead).await
    }

    /// A candidate may boot before its cell, so it waits for the cell as it would for the lock.
    async fn connect(&self, began: Instant) -> Result<Client> {
        let Some(patience) = self.wrapper.patience() else {
            return self.common.connect_patiently().await;
        };
        // Whatever is still wrong with the files afterwards, connecting says.
        let _ = timeout(patience, self.common.tls.await_files()).await;
        match self.common.connect().await {
            Err(failure)
                if failure.exit == Exit::Code(UNAVAILABLE) && began.elapsed() < patience =>
            {
                let left = patience.saturating_sub(began.elapsed());
                timeout(left, self.common.connect_patiently()).await.unwrap_or(Err(failure))
            }
            connected => connected,
        }
    }

    /// Unless an option sets a limit, a candidate stays in the election through any outage.
    async fn win(&self, client: &mut Client, began: Instant) -> Result<Leadership> {
        let has_limit = self.wrapper.patience().is_some() || self.common.timeout.is_some();
        loop {
            let election = Election::new(client, self.path.as_str());
            let take = async |options| election.clone().lock_options(options).win().await;
            if has_limit {
                return self.wrapper.acquire(client, &self.path, began, take).await;
            }
            match self.wrapper.queue(client, &self.path, take).await {
                Ok(leadership) => return Ok(leadership),
                Err(error) => ride_out(client, error).await?,
            }
        }
    }

    async fn lead(&self, leadership: Leadership, signals: &mut Signals) -> Result<Ending> {
        let work = async {
            if self.ready.is_none() {
                signals.unless(leadership.publish(self.value.as_bytes())).await??;
            }
            let publish = self.publish_when_ready(&leadership);
            self.wrapper.supervise(leadership.lock(), Daemons::End, signals, publish).await
        };
        let result = work.await;
        let_go(leadership.lock().status() == Status::Safe, signals, leadership.resign()).await;
        result
    }

    async fn publish_when_ready(&self, leadership: &Leadership) -> Result {
        let Some(line) = &self.ready else { return Ok(()) };
        let ready = Hook::new(line, &environment(leadership.lock()));
        loop {
            self.await_ready(&ready).await?;
            match leadership.publish(self.value.as_bytes()).await {
                Err(Error::Unavailable(_) | Error::OutcomeUnknown(_)) => {}
                // The wrapper reports a lost lock itself.
                Ok(()) | Err(Error::Expired(_) | Error::StaleSequencer(_)) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
            sleep(READY_INTERVAL).await;
        }
    }

    /// A winner that never gets ready must not keep the other candidates out for ever.
    async fn await_ready(&self, ready: &Hook) -> Result {
        let succeeds = async {
            while !ready.probe().await {
                sleep(READY_INTERVAL).await;
            }
        };
        tokio::select! {
            () = succeeds => Ok(()),
            never = self.remind_of_ready() => match never {},
            () = sleep(self.ready_timeout), if !self.ready_timeout.is_zero() => {
                let limit = seconds(self.ready_timeout);
                let why = format!("--ready did not succeed within {limit}: resigned from {}", self.path);
                Err(Failure::other(why))
            }
        }
    }

    async fn remind_of_ready(&self) -> Infallible {
        let began = Instant::now();
        sleep(NOTICEABLE).await;
        loop {
            let limit = match self.ready_timeout.checked_sub(began.elapsed()) {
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

/// Runs `work` in a session, and ends as the command that it ran did.
async fn wrap(
    connect: impl Future<Output = Result<Client>>,
    work: impl AsyncFnOnce(&mut Client, &mut Signals) -> Result<Option<Ending>>,
) -> Result {
    let mut signals = Signals::to_forward()?;
    let mut client = signals.unless(connect).await??;
    let result = work(&mut client, &mut signals).await;
    let _ = signals.unless(client.close()).await;
    result?.map_or(Ok(()), |ending| Err(ending.pass_on().into()))
}

#[derive(Args, Debug)]
pub struct Check {
    /// As in RIMLOCK_SEQUENCER
    sequencer: Sequencer,
    #[command(flatten)]
    common: Common,
}

impl Check {
    pub async fn run(self) -> Result {
        let Self { sequencer, common } = &self;
        let check = async |client: &Client| {
            let valid = client.check_sequencer(sequencer).await?;
            let printed = match common.json {
                true => {
                    print_line(json!({"sequencer": sequencer.to_string(), "valid": valid})).await
                }
                false => Ok(()),
            };
            if !valid {
                return Err(Failure::new(CONDITION, format!("the sequencer {sequencer} is stale")));
            }
            printed
        };
        common.run(check).await
    }
}

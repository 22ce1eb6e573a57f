//! `lock`, `elect` and `check`.

use std::{ffi::OsString, os::unix::ffi::OsStrExt, time::Duration};

use clap::Args;
use rimlock_client::{
    Client, Error, LockOptions, Mode, Sequencer, Status,
    recipes::{Election, Leadership},
};
use rimlock_partition_map::Path;
use serde_json::json;

use super::{check_size, once::Key};
use crate::{
    common::Common,
    exit::{CONDITION, Failure, Result},
    hook::Hook,
    os::{Ending, Signals},
    output::print_line,
    wrapper::{Wrapper, environment, let_go},
};

const READY_INTERVAL: Duration = Duration::from_millis(250);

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
        wrap(&self.common, async |client, signals| self.hold(client, signals).await).await
    }

    async fn hold(&self, client: &Client, signals: &mut Signals) -> Result<Option<Ending>> {
        if signals.unless(self.is_done(client)).await?? {
            return Ok(None);
        }
        let mode = if self.shared { Mode::Shared } else { Mode::Exclusive };
        let take = async |options: LockOptions| {
            client.lock_with(self.path.as_str(), options.mode(mode)).await
        };
        let lock = signals.unless(self.wrapper.acquire(client, &self.path, take)).await??;
        let work = async {
            if signals.unless(self.is_done(client)).await?? {
                return Ok(None);
            }
            let ending = self.wrapper.supervise(&lock, signals, async { Ok(()) }).await?;
            if let Some(key) = self.once.as_ref().filter(|_| ending.success()) {
                signals.unless(key.record(&lock)).await??;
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
    #[command(flatten)]
    wrapper: Wrapper,
    #[command(flatten)]
    common: Common,
}

impl Elect {
    pub async fn run(self) -> Result {
        check_size(self.value.len())?;
        wrap(&self.common, async |client, signals| self.lead(client, signals).await.map(Some)).await
    }

    async fn lead(&self, client: &Client, signals: &mut Signals) -> Result<Ending> {
        let take = async |options| {
            Election::new(client, self.path.as_str()).lock_options(options).win().await
        };
        let leadership = signals.unless(self.wrapper.acquire(client, &self.path, take)).await??;
        let work = async {
            if self.ready.is_none() {
                signals.unless(leadership.publish(self.value.as_bytes())).await??;
            }
            let publish = self.publish_when_ready(&leadership);
            self.wrapper.supervise(leadership.lock(), signals, publish).await
        };
        let result = work.await;
        let_go(leadership.lock().status() == Status::Safe, signals, leadership.resign()).await;
        result
    }

    async fn publish_when_ready(&self, leadership: &Leadership) -> Result {
        let Some(line) = &self.ready else { return Ok(()) };
        let mut ready = Hook::new(line, &environment(leadership.lock()));
        loop {
            if ready.probe().await {
                match leadership.publish(self.value.as_bytes()).await {
                    Err(Error::Unavailable(_) | Error::OutcomeUnknown(_)) => {}
                    // The wrapper reports a lost lock itself.
                    Ok(()) | Err(Error::Expired(_) | Error::StaleSequencer(_)) => return Ok(()),
                    Err(error) => return Err(error.into()),
                }
            }
            tokio::time::sleep(READY_INTERVAL).await;
        }
    }
}

/// Runs `work` in a session, and ends as the command that it ran did.
pub async fn wrap(
    common: &Common,
    work: impl AsyncFnOnce(&Client, &mut Signals) -> Result<Option<Ending>>,
) -> Result {
    let mut signals = Signals::to_forward()?;
    let client = signals.unless(common.connect()).await??;
    let result = work(&client, &mut signals).await;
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

//! Getting and releasing a wrapper's lock, within the limits of `--try` and `--wait`.
//!
//! `lock` and `elect` take their locks through different calls of the client library, so the
//! caller passes that call in as `take`.

use std::{pin::pin, time::Duration};

use rimlock_client::{Client, Error, LockOptions, Status, admin};
use rimlock_partition_map::Path;
use tokio::time::{Instant, sleep, timeout};

use super::Wrapper;
use crate::{
    common::{EXPLAIN_WAIT_AFTER, explain_wait},
    exit::{Exit, Failure, Result, UNAVAILABLE},
    log::say,
    os::Signals,
};

/// However short `--wait` is, the cell has this long to say whether the lock is busy.
const MIN_ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the cell has to say who holds a lock, which is asked only for a message.
const HOLDER_TIMEOUT: Duration = Duration::from_secs(1);
/// After this long a release is given up, and the lock is freed when its lease runs out.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

impl Wrapper {
    /// How long the options allow for getting the lock, or `None` if they set no limit.
    pub fn wait_limit(&self) -> Option<Duration> {
        if self.try_only { Some(Duration::ZERO) } else { self.wait }
    }

    /// Gets the lock through `take`, however long the lock is busy. A long wait is explained to the
    /// user.
    pub async fn acquire_without_limit<T>(
        &self,
        client: &Client,
        path: &Path,
        take: impl AsyncFn(LockOptions) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut taking = pin!(take(self.lock_options()));
        tokio::select! {
            taken = &mut taking => return taken,
            () = explain_busy_lock(client, path) => {}
        }
        taking.await
    }

    /// Gets the lock through `take`, and waits for as long as the options say. `--wait` counts from
    /// `began`.
    pub async fn acquire<T>(
        &self,
        client: &Client,
        path: &Path,
        began: Instant,
        take: impl AsyncFn(LockOptions) -> Result<T, Error>,
    ) -> Result<T> {
        let try_once = || take(self.lock_options().wait(false));
        let wait_in_line = || self.acquire_without_limit(client, path, &take);
        let taken = match self.wait {
            _ if self.try_only => try_once().await,
            None => wait_in_line().await,
            // A first try that does not wait tells a busy lock from a cell that does not answer.
            // The two have different exit codes.
            Some(wait) => {
                let time_left = || wait.saturating_sub(began.elapsed());
                match timeout(time_left().max(MIN_ANSWER_TIMEOUT), try_once()).await {
                    Ok(Err(busy @ Error::Busy(_))) => {
                        timeout(time_left(), wait_in_line()).await.unwrap_or(Err(busy))
                    }
                    Ok(taken) => taken,
                    Err(_) => {
                        let waited = wait.max(MIN_ANSWER_TIMEOUT);
                        let why = format!("no answer about {path} within {waited:?}");
                        return Err(Failure::new(UNAVAILABLE, why));
                    }
                }
            }
        };
        taken.map_err(|error| match error {
            // A user who asks for 0 expects busy locks, and cron would mail any message to them.
            Error::Busy(_) if self.busy_exit_code == 0 => Exit::Code(0).into(),
            Error::Busy(why) => Failure::new(self.busy_exit_code, why),
            error => error.into(),
        })
    }

    fn lock_options(&self) -> LockOptions {
        LockOptions::new().lock_delay(self.lock_delay)
    }
}

/// Waits for `release`, so that the lock is free by the time that this process has ended. A lock
/// whose `status` is not safe is left to its lease, because it is lost or its cell is out of reach.
pub async fn release_if_safe(
    status: Status,
    signals: &mut Signals,
    release: impl Future<Output = Result<(), Error>>,
) {
    if status == Status::Safe
        && let Ok(Err(_timed_out)) = signals.interruptible(timeout(RELEASE_TIMEOUT, release)).await
    {
        say("the cell does not answer: the lock goes when its lease does");
    }
}

/// Lets a short wait pass in silence, and then tells the user who has the lock on `path`.
async fn explain_busy_lock(client: &Client, path: &Path) {
    sleep(EXPLAIN_WAIT_AFTER).await;
    let waiting = format!("waiting for the lock on {path}");
    match describe_holders(client, path).await {
        Some(holders) => explain_wait(&format!("{waiting}, which {holders}")),
        None => explain_wait(&waiting),
    }
}

/// Says what keeps the lock on `path` busy, in words that follow "which". Returns `None` if the
/// cell does not tell, as when the caller is not an admin.
async fn describe_holders(client: &Client, path: &Path) -> Option<String> {
    let client = client.with_timeout(HOLDER_TIMEOUT);
    let found = admin::locks(&client, path.as_str()).await.ok()?;
    let lock = found.locks.iter().find(|lock| lock.path == path.as_str())?;
    Some(match &lock.holders[..] {
        [] => "is in lock-delay".into(),
        [holder] => format!("pid {} on {} holds", holder.pid, holder.host),
        holders => format!("{} sessions hold", holders.len()),
    })
}

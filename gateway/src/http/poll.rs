//! Answers requests for a resource, and makes long polls wait until the resource has changed.
//!
//! A long poll subscribes to the resource's path, and reads the resource again after each event. It
//! ends when a read gives a version that the caller does not have, or when its wait has run out.

use std::{sync::Arc, time::Duration};

use axum::{http::StatusCode, response::Response};
use rimlock_client::{ChangeSignal, Client, Error, Result};
use rimlock_partition_map::Path;
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::{
    conditional::{Condition, Version},
    refusal::Refusal,
    request::CELL_TIMEOUT,
};
use crate::{
    cell::{CellAccess, is_outage},
    meters::Meters,
};

/// The pause before a long poll tries again during an outage.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Subscribes to the changes of the resource at a path.
pub(super) type Subscribe = fn(&Client, &str) -> Result<ChangeSignal>;

/// Reads resources from the cell for the API, and limits the number of long polls.
pub(super) struct Poller {
    pub cell: Arc<CellAccess>,
    meters: Arc<Meters>,
    max_long_polls: usize,
    /// Each long poll holds one permit.
    permits: Semaphore,
}

/// Counts one long poll in the gauge until it is dropped, which also happens if the caller hangs
/// up.
struct CountedPoll<'a>(&'a Meters);

impl<'a> CountedPoll<'a> {
    fn new(meters: &'a Meters) -> Self {
        meters.long_polls.increment(1);
        Self(meters)
    }
}

impl Drop for CountedPoll<'_> {
    fn drop(&mut self) {
        self.0.long_polls.decrement(1);
    }
}

impl Poller {
    pub fn new(cell: Arc<CellAccess>, max_long_polls: usize, meters: Arc<Meters>) -> Self {
        Self { cell, meters, max_long_polls, permits: Semaphore::new(max_long_polls) }
    }

    /// Responds with the version that `read` gives. A long poll first waits until that version is
    /// new to the caller, or until its wait has run out.
    pub async fn answer<F: Future<Output = Result<Version>>>(
        &self,
        path: &Path,
        condition: Condition,
        subscribe: Subscribe,
        read: impl Fn(Client, Path) -> F,
    ) -> Result<Response, Refusal> {
        if let Some(wait) = condition.wait {
            let _permit = self.permits.try_acquire().map_err(|_| {
                let why = format!("{} requests are already waiting", self.max_long_polls);
                Refusal::new(StatusCode::TOO_MANY_REQUESTS, why)
            })?;
            let _counted = CountedPoll::new(&self.meters);
            let changed = self.wait_for_change(path, &condition, subscribe, &read);
            if let Ok(version) = timeout(wait, changed).await {
                return Ok(condition.respond(version?));
            }
        }
        // A wait may have run out because of an outage, so only a read that succeeds can show that
        // nothing has changed.
        let client = self.cell.client()?.with_timeout(CELL_TIMEOUT);
        Ok(condition.respond(read(client, path.clone()).await?))
    }

    /// Waits for a version that the caller does not have, through outages and expired sessions.
    async fn wait_for_change<F: Future<Output = Result<Version>>>(
        &self,
        path: &Path,
        condition: &Condition,
        subscribe: Subscribe,
        read: &impl Fn(Client, Path) -> F,
    ) -> Result<Version> {
        loop {
            match self.watch_for_change(path, condition, subscribe, read).await {
                // A closed client means that the gateway is stopping, so the poll must end.
                Err(error) if is_outage(&error) && error != Error::Closed => {
                    sleep(RETRY_PAUSE).await
                }
                result => return result,
            }
        }
    }

    /// Waits for a version that the caller does not have, and fails if the current client does.
    async fn watch_for_change<F: Future<Output = Result<Version>>>(
        &self,
        path: &Path,
        condition: &Condition,
        subscribe: Subscribe,
        read: &impl Fn(Client, Path) -> F,
    ) -> Result<Version> {
        let client = self.cell.client()?;
        let mut signal = None;
        loop {
            let version = read(client.clone(), path.clone()).await?;
            if !condition.matches(&version) {
                return Ok(version);
            }
            // A new signal is raised once it is in force, so no change since the read is missed.
            let signal = match &mut signal {
                Some(signal) => signal,
                None => signal.insert(subscribe(&client, path.as_str())?),
            };
            signal.raised().await?;
        }
    }
}

//! What several recipes need: background tasks, and a way to carry on after an outage.

use std::time::Duration;

use tokio::task::JoinHandle;

use crate::{Client, Error, Result};

/// Calls have their own back-off, so this pause only keeps a call that fails at once from spinning.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// If an outage has caused `error`, gets `client` ready to try again. Returns any other error.
pub(crate) async fn recover(client: &mut Client, error: Error) -> Result<()> {
    match error {
        Error::Expired(_) => *client = client.reconnect(),
        Error::Unavailable(_) | Error::OutcomeUnknown(_) => {}
        error => return Err(error),
    }
    client.router().env().clock.sleep(RETRY_PAUSE).await;
    Ok(())
}

/// Turns [`Error::NotFound`] into `None`.
pub(super) fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound(_)) => Ok(None),
        result => result.map(Some),
    }
}

/// A task that is stopped when this is dropped.
#[derive(Debug)]
pub(super) struct Task<T = ()>(pub JoinHandle<T>);

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

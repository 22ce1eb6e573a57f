//! The common jobs, each in a line or two. All of them ride out a short outage.
//!
//! | To | Use |
//! |---|---|
//! | Hold a lock | [`Client::lock`](crate::Client::lock) |
//! | Take a lock often, at no cost while nobody else wants it | [`CachedLock`] |
//! | Elect a primary, and find it | [`Election`] |
//! | Register a service, and list its members | [`Registry`] |
//! | Follow a setting | [`config`] |
//! | Refuse a deposed primary | [`Fence`] |
//!
//! [`Live`] values and [`Registration`]s also outlast their session, by starting one of their own.
//! Locks never do: their loss is reported.

mod cached_lock;
mod election;
mod fence;
mod live;
mod registry;

use std::time::Duration;

pub use cached_lock::{CachedLock, CachedLockGuard};
pub use election::{Election, Leader, Leadership};
pub use fence::Fence;
pub use live::{Live, config};
pub use registry::{Member, Registration, Registry};

use crate::{Client, Error, Result};

/// Calls have their own back-off. This only keeps one that fails at once from spinning.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Gets `client` ready to try again after an outage. Any other error is returned.
async fn ride_out(client: &mut Client, error: Error) -> Result<()> {
    match error {
        Error::Expired(_) => *client = client.reconnect(),
        Error::Unavailable(_) | Error::OutcomeUnknown(_) => {}
        error => return Err(error),
    }
    tokio::time::sleep(RETRY_PAUSE).await;
    Ok(())
}

fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound(_)) => Ok(None),
        result => result.map(Some),
    }
}

/// A task that is stopped when this is dropped.
#[derive(Debug)]
struct Task<T = ()>(tokio::task::JoinHandle<T>);

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

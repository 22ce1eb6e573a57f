//! Keeps the gateway connected to its cell.
//!
//! The gateway holds no lock and no ephemeral node, so it loses nothing but its cache when a
//! session expires. A background task replaces the expired client, and each query or request asks
//! for the current one.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_client::{Builder, Client, Error, Result, Status};
use rimlock_partition_map::Path;

use crate::{listing::Listings, meters::Meters};

/// The pause between two probes of the session, and between two attempts to connect.
const PROBE_PERIOD: Duration = Duration::from_millis(250);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// The gateway's access to its cell, which outlives any one session.
pub(crate) struct CellAccess {
    /// The client's settings. The status page also uses them to ask the servers directly.
    pub settings: Builder,
    /// The directory that the gateway serves.
    pub root: Path,
    pub listings: Listings,
    /// The current client or, until the first connection succeeds, the reason why there is none.
    client: Mutex<Result<Client>>,
}

impl CellAccess {
    pub fn new(settings: Builder, root: Path) -> Self {
        let unreached = Error::Unavailable("the gateway has not reached its cell yet".into());
        Self { settings, root, listings: Listings::new(), client: Mutex::new(Err(unreached)) }
    }

    /// Returns the current client. This fails only until the gateway has first reached the cell.
    pub fn client(&self) -> Result<Client> {
        self.client.lock().clone()
    }

    /// Connects, and then for ever reports whether the cell answers and replaces expired clients.
    pub async fn stay_connected(self: Arc<Self>, meters: Arc<Meters>) {
        let mut client = self.connect().await;
        let mut was_in_touch = true;
        loop {
            *self.client.lock() = Ok(client.clone());
            // The probe is normally a cache hit, or renews the cache. It also keeps the session from
            // ending as idle.
            let probe = client.with_timeout(PROBE_TIMEOUT).exists(self.root.as_str()).await;
            let status = client.status();
            let in_touch = status == Status::Safe && !probe.is_err_and(|error| is_outage(&error));
            meters.in_touch.set(u8::from(in_touch));
            if was_in_touch && !in_touch {
                tracing::warn!("out of touch with some or all of the cell");
            } else if in_touch && !was_in_touch {
                tracing::info!("in touch with the cell again");
            }
            was_in_touch = in_touch;
            if status == Status::Lost {
                client = client.reconnect();
                *self.client.lock() = Ok(client.clone());
            }
            tokio::time::sleep(PROBE_PERIOD).await;
        }
    }

    /// Tries to connect until that succeeds. A failure is logged only when its cause has changed.
    async fn connect(&self) -> Client {
        loop {
            let why = match self.settings.clone().connect().await {
                Ok(client) => return client,
                Err(error) => format!("the gateway has not reached its cell yet: {error}"),
            };
            let error = Error::Unavailable(why);
            let previous = std::mem::replace(&mut *self.client.lock(), Err(error.clone())).err();
            if previous.as_ref() != Some(&error) {
                tracing::warn!("{error}");
            }
            tokio::time::sleep(PROBE_PERIOD).await;
        }
    }
}

/// Returns whether a read failed because the cell gave no answer, and not because it refused.
pub(crate) fn is_outage(error: &Error) -> bool {
    matches!(
        error,
        Error::Unavailable(_) | Error::OutcomeUnknown(_) | Error::Expired(_) | Error::Closed
    )
}

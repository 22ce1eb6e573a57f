//! The gateway's client, which outlives any session.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_client::{Builder, Client, Entry, Error, ListOptions, Result, Status};
use rimlock_partition_map::Path;

use crate::meters::Meters;

const PROBE_EVERY: Duration = Duration::from_millis(250);
const PROBE_PATIENCE: Duration = Duration::from_secs(2);
/// A directory is read whole, so there is a limit on its names and contents together.
const MAX_DIRECTORY_BYTES: usize = 16 << 20;

pub(crate) struct Cell {
    pub settings: rimlock_client::Builder,
    pub root: Path,
    client: Mutex<Result<Client>>,
}

impl Cell {
    pub fn new(settings: rimlock_client::Builder, root: Path) -> Self {
        let early = Error::Unavailable("the gateway has not reached its cell yet".into());
        Self { settings, root, client: Mutex::new(Err(early)) }
    }

    /// The present client. The gateway holds nothing, so an expired one is simply replaced.
    pub fn client(&self) -> Result<Client> {
        self.client.lock().clone()
    }

    pub async fn stay_connected(self: Arc<Self>, builder: Builder, meters: Arc<Meters>) {
        let mut client = self.connect(builder).await;
        let mut was_in_touch = true;
        loop {
            *self.client.lock() = Ok(client.clone());
            // A cache hit, which also keeps the session from ending as idle.
            let probe = client.with_timeout(PROBE_PATIENCE).exists(self.root.as_str()).await;
            let status = client.status();
            let in_touch = status == Status::Safe && !probe.is_err_and(|error| is_outage(&error));
            meters.in_touch.set(u8::from(in_touch));
            match (std::mem::replace(&mut was_in_touch, in_touch), in_touch) {
                (true, false) => tracing::warn!("out of touch with some or all of the cell"),
                (false, true) => tracing::info!("in touch with the cell again"),
                _ => {}
            }
            if status == Status::Lost {
                client = client.reconnect();
                *self.client.lock() = Ok(client.clone());
            }
            tokio::time::sleep(PROBE_EVERY).await;
        }
    }

    async fn connect(&self, builder: Builder) -> Client {
        loop {
            let why = match builder.clone().connect().await {
                Ok(client) => return client,
                Err(error) => format!("the gateway has not reached its cell yet: {error}"),
            };
            let error = Error::Unavailable(why);
            if std::mem::replace(&mut *self.client.lock(), Err(error.clone())).err()
                != Some(error.clone())
            {
                tracing::warn!("{error}");
            }
            tokio::time::sleep(PROBE_EVERY).await;
        }
    }
}

/// Whether a read failed for want of an answer.
pub(crate) fn is_outage(error: &Error) -> bool {
    matches!(
        error,
        Error::Unavailable(_) | Error::OutcomeUnknown(_) | Error::Expired(_) | Error::Closed
    )
}

/// All of a directory's children, in order of their names.
pub(crate) async fn children(
    client: &Client,
    path: &Path,
    mut options: ListOptions,
) -> Result<Vec<Entry>> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    loop {
        let mut page = client.read_dir(path.as_str(), options.clone()).await?;
        bytes += page.entries.iter().map(weight).sum::<usize>();
        if bytes > MAX_DIRECTORY_BYTES {
            return Err(Error::Limit(format!("{path} is too large: the gateway reads 16 MiB")));
        }
        if entries.is_empty() {
            entries = page.entries;
        } else {
            entries.append(&mut page.entries);
        }
        let Some(last) = page.next else { return Ok(entries) };
        options = options.after(last);
    }
}

fn weight(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.name.len() + entry.contents.as_ref().map_or(0, |bytes| bytes.len())
}

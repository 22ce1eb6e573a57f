//! A server's settings.

use std::{path::PathBuf, sync::Arc, time::Duration};

use rimlock_proto::{Endpoint, Level};
use rimlock_transport::net::Dialer;

const DEFAULT_CHECKPOINT_ENTRIES: u64 = 10_000;
const DEFAULT_CHECKPOINT_BYTES: u64 = 8 * 1024 * 1024;

/// What [`Server::open`](crate::Server::open) needs to know.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The data directory, which the server creates if it is missing.
    pub data: PathBuf,
    /// The address at which the other servers and the clients reach this server.
    pub advertise: Endpoint,
    /// A partition writes a checkpoint after this many entries. The partition's log reaches back to
    /// the checkpoint before the last.
    pub checkpoint_entries: u64,
    /// A partition also writes a checkpoint after this many bytes of entries.
    pub checkpoint_bytes: u64,
    /// While this server is master of partition 0, it removes any server that has been silent for
    /// this long, provided that the remaining servers can take the silent server's replicas.
    pub replace_after: Option<Duration>,
    /// How this server connects to the other servers.
    pub dialer: Dialer,
    /// Where the metrics are registered.
    pub recorder: Option<Arc<dyn metrics::Recorder + Send + Sync>>,
    /// Makes the server report and accept no higher feature level, as an older program would.
    #[cfg(feature = "faults")]
    pub level: Level,
}

impl Config {
    /// Returns the default settings for a server with this data directory and this address.
    pub fn new(data: PathBuf, advertise: Endpoint) -> Self {
        Self {
            data,
            advertise,
            checkpoint_entries: DEFAULT_CHECKPOINT_ENTRIES,
            checkpoint_bytes: DEFAULT_CHECKPOINT_BYTES,
            replace_after: None,
            dialer: Dialer::default(),
            recorder: None,
            #[cfg(feature = "faults")]
            level: Level::CURRENT,
        }
    }

    /// The highest feature level that the server has.
    pub(crate) fn level(&self) -> Level {
        cfg_select! {
            feature = "faults" => self.level,
            _ => Level::CURRENT,
        }
    }
}

//! A server's settings.

use std::{path::PathBuf, sync::Arc, time::Duration};

use rimlock_proto::{Endpoint, Level};
use rimlock_transport::net::Dialer;

/// What [`Server::open`](crate::Server::open) needs to know.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The data directory. It is created if it is missing.
    pub data: PathBuf,
    /// Where the other servers and the clients reach this one.
    pub advertise: Endpoint,
    /// A partition writes a checkpoint after this many entries. Its log reaches back to the
    /// checkpoint before the last.
    pub checkpoint_entries: u64,
    /// A partition also writes a checkpoint after this many bytes of entries.
    pub checkpoint_bytes: u64,
    /// While this server is master of partition 0, it removes a server that has been silent this
    /// long, if the others can take its replicas.
    pub replace_after: Option<Duration>,
    /// How it reaches the other servers.
    pub dialer: Dialer,
    /// Where the metrics are registered.
    pub recorder: Option<Arc<dyn metrics::Recorder + Send + Sync>>,
    /// Has the server report and accept no higher feature level, as an older program would.
    #[cfg(feature = "faults")]
    pub level: Level,
}

impl Config {
    /// The default settings.
    pub fn new(data: PathBuf, advertise: Endpoint) -> Self {
        Self {
            data,
            advertise,
            checkpoint_entries: 10_000,
            checkpoint_bytes: 8 * 1024 * 1024,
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

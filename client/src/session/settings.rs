//! The settings that every session of one client starts with. The builder documents each of them.

use std::{sync::Arc, time::Duration};

use rimlock_proto::lease::{CACHE_TERM, DEFAULT_GRACE};

const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const DEFAULT_CACHE_BYTES: u64 = 32 << 20;

/// The application's function that is told why a call is waiting.
type OnWait = Arc<dyn Fn(&str) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Settings {
    /// The lease to ask for. With `None`, the grantor chooses.
    pub lease: Option<Duration>,
    pub grace: Duration,
    pub idle_timeout: Duration,
    pub cache_term: Duration,
    pub cache_bytes: u64,
    pub on_wait: Option<OnWait>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            lease: None,
            grace: DEFAULT_GRACE,
            idle_timeout: DEFAULT_IDLE_TIMEOUT,
            cache_term: CACHE_TERM,
            cache_bytes: DEFAULT_CACHE_BYTES,
            on_wait: None,
        }
    }
}

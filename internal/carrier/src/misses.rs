//! Lets concurrent cache misses of one query share a fetch.
//!
//! The misses of a query take turns at one mutex. Each looks at the cache and at the result of the
//! last fetch before it fetches, so a thousand simultaneous misses cost one or two calls.

use std::sync::Arc;

use foldhash::HashMap;
use rimlock_proto::Failure;

use crate::{Found, Query};

/// The mutex at which the misses of one query take turns. It guards the result of their last fetch.
pub(crate) type MissQueue = Arc<tokio::sync::Mutex<Option<Fetched>>>;

/// The result of one fetch.
pub(crate) struct Fetched {
    /// The number that [`Misses::begin_fetch`] gave the fetch.
    pub number: u64,
    pub result: Result<Found, Failure>,
}

/// The queries that reads have missed in the cache, and are waiting for.
#[derive(Default)]
pub(crate) struct Misses {
    queues: HashMap<Query, MissQueue>,
    fetches_begun: u64,
}

impl Misses {
    /// Adds a read to the misses of `query`. The result must go back to [`remove`](Self::remove).
    pub fn add(&mut self, query: &Query) -> MissQueue {
        self.queues.entry(query.clone()).or_default().clone()
    }

    /// Removes a read from the misses of `query`, and forgets the query if no other read waits.
    pub fn remove(&mut self, query: &Query, queue: MissQueue) {
        /// The references that the map and the last read hold.
        const LAST_READ: usize = 2;
        if Arc::strong_count(&queue) == LAST_READ {
            self.queues.remove(query);
        }
        if self.queues.is_empty() {
            // A process may have very many sessions, most of which miss seldom.
            self.queues = HashMap::default();
        }
    }

    /// How many fetches have begun. Any fetch with a higher number begins after this call.
    pub fn fetches_begun(&self) -> u64 {
        self.fetches_begun
    }

    /// Returns the number of a fetch that is about to begin.
    pub fn begin_fetch(&mut self) -> u64 {
        self.fetches_begun += 1;
        self.fetches_begun
    }
}

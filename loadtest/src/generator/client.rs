//! One client of the workload, which starts a new session whenever its session expires.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use rimlock_client::{Client, Handle, Result, SessionEvent, recipes::CachedLock};

use super::shared::Generator;
use crate::{
    history::{Caller, Outcome},
    measure::Incident,
};

/// All the clients of a generator. Each entry is set once its client has started.
pub type Clients = Arc<[OnceLock<Arc<LoadClient>>]>;

pub struct LoadClient {
    pub generator: Arc<Generator>,
    /// The client's number among all the clients of the run.
    pub number: usize,
    pub caller: Caller,
    /// The present session's cached locks, by their numbers in the layout.
    pub cached_locks: Mutex<BTreeMap<usize, Arc<TrackedLock>>>,
    /// The handles that keep the client's `held_ephemerals` in existence.
    pub ephemerals: Mutex<Vec<Handle>>,
    session: Mutex<Client>,
}

/// A cached lock, with what is needed to tell whether the session kept it between two uses.
pub struct TrackedLock {
    pub lock: CachedLock,
    pub last_use: Mutex<Option<LockUse>>,
}

#[derive(Clone, Copy)]
pub struct LockUse {
    pub lock_generation: u64,
    pub end_ns: u64,
}

impl LoadClient {
    /// Wraps a connected session, and spawns the task that replaces the session when it expires.
    pub fn new(generator: &Arc<Generator>, number: usize, session: Client) -> Arc<Self> {
        let name = format!("c{number}.{}", generator.job.incarnation);
        let client = Arc::new(Self {
            generator: generator.clone(),
            number,
            caller: Caller::new(name, generator.job.clock, generator.journal.clone()),
            cached_locks: Mutex::default(),
            ephemerals: Mutex::default(),
            session: Mutex::new(session),
        });
        tokio::spawn(client.clone().follow_session_events());
        client
    }

    /// Returns the library's client for the present session.
    pub fn session(&self) -> Client {
        self.session.lock().clone()
    }

    /// Reads a file through `session`, and records the read in the history.
    pub async fn read(&self, session: Client, path: &str) -> Result<()> {
        let (call, result) = self.caller.get(&session, path).await;
        self.caller.journal.add(&call);
        result
    }

    /// Counts a call that has just ended. Its latency runs from when it was due, and not from when
    /// it was sent, so that a stall counts against every call that the stall delayed.
    pub fn measure<T>(&self, name: &'static str, due_ns: u64, result: &Result<T>) {
        let latency_ns = self.caller.clock.now().saturating_sub(due_ns);
        self.generator.record(|measurements| {
            measurements.add_call(name, Outcome::of(result), latency_ns);
            if let Err(error) = result {
                measurements.add_error(name, error);
            }
        });
    }

    async fn follow_session_events(self: Arc<Self>) {
        let mut events = self.session().session_events();
        while let Some(event) = events.next().await {
            match event {
                SessionEvent::Jeopardy => self.generator.count(Incident::Jeopardy),
                SessionEvent::Expired => {
                    self.generator.count(Incident::SessionExpired);
                    let fresh = self.session().reconnect();
                    events = fresh.session_events();
                    *self.session.lock() = fresh;
                    self.cached_locks.lock().clear();
                }
                _ => {}
            }
        }
    }
}

//! One client of the workload, which starts a new session whenever its session expires.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::FutureExt;
use parking_lot::Mutex;
use rimlock_client::{Client, Handle, Result, SessionEvent, SessionEvents, recipes::CachedLock};
use tokio::sync::SetOnce;

use super::shared::Generator;
use crate::{
    history::{Caller, Outcome},
    measure::Incident,
    protocol::GeneratorJob,
};

/// All the clients of a generator. Each entry is set once its client has started.
pub type Clients = Arc<[SetOnce<Arc<LoadClient>>]>;

pub struct LoadClient {
    pub generator: Arc<Generator>,
    /// The client's number among the clients of its group.
    pub number: usize,
    pub caller: Caller,
    /// The present session's cached locks, by their numbers in the layout.
    pub cached_locks: Mutex<BTreeMap<usize, Arc<TrackedLock>>>,
    /// The handles that keep the client's `held_ephemerals` in existence.
    pub ephemerals: Mutex<Vec<Handle>>,
    session: Mutex<Client>,
    /// The session's events, if no task follows them.
    unread_events: Mutex<Option<SessionEvents>>,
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
    /// A passive client has no use for another session, and so saves that task's memory.
    pub fn new(generator: &Arc<Generator>, number: usize, session: Client) -> Arc<Self> {
        let name = format!("{}c{number}.{}", generator.job.origin.group, generator.job.incarnation);
        let is_passive = is_passive(&generator.job);
        let client = Arc::new(Self {
            generator: generator.clone(),
            number,
            caller: Caller::new(name, generator.job.clock, generator.journal.clone()),
            cached_locks: Mutex::default(),
            ephemerals: Mutex::default(),
            unread_events: Mutex::new(is_passive.then(|| session.session_events())),
            session: Mutex::new(session),
        });
        if !is_passive {
            tokio::spawn(client.clone().follow_session_events());
        }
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

    /// Counts what has happened to a passive client's session. Its jeopardies merge into one.
    pub fn count_unread_events(&self) {
        let Some(mut events) = self.unread_events.lock().take() else { return };
        // Tokio would otherwise report "not ready" once this task has used up its budget.
        while let Some(Some(event)) = tokio::task::unconstrained(events.next()).now_or_never() {
            self.count_event(event);
        }
    }

    fn count_event(&self, event: SessionEvent) {
        match event {
            SessionEvent::Jeopardy => self.generator.count(Incident::Jeopardy),
            SessionEvent::Expired => self.generator.count(Incident::SessionExpired),
            _ => {}
        }
    }

    async fn follow_session_events(self: Arc<Self>) {
        let mut events = self.session().session_events();
        while let Some(event) = events.next().await {
            self.count_event(event);
            if event == SessionEvent::Expired {
                let fresh = self.session().reconnect();
                events = fresh.session_events();
                *self.session.lock() = fresh;
                self.cached_locks.lock().clear();
            }
        }
    }
}

/// Whether the clients make no call once they have started.
fn is_passive(GeneratorJob { load, settings, .. }: &GeneratorJob) -> bool {
    let workload = &settings.workload;
    let keeps_calling = workload.held_locks > 0
        || workload.shards > 0
        || workload.observe
        || workload.probe.is_some();
    load.mix.is_empty() && load.watches == 0 && !keeps_calling
}

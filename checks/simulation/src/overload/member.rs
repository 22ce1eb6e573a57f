//! A session that lasts for the whole run, and what it must keep.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use rimlock_client::{Client, Create, Handle, Lock, LockOptions, OpenOptions, SessionEvent};

use crate::{cell::Cell, history::History, process::Process};

/// The directory of every node of a run, so that one master has all the work.
pub(super) const DIRECTORY: &str = "/crowd";
/// The file that the crowd reads and watches.
pub(super) const POPULAR: &str = "/crowd/popular";
/// No call fails during the set-up, which has neither load nor faults.
pub(super) const HEALTHY: &str = "a healthy cell serves every call";

/// What a member is to hold.
#[derive(Clone, Copy)]
pub(super) enum Holds {
    Nothing,
    Ephemeral,
    Lock,
}

enum Holding {
    Nothing,
    Ephemeral(Handle),
    Lock(Lock),
}

pub(super) struct Member {
    pub name: String,
    pub process: Arc<Process>,
    pub client: Client,
    session: String,
    holding: Holding,
    heard_expiry: AtomicBool,
    /// The content generation of the last event, if the member watches the popular file.
    pub last_event: AtomicU64,
}

impl Member {
    /// Starts a session in `process`, and has it take what it `holds`.
    pub async fn join(
        cell: &Cell,
        process: Arc<Process>,
        endpoints: &str,
        name: String,
        holds: Holds,
    ) -> Arc<Self> {
        let builder = cell.client(&process, endpoints).idle_timeout(Duration::from_secs(3600));
        let client = builder.connect().await.expect(HEALTHY);
        client.get(POPULAR).await.expect(HEALTHY);
        let path = format!("{DIRECTORY}/{name}");
        let holding = match holds {
            Holds::Nothing => Holding::Nothing,
            Holds::Ephemeral => {
                let options = OpenOptions::new().create(Create::Must).ephemeral(true);
                Holding::Ephemeral(client.open(&path, options).await.expect(HEALTHY))
            }
            Holds::Lock => {
                let options = LockOptions::new().lock_delay(Duration::ZERO);
                Holding::Lock(client.lock_with(&path, options).await.expect(HEALTHY))
            }
        };
        let mut events = client.session_events();
        let member = Arc::new(Self {
            session: client.session_id().expect(HEALTHY),
            name,
            process,
            client,
            holding,
            heard_expiry: AtomicBool::new(false),
            last_event: AtomicU64::new(0),
        });
        let listener = member.clone();
        tokio::spawn(async move {
            while let Some(event) = events.next().await {
                listener.heard_expiry.fetch_or(event == SessionEvent::Expired, Relaxed);
            }
        });
        member
    }

    /// Whether the member has heard that its session has expired, or a partition has ended it.
    pub fn has_expired(&self, history: &History) -> bool {
        self.heard_expiry.load(Relaxed)
            || history.joins().any(|join| join.ended.is_some() && join.session == self.session)
    }

    /// Whether the member took a lock, which the cell no longer counts as the member's.
    pub fn has_lost_lock(&self, history: &History) -> bool {
        let Holding::Lock(lock) = &self.holding else { return false };
        let held = lock.sequencer();
        !history.node(held.path()).is_some_and(|node| node.stat.is_held_by(held))
    }

    /// Whether the member made an ephemeral file, which is gone.
    pub fn has_lost_file(&self, history: &History) -> bool {
        matches!(&self.holding, Holding::Ephemeral(file) if history.node(file.path()).is_none())
    }
}

//! The client, and how its sessions start and end.

use std::{
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_carrier::Router;
use rimlock_proto::time::Time;

use crate::{
    Error, Result, SessionEvents, Status,
    session::{CacheUse, CloseCause, Condition, RetryLimit, Session, SessionEventSource, Settings},
};

/// The least time between two checks for idleness, which keeps a tiny idle timeout from spinning.
const MIN_IDLE_CHECK_PERIOD: Duration = Duration::from_millis(10);

/// A connection to a cell, with one session and one cache. Start with [`Client::connect`].
///
/// A program usually needs one client. Clones are cheap, and share the session and the cache.
///
/// # Calls
///
/// Paths are absolute, such as `/config/motd`. Every call is retried through fail-overs, and every
/// change takes effect once. The future of any call can be dropped: a change may then still happen,
/// but a lock or a handle is never left behind.
///
/// # The session
///
/// The session starts with the first call. It ends quietly after a minute with no handle, lock,
/// watch or call, and the next call starts another.
///
/// The session expires if the cell stays out of reach for the grace period, if an admin evicts it,
/// or if a restore replaces the cell. Every call then fails with [`Error::Expired`], so that the
/// loss of its locks cannot go unnoticed. Use [`reconnect`](Self::reconnect) to carry on.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Option<Duration>,
    pub(crate) cache_use: CacheUse,
}

/// The state that a client shares with its clones.
struct Shared {
    router: Arc<Router>,
    settings: Settings,
    /// This outlives idle sessions, so that a reader of events need not know when one is replaced.
    events: Arc<SessionEventSource>,
    /// The runtime for background work, which may be started by a `drop` on any thread.
    runtime: tokio::runtime::Handle,
    current: Mutex<Current>,
}

#[derive(Default)]
struct Current {
    /// This is `None` before the first call, and after the session has ended from idleness.
    session: Option<Arc<Session>>,
    /// The last time at which the session was known to be in use.
    last_used: Time,
    is_closed: bool,
}

impl Client {
    pub(crate) fn new(router: Arc<Router>, settings: Settings, timeout: Option<Duration>) -> Self {
        let shared = Shared {
            router,
            settings,
            events: Arc::default(),
            runtime: tokio::runtime::Handle::current(),
            current: Mutex::default(),
        };
        Self { shared: Arc::new(shared), timeout, cache_use: CacheUse::Allowed }
    }

    /// Ends the session of this client and its clones. Their locks are freed with no lock-delay,
    /// their ephemeral nodes are deleted, and later calls fail with [`Error::Closed`].
    ///
    /// Call this before the program exits. Dropping the last clone, handle, lock and watch does the
    /// same, but in the background. If the cell cannot be told within a few seconds, it ends the
    /// session when the lease runs out.
    pub async fn close(&self) {
        let closing = {
            let mut current = self.shared.current.lock();
            current.is_closed = true;
            current.session.as_ref().map(|session| session.close(CloseCause::Requested))
        };
        self.shared.events.publish(Condition::Closed, 0);
        if let Some(closing) = closing {
            // In a task of its own, the closing goes on even if this future is dropped.
            let _ = self.shared.runtime.spawn(closing).await;
        }
    }

    /// Returns a client with a new session, for use after [`Error::Expired`]. It has the same
    /// settings and connections as this client, which is left as it is.
    ///
    /// If a restore has replaced the cell at these endpoints, the new client uses the new cell.
    #[must_use]
    pub fn reconnect(&self) -> Self {
        let _context = self.shared.runtime.enter();
        let mut router = self.shared.router.clone();
        while let Some(successor) = router.successor() {
            router = successor;
        }
        let client = Self::new(router, self.shared.settings.clone(), self.timeout);
        Self { cache_use: self.cache_use, ..client }
    }

    /// Returns a clone whose calls give up after `timeout`, with an error that says whether the
    /// change may have happened. Handles and watches that the clone opens inherit the timeout.
    ///
    /// With `None`, a call waits for as long as the cell says that it is under way, as it does for
    /// a lock. It gives up when its partition has been out of reach for the grace period.
    #[must_use]
    pub fn with_timeout(&self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { timeout: timeout.into(), ..self.clone() }
    }

    /// Returns a clone whose reads neither use nor fill the cache.
    ///
    /// Each read then costs a call. In return, if this process dies or is cut off, writers need not
    /// wait for its lease to run out before they change what it has read.
    #[must_use]
    pub fn uncached(&self) -> Self {
        Self { cache_use: CacheUse::Bypassed, ..self.clone() }
    }

    /// Returns whether the session is safe, in jeopardy or lost. To decide whether a lock is still
    /// held, use [`Lock::status`](crate::Lock::status), which ignores outages of other partitions.
    pub fn status(&self) -> Status {
        let current = self.shared.current.lock();
        match &current.session {
            Some(session) => session.with_leases(|leases, now| leases.status(now)),
            None if current.is_closed => Status::Lost,
            None => Status::Safe,
        }
    }

    /// Returns a reader of the session's events from now on, such as jeopardy and expiry. If the
    /// session is in jeopardy or has expired already, that is the first event.
    pub fn session_events(&self) -> SessionEvents {
        SessionEvents::new(self.shared.events.clone())
    }

    /// Returns the session's id, as `rimlock sessions` shows it. Starts a session if there is none.
    pub fn session_id(&self) -> Result<String> {
        Ok(self.session()?.carrier.secret().id().to_string())
    }

    pub(crate) fn router(&self) -> &Router {
        &self.shared.router
    }

    /// The limit of a call that starts now.
    pub(crate) fn limit(&self) -> RetryLimit {
        let clock = &self.shared.router.env().clock;
        RetryLimit::Until(self.timeout.map_or(Time::NEVER, |timeout| clock.now() + timeout))
    }

    /// Returns the session for a call, and starts one if there is none.
    pub(crate) fn session(&self) -> Result<Arc<Session>> {
        let shared = &self.shared;
        let mut current = shared.current.lock();
        if current.is_closed {
            return Err(Error::Closed);
        }
        current.last_used = shared.router.env().clock.now();
        let session = current.session.get_or_insert_with(|| {
            let session = Session::new(
                shared.router.clone(),
                shared.settings.clone(),
                shared.events.clone(),
                shared.runtime.clone(),
            );
            shared.runtime.spawn(end_when_idle(Arc::downgrade(shared)));
            Arc::new(session)
        });
        Ok(session.clone())
    }
}

/// Ends the current session once it is idle. Only the client can tell, since a grantor does not see
/// cache hits.
async fn end_when_idle(shared: Weak<Shared>) {
    while let Some(shared) = shared.upgrade() {
        let clock = shared.router.env().clock.clone();
        let Some(next_check) = shared.end_session_if_idle() else { return };
        // The wait must not keep the client alive.
        drop(shared);
        clock.sleep_until(next_check).await;
    }
}

impl Shared {
    /// Returns when to check again, or `None` if the session has ended in any way.
    fn end_session_if_idle(&self) -> Option<Time> {
        let mut current = self.current.lock();
        let now = self.router.env().clock.now();
        let idle_timeout = self.settings.idle_timeout;
        let session = current.session.as_ref()?;
        session.check().ok()?;
        // Every handle, lock, watch and call has a reference to the session.
        if Arc::strong_count(session) > 1 {
            current.last_used = now;
        } else if now >= current.last_used + idle_timeout {
            let id = session.carrier.secret().id();

            // A jeopardy ends with the session, since the next session starts out safe.
            self.events.publish(Condition::Safe, 0);
            current.session = None;
            drop(current);
            tracing::debug!(session = %id, "ending the session: it was idle for {idle_timeout:?}");
            return None;
        }
        Some((current.last_used + idle_timeout).max(now + MIN_IDLE_CHECK_PERIOD))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("cell", &self.router().map().name()).finish_non_exhaustive()
    }
}

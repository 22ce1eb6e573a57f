//! The client, and the life of its sessions.

use std::{
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_carrier::Router;
use rimlock_proto::time::Time;

use crate::{
    Builder, Error, Result, SessionEvents, Status,
    builder::Settings,
    session::{Bulletin, Limit, Session},
};

/// A connection to a cell, with one session and one cache. Clones share them.
///
/// Every call is retried through fail-overs, and every change takes effect once. Any call's future
/// can be dropped: a change may then still happen, but a lock or handle is never left behind.
///
/// The session starts with the first call that needs one. It ends quietly after a minute with no
/// handle, lock, watch or call, and the next call starts another. If it expires, every call fails
/// with [`Error::Expired`]. It also expires when another cell has replaced its own.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Option<Duration>,
    pub(crate) cached: bool,
}

struct Shared {
    router: Arc<Router>,
    settings: Settings,
    bulletin: Arc<Bulletin>,
    runtime: tokio::runtime::Handle,
    current: Mutex<Current>,
}

#[derive(Default)]
struct Current {
    session: Option<Arc<Session>>,
    last_call: Time,
    closed: bool,
}

impl Client {
    /// Connects with the default settings. See [`builder`](Self::builder).
    pub async fn connect(endpoints: impl Into<String>) -> Result<Self> {
        Self::builder(endpoints).connect().await
    }

    /// Starts the settings of a client of `endpoints`: masters or proxies as `host:port`, parted by
    /// commas, in order of preference.
    ///
    /// If the first to answer is a proxy, the client uses only the proxies in the list. Otherwise
    /// it finds and follows the masters by itself.
    pub fn builder(endpoints: impl Into<String>) -> Builder {
        Builder::new(endpoints.into())
    }

    pub(crate) fn new(router: Arc<Router>, settings: Settings, timeout: Option<Duration>) -> Self {
        let (bulletin, current) = (Arc::default(), Mutex::default());
        let runtime = tokio::runtime::Handle::current();
        let shared = Shared { router, settings, bulletin, runtime, current };
        Self { shared: Arc::new(shared), timeout, cached: true }
    }

    /// A client with the same settings and connections, and a new session: for use after
    /// [`Error::Expired`]. This one is left as it is.
    ///
    /// If a restore has replaced the cell at its endpoints, the new client is of the new cell.
    #[must_use]
    pub fn reconnect(&self) -> Self {
        let _context = self.shared.runtime.enter();
        let mut router = self.shared.router.clone();
        while let Some(successor) = router.successor() {
            router = successor;
        }
        let client = Self::new(router, self.shared.settings.clone(), self.timeout);
        Self { cached: self.cached, ..client }
    }

    /// A clone whose calls give up after `timeout`, with an error that says whether the change may
    /// have happened. Handles and watches inherit it.
    ///
    /// With `None`, a call waits for as long as the cell says that it is under way, and gives up
    /// when its partition has been out of reach for the grace period.
    #[must_use]
    pub fn with_timeout(&self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { timeout: timeout.into(), ..self.clone() }
    }

    /// A clone whose reads neither use nor fill the cache, and so never delay a writer.
    #[must_use]
    pub fn uncached(&self) -> Self {
        Self { cached: false, ..self.clone() }
    }

    /// How the session stands now.
    pub fn status(&self) -> Status {
        let current = self.shared.current.lock();
        match &current.session {
            Some(session) => session.standing(|standing, now| standing.status(now)),
            None if current.closed => Status::Lost,
            None => Status::Safe,
        }
    }

    /// The session's events from now on.
    pub fn session_events(&self) -> SessionEvents {
        SessionEvents::new(self.shared.bulletin.clone())
    }

    /// The session's id, as `rimlock sessions` shows it.
    pub fn session_id(&self) -> Result<String> {
        Ok(self.begin()?.0.carrier.secret().id().to_string())
    }

    /// Ends the session for this client and its clones. Locks are freed with no lock-delay, and
    /// ephemeral nodes go. If the cell cannot be told within seconds, the lease does it instead.
    ///
    /// Dropping the last clone, handle and watch does the same in the background.
    pub async fn close(&self) {
        let closing = {
            let mut current = self.shared.current.lock();
            current.closed = true;
            current.session.as_ref().map(|session| session.close(false))
        };
        self.shared.bulletin.post(Status::Lost, false, 0);
        if let Some(closing) = closing {
            // It goes on if this future is dropped.
            let _ = self.shared.runtime.spawn(closing).await;
        }
    }

    pub(crate) fn router(&self) -> &Router {
        &self.shared.router
    }

    /// When a call that starts now gives up.
    pub(crate) fn limit(&self) -> Limit {
        let clock = &self.shared.router.env().clock;
        Limit::until(self.timeout.map_or(Time::NEVER, |timeout| clock.now() + timeout))
    }

    /// Starts a call, and the session if there is none.
    pub(crate) fn begin(&self) -> Result<(Arc<Session>, Limit)> {
        let shared = &self.shared;
        let mut current = shared.current.lock();
        if current.closed {
            return Err(Error::Closed);
        }
        current.last_call = shared.router.env().clock.now();
        let session = current.session.get_or_insert_with(|| {
            let (router, settings) = (shared.router.clone(), shared.settings.clone());
            let session =
                Session::new(router, settings, shared.bulletin.clone(), shared.runtime.clone());
            shared.runtime.spawn(end_when_idle(Arc::downgrade(shared)));
            Arc::new(session)
        });
        Ok((session.clone(), self.limit()))
    }
}

/// Only the client can end an idle session, since its grantor cannot see cache hits.
async fn end_when_idle(shared: Weak<Shared>) {
    while let Some(shared) = shared.upgrade() {
        let (clock, idle) = (shared.router.env().clock.clone(), shared.settings.idle);
        let next = {
            let (mut current, now) = (shared.current.lock(), clock.now());
            let Some(session) = current.session.as_ref().filter(|session| session.check().is_ok())
            else {
                return;
            };
            // Every handle, lock, watch and call has a reference.
            if Arc::strong_count(session) > 1 {
                current.last_call = now;
            } else if now >= current.last_call + idle {
                shared.bulletin.post(Status::Safe, false, 0);
                current.session = None;
                return;
            }
            (current.last_call + idle).max(now + Duration::from_millis(10))
        };
        drop(shared);
        clock.sleep_until(next).await;
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("cell", &self.router().map().name()).finish_non_exhaustive()
    }
}

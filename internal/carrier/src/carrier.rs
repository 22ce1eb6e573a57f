//! The carrier's state, the lock that guards it, and how a carrier stops.

use std::{sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use rimlock_proto::{
    Request, Secret,
    time::{Time, to_ms},
    v1::{Identity, KeepAliveRequest},
};
use rimlock_transport::{Clock, Signal};
use tokio::task::AbortHandle;

use crate::{Cache, CacheReader, LeaveCall, Links, Readers, Router, misses::Misses};

/// How long a carrier that is leaving a grantor waits for the grantor's answer.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);

/// What a carrier asks of its grantors, and tells them about itself.
pub struct Profile {
    /// The lease to ask for. With `None`, the grantor chooses.
    pub lease: Option<Duration>,
    /// How long each renewal should let the carrier serve its cache.
    pub cache_term: Duration,
    /// The most bytes that the cache holds.
    pub cache_bytes: u64,
    /// Whom the cache serves.
    pub readers: Readers,
    /// The address that the carrier listens on, if it is a proxy.
    pub proxy_address: Option<String>,
}

/// Holds a lease on each partition for which [`start_link`](Self::start_link) has been called,
/// until the carrier is stopped.
pub struct Carrier<H> {
    router: Arc<Router>,
    secret: Secret,
    state: Mutex<CarrierState<H>>,
    leases_changed: Arc<Signal>,
}

/// All of a carrier's state, which one lock guards.
pub struct CarrierState<H> {
    /// The links to the grantors, and the cache.
    pub links: Links,
    /// The state of what is carried: one session, or a proxy's clients.
    pub handler: H,
    /// The task that drives each link, once the link has been started.
    pub(crate) link_tasks: Vec<Option<AbortHandle>>,
    pub(crate) misses: Misses,
    /// A stopped carrier sends no KeepAlive and takes no grant, so its cache stays empty.
    pub(crate) is_stopped: bool,
}

impl<H> Carrier<H> {
    /// Creates a carrier with a new secret. It has no lease yet, and makes no call.
    pub fn new(router: Arc<Router>, profile: Profile, handler: H) -> Arc<Self> {
        let secret = Secret::random(&mut router.env().fork_rng());
        let template = KeepAliveRequest {
            secret: secret.to_bytes(),
            lease_ms: profile.lease.map_or(0, to_ms),
            cache_ms: to_ms(profile.cache_term),
            ..KeepAliveRequest::default()
        };
        let identity = Identity {
            host: gethostname::gethostname().to_string_lossy().into_owned(),
            pid: std::process::id(),
            proxy_address: profile.proxy_address.unwrap_or_default(),
            principal: String::new(),
        };
        let map = router.map();
        let cache = Cache::new(map.partitions().len(), profile.cache_bytes, profile.readers);
        let links = Links::new(map, router.via(), cache, template, identity);
        let leases_changed = links.leases_changed().clone();
        let state = CarrierState {
            link_tasks: vec![None; links.count()],
            links,
            handler,
            misses: Misses::default(),
            is_stopped: false,
        };
        Arc::new(Self { router, secret, state: Mutex::new(state), leases_changed })
    }

    /// The router that the carrier's calls go through.
    pub fn router(&self) -> &Router {
        &self.router
    }

    /// The clock that the carrier's leases run on.
    pub fn clock(&self) -> &Clock {
        &self.router.env().clock
    }

    /// The secret with which the carrier proves its id to grantors.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// The view of the cache that serves hits without the carrier's lock.
    ///
    /// # Panics
    /// If the carrier's cache has only [one reader](Readers::One).
    pub fn cache_reader(&self) -> Arc<CacheReader> {
        self.lock().links.cache.reader().expect("the cache has many readers")
    }

    /// The signal that is raised by each renewal, and by [`Links::wake_lease_waiters`].
    pub fn leases_changed(&self) -> &Signal {
        &self.leases_changed
    }

    /// Locks the carrier's state.
    pub fn lock(&self) -> MutexGuard<'_, CarrierState<H>> {
        self.state.lock()
    }

    /// Locks the carrier's state and then reads the clock. A time that was read before the wait for
    /// the lock could make a lease that has run out look valid.
    pub fn lock_now(&self) -> (MutexGuard<'_, CarrierState<H>>, Time) {
        let state = self.state.lock();
        (state, self.clock().now())
    }

    /// Stops renewing the leases, and empties the cache. Returns one call for each grantor at which
    /// the carrier had a tenure, to pass to [`send_leave`](Self::send_leave).
    pub fn stop(&self) -> Vec<LeaveCall> {
        let mut state = self.lock();
        state.is_stopped = true;
        for task in state.link_tasks.iter().flatten() {
            task.abort();
        }
        state.links.wake_lease_waiters();
        state.links.leave_all()
    }

    /// Sends `call` at once, and returns a future that waits briefly for the answer. The call is
    /// tried only once, since all that it does is spare writers the wait for this carrier's lease.
    pub fn send_leave(&self, call: LeaveCall) -> impl Future<Output = ()> + use<H> {
        let env = self.router.env().clone();
        let cell = self.router.map().cell();
        let answer = env.network.call(call.to.endpoint(), cell, Request::KeepAlive(call.request));
        async move {
            env.clock.within(LEAVE_TIMEOUT, answer).await;
        }
    }
}

//! The carrier: what holds leases, and a cache under them.
//!
//! A client is a carrier of one session, and a proxy is a carrier of many.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod cache;
mod discover;
mod fallback;
mod keep_alive;
mod patience;
mod query;
mod reads;
mod router;
mod store;
mod successor;
mod uplink;

use std::{sync::Arc, time::Duration};

pub use cache::Cache;
pub use discover::{Contact, discover};
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
pub use query::{Found, Query};
pub use reads::{Filling, Source};
use rimlock_proto::{
    Failure, PartitionId, Request, Secret,
    time::{Time, to_ms},
    v1::{Identity, KeepAliveRequest},
};
use rimlock_transport::{Clock, Signal};
pub use router::{Router, Target};
pub use successor::replacement;
use tokio::task::AbortHandle;
pub use uplink::{News, Plan, Renewal, Rider, Scope, Uplink};

/// How long a carrier that is leaving waits to be heard.
const FAREWELL_WAIT: Duration = Duration::from_secs(1);

/// How a carrier presents itself.
pub struct Profile {
    /// The lease to ask for, in place of the grantor's default.
    pub lease: Option<Duration>,
    /// The size of its cache.
    pub cache_bytes: u64,
    /// Where it listens, if it is a proxy.
    pub proxy_address: Option<String>,
}

/// Holds a lease on each partition that it is asked to, until it is stopped.
pub struct Carrier<R> {
    router: Arc<Router>,
    secret: Secret,
    core: Mutex<Core<R>>,
    leases_changed: Arc<Signal>,
}

/// All of a carrier's state, under one lock, so that a notice and a cache hit never interleave.
pub struct Core<R> {
    /// The leases and the cache.
    pub uplink: Uplink,
    /// What it carries.
    pub rider: R,
    /// By partition. Behind a proxy only the first is used.
    links: Vec<Option<AbortHandle>>,
    /// Why each link's last failed call failed.
    troubles: Vec<Option<Failure>>,
    stopped: bool,
    flights: HashMap<Query, reads::Flight>,
    fetches_begun: u64,
}

impl<R: Rider> Carrier<R> {
    /// A carrier with a new secret and no lease yet.
    pub fn new(router: Arc<Router>, profile: Profile, rider: R) -> Arc<Self> {
        let secret = Secret::random(&mut router.env().fork_rng());
        let template = KeepAliveRequest {
            secret: secret.to_bytes(),
            lease_ms: profile.lease.map_or(0, to_ms),
            ..KeepAliveRequest::default()
        };
        let identity = Identity {
            host: gethostname::gethostname().to_string_lossy().into_owned(),
            pid: std::process::id(),
            proxy_address: profile.proxy_address.unwrap_or_default(),
            principal: String::new(),
        };
        let (map, leases_changed) = (router.map(), Arc::<Signal>::default());
        let links = if router.is_proxied() { 1 } else { map.partitions().len() };
        let uplink = Uplink::new(
            map,
            router.is_proxied(),
            profile.cache_bytes,
            template,
            identity,
            leases_changed.clone(),
        );
        let core = Core {
            uplink,
            rider,
            links: vec![None; links],
            troubles: vec![None; links],
            stopped: false,
            flights: HashMap::default(),
            fetches_begun: 0,
        };
        Arc::new(Self { router, secret, core: Mutex::new(core), leases_changed })
    }

    /// Where its calls go.
    pub fn router(&self) -> &Router {
        &self.router
    }

    /// Its clock.
    pub fn clock(&self) -> &Clock {
        &self.router.env().clock
    }

    /// What it proves itself with.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// Raised by each renewal, and by [`Uplink::announce`].
    pub fn leases_changed(&self) -> &Signal {
        &self.leases_changed
    }

    /// Its state.
    pub fn lock(&self) -> MutexGuard<'_, Core<R>> {
        self.core.lock()
    }

    /// Its state, and a time at which that state stood.
    pub fn lock_now(&self) -> (MutexGuard<'_, Core<R>>, Time) {
        let core = self.core.lock();
        (core, self.clock().now())
    }

    /// Starts to keep a lease on `partition`, if it does not already.
    pub fn engage(self: &Arc<Self>, core: &mut Core<R>, partition: PartitionId) {
        let scope = core.uplink.scope(partition);
        let link = &mut core.links[scope.first().index()];
        if link.is_none() && !core.stopped {
            *link = Some(tokio::spawn(self.clone().keep_alive(scope)).abort_handle());
        }
    }

    /// Why the last KeepAlive that failed on the link for `partition` did.
    pub fn trouble(&self, partition: PartitionId) -> Option<Failure> {
        let core = self.lock();
        core.troubles[core.uplink.scope(partition).first().index()].clone()
    }

    fn note_trouble(&self, partition: PartitionId, failure: Failure) {
        self.lock().troubles[partition.index()] = Some(failure);
    }

    /// Stops renewing and empties the cache. Returns, for each grantor, the call that says so.
    pub fn stop(&self) -> Vec<(Target, KeepAliveRequest)> {
        let mut core = self.lock();
        core.stopped = true;
        core.links.iter().flatten().for_each(AbortHandle::abort);
        let uplink = &mut core.uplink;
        uplink.announce();
        uplink.map().partitions().filter_map(|p| uplink.leave(&uplink.scope(p))).collect()
    }

    /// Sends a call from [`stop`](Self::stop). It only saves others a wait, so it is tried once.
    pub fn say_farewell(
        &self,
        to: &Target,
        request: KeepAliveRequest,
    ) -> impl Future<Output = ()> + use<R> {
        let env = self.router.env().clone();
        let call =
            env.network.call(&to.endpoint, self.router.map().cell(), Request::KeepAlive(request));
        async move {
            env.clock.within(FAREWELL_WAIT, call).await;
        }
    }
}

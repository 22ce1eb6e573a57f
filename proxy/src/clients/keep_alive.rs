//! Admitting a client's KeepAlive, which is then held until there is something to answer.

use rimlock_grantor::{Responder, respond};
use rimlock_partition_map::Key;
use rimlock_proto::{
    Failure, Tenure,
    lease::CACHE_TERM,
    time::Time,
    v1::{Identity, KeepAliveRequest},
};

use super::{
    session_ends::proxy_is_stopping,
    state::{Client, Clients},
};

impl Clients {
    /// Takes a client's KeepAlive. The answer goes to `responder`, at once or later.
    ///
    /// `subscribe` has the proxy itself subscribe to a key, and returns whether that subscription
    /// is already in force.
    pub fn keep_alive(
        &mut self,
        now: Time,
        request: KeepAliveRequest,
        responder: Responder,
        subscribe: impl FnMut(&Key) -> bool,
    ) {
        match self.admit(now, &request, subscribe) {
            Ok(tenure) => {
                self.grantor.hold(now, tenure, request, responder);
                self.renew_soon_if_joins_changed(tenure);
            }
            Err(failure) => respond(responder, Err(failure)),
        }
        self.follow_up(now);
    }

    fn admit(
        &mut self,
        now: Time,
        request: &KeepAliveRequest,
        mut subscribe: impl FnMut(&Key) -> bool,
    ) -> Result<Tenure, Failure> {
        self.check_request(request)?;
        let policy = &self.settings.leases;
        // A client that knows nothing of cache terms would lose its cache under a longer lease.
        let heeds_terms = request.cache_ms != 0;
        let requested =
            policy.requested(request.lease_ms).or((!heeds_terms).then_some(policy.default));
        let lease = requested.unwrap_or(self.default_lease);
        let expected_by = self.clock.read(now) + lease;

        let client = || Client { requested: None, may_cache: false, expected_by };
        let admitted = self.grantor.admit(now, request, client)?;
        let carrier = self.grantor.get_mut(admitted.tenure).expect("an admitted client is known");
        self.requested.set(&mut carrier.data.requested, requested);
        carrier.data.expected_by = expected_by;
        if request.is_check_in() {
            // Such a client serves its cache for its whole lease, which must fit in the proxy's term.
            carrier.data.may_cache = heeds_terms || lease <= CACHE_TERM;
        }
        if admitted.is_new {
            self.silence_checks.insert((expected_by, carrier.id));
        }
        for key in &admitted.subscribed {
            // If the proxy's own subscription is not yet in force, the master's recheck will come
            // once it is, and is passed on to every subscriber.
            if subscribe(key) {
                self.grantor.recheck(admitted.tenure, key);
            }
        }
        Ok(admitted.tenure)
    }

    /// Makes the checks that are special to a proxy. The grantor makes the rest.
    fn check_request(&self, request: &KeepAliveRequest) -> Result<(), Failure> {
        if self.is_draining && request.leave_in_ms.is_none() {
            return Err(proxy_is_stopping());
        }
        if request.identity.as_ref().is_some_and(Identity::is_proxy) || !request.holding.is_empty()
        {
            return Err(Failure::invalid("a proxy does not carry other proxies"));
        }
        if request.joins.len() > self.partitions.len() {
            return Err(Failure::invalid("a KeepAlive names each partition at most once"));
        }
        Ok(())
    }
}

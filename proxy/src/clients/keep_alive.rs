//! Admitting a client's KeepAlive, which is then held until there is something to answer.

use rimlock_grantor::{Responder, respond};
use rimlock_proto::{Code, Failure, Tenure, time::Time, v1::KeepAliveRequest};

use super::{
    session_ends::proxy_is_stopping,
    state::{Client, Clients},
    upstream::Upstream,
};

impl Clients {
    /// Takes a client's KeepAlive. The answer goes to `responder`, at once or later.
    pub fn keep_alive(
        &mut self,
        now: Time,
        upstream: &mut impl Upstream,
        request: KeepAliveRequest,
        responder: Responder,
    ) {
        match self.admit(now, upstream, &request) {
            Ok(tenure) => {
                self.grantor.hold(now, tenure, request, responder);
                self.renew_soon_if_joins_changed(tenure);
            }
            Err(failure) => respond(responder, Err(failure)),
        }
        self.follow_up(now, upstream);
    }

    fn admit(
        &mut self,
        now: Time,
        upstream: &mut impl Upstream,
        request: &KeepAliveRequest,
    ) -> Result<Tenure, Failure> {
        self.check_request(request)?;
        let policy = &self.settings.leases;
        let lease = policy.requested(request.lease_ms).unwrap_or(policy.default);
        let client = || Client { lease, expected_by: now + lease };
        let admitted = self.grantor.admit(now, request, client)?;
        let carrier = self.grantor.get_mut(admitted.tenure).expect("an admitted client is known");
        carrier.data = client();
        if admitted.is_new {
            self.silence_checks.insert((carrier.data.expected_by, carrier.id));
        }
        for key in &admitted.subscribed {
            // If the proxy's own subscription is not yet in force, the master's recheck will come
            // once it is, and is passed on to every subscriber.
            if upstream.subscribe(key) {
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
        let identity = request.identity.as_ref();
        let names_proxy_address = identity.is_some_and(|it| !it.proxy_address.is_empty());
        if names_proxy_address || !request.holding.is_empty() {
            return Err(Failure::invalid("a proxy does not carry other proxies"));
        }
        if request.joins.len() > self.partitions.len() {
            return Err(Failure::invalid("a KeepAlive names each partition at most once"));
        }
        // Past this limit a master would refuse the proxy's own KeepAlives, and every client would
        // lose its lease.
        if !request.subscribe.is_empty() && self.grantor.is_at_proxy_watch_limit() {
            return Err(Failure::new(
                Code::GoElsewhere,
                "this proxy has as many watches as it may",
            ));
        }
        Ok(())
    }
}

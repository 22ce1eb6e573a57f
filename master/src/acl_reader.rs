//! A master reads ACL files as any client would, through a cache that is never stale.

use std::sync::Arc;

use rimlock_carrier::{
    CacheAtCheckIn, Carrier, LeaseHandler, Links, Notice, Plan, Profile, Readers, ReceivedGrants,
    Router, Scope, Urgency,
};
use rimlock_proto::{
    lease::{CACHE_TERM, renewal_period},
    time::Time,
    v1::KeepAliveRequest,
};
use rimlock_server::Access;

const CACHE_BYTES: u64 = 16 << 20;

/// The carrier through which a server reads ACL files. It has a cache but no session, and takes no
/// lease until an ACL is first needed.
pub(crate) struct AclReader;

impl AclReader {
    pub fn access(router: Arc<Router>) -> Access<Self> {
        Access::new(Carrier::new(
            router,
            Profile {
                lease: None,
                cache_term: CACHE_TERM,
                cache_bytes: CACHE_BYTES,
                readers: Readers::Many,
                proxy_address: None,
            },
            Self,
        ))
    }
}

impl LeaseHandler for AclReader {
    fn on_check_in(&mut self, _: &Scope) -> CacheAtCheckIn {
        CacheAtCheckIn::Flush
    }

    fn prepare_request(&mut self, _: Time, _: &Scope, _: &mut KeepAliveRequest) -> Urgency {
        Urgency::WhenDue
    }

    fn on_notice(&mut self, _: Time, _: &mut Links, _: &Scope, _: Notice) {}

    fn on_grants(
        &mut self,
        now: Time,
        _: &mut Links,
        _: &Scope,
        grants: ReceivedGrants<'_>,
    ) -> Plan {
        Plan::RenewAt(now + renewal_period(grants.lease))
    }
}

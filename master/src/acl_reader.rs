//! A master reads ACL files as any client would, through a cache that is never stale.

use std::sync::Arc;

use rimlock_carrier::{Carrier, News, Plan, Profile, Renewal, Rider, Router, Scope, Uplink};
use rimlock_partition_map::Key;
use rimlock_proto::{time::Time, v1::KeepAliveRequest};
use rimlock_server::Access;

/// It holds nothing but its cache, and takes no lease until an ACL is first needed.
pub(crate) struct AclReader;

impl AclReader {
    pub fn access(router: Arc<Router>) -> Access<Self> {
        Access::new(Carrier::new(
            router,
            Profile { lease: None, cache_bytes: 16 << 20, proxy_address: None },
            Self,
        ))
    }
}

impl Rider for AclReader {
    fn check_in(&mut self, _: &Scope) -> Option<Vec<Key>> {
        None
    }

    fn prepare(&mut self, _: Time, _: &Scope, _: &mut KeepAliveRequest) -> bool {
        false
    }

    fn hear(&mut self, _: Time, _: &mut Uplink, _: &Scope, _: News) {}

    fn renewed(&mut self, now: Time, _: &mut Uplink, _: &Scope, renewal: Renewal<'_>) -> Plan {
        Plan::RenewAt(now + renewal.lease / 2)
    }
}

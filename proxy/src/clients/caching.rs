//! Letting a client cache a reply.
//!
//! A master sends the proxy invalidations only for what the proxy itself may cache. So a client may
//! cache a reply only if the proxy may, and for no longer.

use rimlock_carrier::Source;
use rimlock_grantor::CacheRight;
use rimlock_partition_map::Key;
use rimlock_proto::{Tenure, time::Time};

use super::state::Clients;

impl Clients {
    /// Records `cacher` as a cacher of `key`, if it may be one. No invalidation of `key` may have
    /// been taken since the reply came from `source`.
    pub fn allow_cache(
        &mut self,
        now: Time,
        cacher: Tenure,
        key: &Key,
        source: Source,
    ) -> Option<CacheRight> {
        let (Source::Hit { term_ends } | Source::Filled { term_ends }) = source else {
            return None;
        };
        if self.is_draining || !self.grantor.get(cacher)?.data.may_cache {
            return None;
        }
        self.grantor.allow_cache(now, cacher, key, term_ends.map(|ends| ends - now))
    }
}

//! What the fields of a KeepAlive mean when they are left at 0.

use std::time::Duration;

use crate::{
    lease::{CACHE_TERM, PROXY_CACHE_TERM, SHORT_TERM},
    time::from_ms,
    v1::{Grant, Identity, KeepAliveRequest},
};

impl KeepAliveRequest {
    /// Whether the call starts a new tenure. A check-in has no tenure to name.
    pub fn is_check_in(&self) -> bool {
        self.tenure == 0
    }

    /// The cache term of a caller that has `identity`. It is `None` if the caller knows nothing of
    /// terms, and serves its cache for as long as its lease.
    pub fn cache_term(&self, identity: &Identity) -> Option<Duration> {
        let longest = if identity.is_proxy() { PROXY_CACHE_TERM } else { CACHE_TERM };
        (self.cache_ms != 0).then(|| from_ms(self.cache_ms).clamp(SHORT_TERM, longest))
    }
}

impl Identity {
    /// Whether the carrier is a proxy.
    pub fn is_proxy(&self) -> bool {
        !self.proxy_address.is_empty()
    }
}

impl Grant {
    /// How long the grant lets its carrier serve the cache, counted as the lease is.
    pub fn cache_span(&self) -> Duration {
        from_ms(self.cache_ms.map_or(self.lease_ms, |ms| ms.min(self.lease_ms)))
    }
}

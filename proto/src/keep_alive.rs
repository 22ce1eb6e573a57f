//! What the fields of a KeepAlive mean when they are left at 0.

use std::time::Duration;

use crate::{
    Failure,
    lease::{CACHE_TERM, PROXY_CACHE_TERM, SHORT_TERM},
    limits::{MAX_PARTITIONS, PAGE_KEYS},
    time::from_ms,
    v1::{Grant, Identity, KeepAliveRequest},
};

impl KeepAliveRequest {
    /// Whether the call starts a new tenure. A check-in has no tenure to name.
    pub fn is_check_in(&self) -> bool {
        self.tenure == 0
    }

    /// Whether the session has made a change in some partition, and so may hold something there.
    pub fn has_joined(&self) -> bool {
        self.joins.iter().any(|join| join.number != 0)
    }

    /// Whether the call is the first check-in of a session, which has nothing to lose yet.
    pub fn starts_session(&self) -> bool {
        let is_proxy = self.identity.as_ref().is_some_and(Identity::is_proxy);
        self.is_check_in() && !self.resumes && !self.has_joined() && !is_proxy
    }

    /// Refuses a call with a list that is too long. A grantor keeps a KeepAlive for seconds, and an
    /// item can take many times more memory than its encoding.
    pub(crate) fn check_lists(&self) -> Result<(), Failure> {
        let longest = self.holding.len().max(self.subscribe.len()).max(self.unsubscribe.len());
        let may_withhold =
            !self.is_check_in() || self.identity.as_ref().is_some_and(Identity::is_proxy);
        let why = if longest > PAGE_KEYS {
            format!("a KeepAlive names at most {PAGE_KEYS} keys in one list")
        } else if self.joins.len() > MAX_PARTITIONS as usize {
            "a KeepAlive names each partition at most once".into()
        } else if !may_withhold && !self.withheld.is_empty() {
            "only a proxy withholds acknowledgements".into()
        } else {
            return Ok(());
        };
        Err(Failure::invalid(why))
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::{Join, Key};

    #[test]
    fn lists_that_would_take_much_memory_are_refused() {
        let empty = KeepAliveRequest::default;
        let keys = |count| vec![Key::default(); count];
        for call in [
            KeepAliveRequest { joins: vec![Join::default(); 257], ..empty() },
            KeepAliveRequest { holding: keys(PAGE_KEYS + 1), ..empty() },
            KeepAliveRequest { subscribe: keys(PAGE_KEYS + 1), ..empty() },
            KeepAliveRequest { unsubscribe: keys(PAGE_KEYS + 1), ..empty() },
            KeepAliveRequest { withheld: vec![1], ..empty() },
        ] {
            assert!(call.check_lists().is_err(), "{call:?}");
        }
        let joins = vec![Join::default(); 256];
        KeepAliveRequest { joins, subscribe: keys(PAGE_KEYS), ..empty() }.check_lists().unwrap();
    }
}

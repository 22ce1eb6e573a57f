//! How long leases are.

use std::time::Duration;

use rimlock_proto::{
    lease::{LONGEST_LEASE, MIN_LEASE},
    time::from_ms,
};

/// The leases that one grantor gives.
#[derive(Clone, Copy, Debug)]
pub struct LeasePolicy {
    /// The lease of a session that asks for none.
    pub default: Duration,
    /// The longest lease that a session may ask for.
    pub max: Duration,
}

impl LeasePolicy {
    /// Checks an operator's settings.
    pub fn new(default: Duration, max: Duration) -> Result<Self, String> {
        if !(MIN_LEASE..=LONGEST_LEASE).contains(&default) || max > LONGEST_LEASE {
            return Err(format!(
                "a lease lasts from 2 s to an hour, not {:?}",
                if max > LONGEST_LEASE { max } else { default }
            ));
        }
        if max < default {
            return Err(format!(
                "the lease, {default:?}, is longer than the longest lease, {max:?}"
            ));
        }
        Ok(Self { default, max })
    }

    /// The lease for a KeepAlive's `lease_ms`, within this policy's bounds. It is `None` if the
    /// carrier asked for no particular length.
    pub fn requested(&self, lease_ms: u32) -> Option<Duration> {
        (lease_ms != 0).then(|| from_ms(lease_ms).min(self.max).max(MIN_LEASE))
    }
}

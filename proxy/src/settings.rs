//! The settings that a proxy's decisions depend on.

use rimlock_grantor::LeasePolicy;

/// An operator's settings.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The leases that the proxy gives.
    pub leases: LeasePolicy,
    /// The most bytes that the proxy's cache holds.
    pub cache_bytes: u64,
    /// Lets the proxy grant more than it holds, to show that the simulation's checks can fail.
    #[cfg(feature = "faults")]
    pub skip_lease_cap: bool,
}

impl Settings {
    /// Returns these settings, with nothing broken on purpose.
    pub fn new(leases: LeasePolicy, cache_bytes: u64) -> Self {
        Self {
            leases,
            cache_bytes,
            #[cfg(feature = "faults")]
            skip_lease_cap: false,
        }
    }

    /// Whether grants are cut to the proxy's own lease, as they are unless a test says otherwise.
    pub(crate) fn caps_grants(&self) -> bool {
        #[cfg(feature = "faults")]
        if self.skip_lease_cap {
            return false;
        }
        true
    }
}

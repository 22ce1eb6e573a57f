//! The settings that a proxy's decisions depend on.

use std::time::Duration;

use rimlock_grantor::{LeasePolicy, Stretching};
use rimlock_proto::lease::DEFAULT_MAX_LEASE;

pub(crate) const DEFAULT_MAX_RENEWALS: u32 = 10_000;
/// The shards that watch a key are kept as the bits of one word.
pub(crate) const MAX_SHARDS: usize = u64::BITS as usize;

/// An operator's settings.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The leases that the proxy gives.
    pub leases: LeasePolicy,
    /// The number of renewals a second past which the default lease is stretched.
    pub max_renewals: u32,
    /// The default lease is never stretched past this.
    pub longest_stretched: Duration,
    /// How many parts the proxy's clients are divided into, each under a lock of its own. It is
    /// from 1 to 64.
    pub shards: usize,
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
            max_renewals: DEFAULT_MAX_RENEWALS,
            longest_stretched: DEFAULT_MAX_LEASE,
            shards: 2,
            cache_bytes,
            #[cfg(feature = "faults")]
            skip_lease_cap: false,
        }
    }

    pub(crate) fn stretching(&self) -> Stretching {
        Stretching { max_renewals: self.max_renewals, longest: self.longest_stretched }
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

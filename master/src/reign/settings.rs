//! The settings that an operator gives to every reign of a server.

use rimlock_grantor::LeasePolicy;

/// An operator's settings for a master.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The lengths of the leases that the master gives.
    pub leases: LeasePolicy,
    /// The number of renewals a second past which the default lease is stretched.
    pub max_renewals: u32,
    /// The most memory that one partition's nodes may take.
    pub max_partition_bytes: u64,
    /// Whether every reply gets a short term, and not only those about busy nodes.
    pub short_cache_terms: bool,
    /// Lets changes ignore cachers, to show that the checks can fail.
    #[cfg(feature = "faults")]
    pub skip_gate_wait: bool,
}

impl Settings {
    /// Returns settings with no limit on memory, and with nothing broken on purpose.
    pub fn new(leases: LeasePolicy, max_renewals: u32) -> Self {
        Self {
            leases,
            max_renewals,
            max_partition_bytes: u64::MAX,
            short_cache_terms: false,
            #[cfg(feature = "faults")]
            skip_gate_wait: false,
        }
    }

    /// Whether changes wait for cachers. They always do, unless a test has broken the gate.
    pub(super) fn gate_waits(&self) -> bool {
        #[cfg(feature = "faults")]
        if self.skip_gate_wait {
            return false;
        }
        true
    }
}

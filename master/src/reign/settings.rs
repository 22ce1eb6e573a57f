//! The settings that an operator gives to every reign of a server.

use rimlock_grantor::LeasePolicy;

use crate::log::change::Op;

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
    /// Drops the second half of each transaction's steps, to show that the checks can fail.
    #[cfg(feature = "faults")]
    pub halve_transactions: bool,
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
            #[cfg(feature = "faults")]
            halve_transactions: false,
        }
    }

    /// What is logged of `op`. That is all of it, unless a test has broken transactions.
    pub(super) fn op_to_log(&self, op: Op) -> Op {
        match op {
            #[cfg(feature = "faults")]
            Op::Transact(mut transaction) if self.halve_transactions => {
                transaction.steps.truncate(transaction.steps.len().div_ceil(2));
                Op::Transact(transaction)
            }
            op => op,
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

//! Stretches the default lease, so that a grantor's renewals stay under the rate that is set.

use std::time::Duration;

use rimlock_proto::{
    lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE, renewal_period},
    time::{from_ms, to_ms},
};

use crate::LeasePolicy;

/// How many times a carrier is renewed in the length of its lease, whatever that length is.
const RENEWALS_PER_LEASE: f64 =
    DEFAULT_LEASE.as_secs_f64() / renewal_period(DEFAULT_LEASE).as_secs_f64();
/// Rates are summed as whole renewals in this span, so that removing one undoes adding it exactly.
const RATE_SPAN: Duration = Duration::from_secs(1000);
/// Carriers with the default lease keep this share of the rate, however much the others use.
const MIN_DEFAULT_SHARE: f64 = 0.25;

/// When a grantor stretches its default lease, and how far.
#[derive(Clone, Copy, Debug)]
pub struct Stretching {
    /// The number of renewals a second past which the lease is stretched.
    pub max_renewals: u32,
    /// The lease is never stretched past this.
    pub longest: Duration,
}

impl Stretching {
    /// Stretches up to 60 s, but not past the longest lease of `policy`.
    pub fn within(policy: &LeasePolicy, max_renewals: u32) -> Self {
        Self { max_renewals, longest: DEFAULT_MAX_LEASE.min(policy.max) }
    }

    /// What the `default` lease becomes at a grantor that has `all_carriers`, some of which have
    /// `requested` leases.
    pub fn stretch(
        &self,
        default: Duration,
        all_carriers: usize,
        requested: RequestedLeases,
    ) -> Duration {
        let max_rate = f64::from(self.max_renewals);
        let requested_rate = requested.renewals as f64 / RATE_SPAN.as_secs_f64();
        let rate_left = (max_rate - requested_rate).max(max_rate * MIN_DEFAULT_SHARE);
        let stretchable = all_carriers - requested.carriers;
        let needed_seconds = RENEWALS_PER_LEASE * stretchable as f64 / rate_left;
        let mut lease = default;
        // The lease grows in steps of a quarter, because a master logs each new length.
        while lease < self.longest && lease.as_secs_f64() < needed_seconds {
            lease = (lease * 5 / 4).min(self.longest);
        }
        from_ms(to_ms(lease))
    }
}

/// The renewals of the carriers that have a lease of their own, which is never stretched.
#[derive(Clone, Copy, Default)]
pub struct RequestedLeases {
    carriers: usize,
    /// How many renewals those carriers need in [`RATE_SPAN`].
    renewals: u64,
}

impl RequestedLeases {
    /// Changes the lease that a carrier asks for, which is kept in `recorded`.
    pub fn set(&mut self, recorded: &mut Option<Duration>, requested: Option<Duration>) {
        if let Some(lease) = std::mem::replace(recorded, requested) {
            self.carriers -= 1;
            self.renewals -= renewals_in_span(lease);
        }
        if let Some(lease) = requested {
            self.carriers += 1;
            self.renewals += renewals_in_span(lease);
        }
    }

    /// Adds the requested leases of another shard.
    pub fn add(&mut self, other: Self) {
        self.carriers += other.carriers;
        self.renewals += other.renewals;
    }
}

fn renewals_in_span(lease: Duration) -> u64 {
    (RENEWALS_PER_LEASE * RATE_SPAN.as_millis() as f64) as u64 / u64::from(to_ms(lease))
}

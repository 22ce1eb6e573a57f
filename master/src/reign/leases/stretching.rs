//! Stretches the default lease, so that a master's renewals stay under the rate that is set.

use std::time::Duration;

use rimlock_proto::{
    lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE, renewal_period},
    time::{from_ms, to_ms},
};

use crate::reign::{lease_record::LeaseRecord, settings::Settings};

/// How many times a carrier is renewed in the length of its lease, whatever that length is.
const RENEWALS_PER_LEASE: f64 =
    DEFAULT_LEASE.as_secs_f64() / renewal_period(DEFAULT_LEASE).as_secs_f64();
/// Rates are summed as whole renewals in this span, so that removing one undoes adding it exactly.
const RATE_SPAN: Duration = Duration::from_secs(1000);
/// Carriers with the default lease keep this share of the rate, however much the others use.
const MIN_DEFAULT_SHARE: f64 = 0.25;

/// The renewals of the carriers that asked for a lease of their own, which is never stretched.
#[derive(Default)]
pub(super) struct RequestedLeases {
    carriers: usize,
    /// How many renewals those carriers need in [`RATE_SPAN`].
    renewals: u64,
}

impl RequestedLeases {
    /// Changes the lease that a carrier asks for.
    pub fn set(&mut self, record: &mut LeaseRecord, requested: Option<Duration>) {
        if let Some(lease) = record.requested {
            self.carriers -= 1;
            self.renewals -= renewals_in_span(lease);
        }
        if let Some(lease) = requested {
            self.carriers += 1;
            self.renewals += renewals_in_span(lease);
        }
        record.requested = requested;
    }

    /// The default lease of a master that has `all_carriers`.
    pub fn default_lease(&self, settings: &Settings, all_carriers: usize) -> Duration {
        let max_rate = f64::from(settings.max_renewals);
        let requested_rate = self.renewals as f64 / RATE_SPAN.as_secs_f64();
        let rate_left = (max_rate - requested_rate).max(max_rate * MIN_DEFAULT_SHARE);
        let needed_seconds = RENEWALS_PER_LEASE * (all_carriers - self.carriers) as f64 / rate_left;
        let mut lease = settings.leases.default;
        let longest = DEFAULT_MAX_LEASE.min(settings.leases.max).max(lease);
        // The lease grows in steps of a quarter, because each new length is logged for each carrier.
        while lease < longest && lease.as_secs_f64() < needed_seconds {
            lease = (lease * 5 / 4).min(longest);
        }
        from_ms(to_ms(lease))
    }
}

fn renewals_in_span(lease: Duration) -> u64 {
    (RENEWALS_PER_LEASE * RATE_SPAN.as_millis() as f64) as u64 / u64::from(to_ms(lease))
}

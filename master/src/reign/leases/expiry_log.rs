//! Logs the carriers whose lease has run out, without flooding the log when a network fails.

use std::time::Duration;

use rimlock_grantor::KnownCarrier;
use rimlock_proto::{PartitionId, time::Time};

use crate::reign::lease_record::LeaseRecord;

/// At most one client is named in this time. Proxies are few, so each is named.
const NAME_A_CLIENT_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct ExpiryLog {
    quiet_until: Time,
    /// How many clients have expired since the last line, and have not been named.
    unnamed: u64,
}

impl ExpiryLog {
    pub fn expired(
        &mut self,
        now: Time,
        partition: PartitionId,
        carrier: &KnownCarrier<LeaseRecord>,
    ) {
        let identity = &carrier.identity;
        if carrier.is_proxy() {
            let proxy = &identity.proxy_address;
            tracing::warn!(%partition, carrier = %carrier.id, ?proxy, "a proxy's lease has run out");
        } else if now < self.quiet_until {
            self.unnamed += 1;
        } else {
            self.quiet_until = now + NAME_A_CLIENT_EVERY;
            tracing::info!(
                %partition,
                carrier = %carrier.id,
                host = ?identity.host,
                pid = identity.pid,
                "a client's lease has run out"
            );
        }
    }

    /// Logs how many clients have gone unnamed, once the quiet time is over.
    pub fn flush(&mut self, now: Time, partition: PartitionId) {
        if self.unnamed > 0 && now >= self.quiet_until {
            let clients = std::mem::take(&mut self.unnamed);
            tracing::info!(%partition, clients, "the leases of more clients have run out");
        }
    }
}

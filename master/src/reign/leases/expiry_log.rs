//! Logs the carriers whose lease has run out, without flooding the log when a network fails.

use rimlock_grantor::KnownCarrier;
use rimlock_proto::{PartitionId, time::Time};

use crate::reign::{lease_record::LeaseRecord, log_limit::LogLimit};

#[derive(Default)]
pub(super) struct ExpiryLog {
    /// The limit is only for clients. Proxies are few, so each is named.
    clients: LogLimit,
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
        } else if self.clients.allows(now) {
            tracing::info!(
                %partition,
                carrier = %carrier.id,
                host = ?identity.host,
                pid = identity.pid,
                "a client's lease has run out"
            );
        }
    }

    /// Logs how many clients have gone unnamed, if any have.
    pub fn flush(&mut self, now: Time, partition: PartitionId) {
        if let Some(clients) = self.clients.take_left_out(now) {
            tracing::info!(%partition, clients, "the leases of more clients have run out");
        }
    }
}

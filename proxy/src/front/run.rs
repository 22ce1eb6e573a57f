//! Running a proxy, and stopping it so that no writer has to wait for its lease.

use std::{sync::Arc, time::Duration};

use futures_util::future::{join, join_all};
use rimlock_carrier::{Carrier, CarrierState};
use rimlock_proto::{
    lease::MAX_DRIFT_PERCENT,
    time::{Time, to_ms},
};

use super::state::Front;
use crate::clients::Clients;

const TICK: Duration = Duration::from_millis(50);
/// How long a draining proxy waits for its clients to say that they have left.
const DRAIN_WAIT: Duration = Duration::from_secs(1);
/// How often a draining proxy looks whether its clients have left.
const DRAIN_POLL: Duration = Duration::from_millis(10);

/// Stops the carrier's links when the future that runs the proxy is dropped.
struct StopOnDrop<'a>(&'a Carrier<Clients>);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Front {
    /// Keeps the proxy's leases and its clients' bindings, until the future is dropped.
    pub async fn run(self: Arc<Self>) {
        let _stop = StopOnDrop(&self.carrier);
        for partition in self.map.partitions() {
            self.carrier.start_link(&mut self.carrier.lock(), partition);
        }
        let calls = self.map.partitions().map(|partition| self.send_binding_calls(partition));
        // Tokio's budget would let this one task advance only 128 calls each time that all the
        // clients' connections have had their turns.
        tokio::task::unconstrained(join(self.keep_ticking(), join_all(calls))).await;
    }

    async fn keep_ticking(&self) {
        loop {
            self.carrier.clock().sleep(TICK).await;
            self.with_state(|CarrierState { links, handler, .. }, now| {
                handler.tick(now, links);
                for (partition, gauge) in self.map.partitions().zip(&self.has_lease) {
                    gauge.set(u8::from(now < links.cache.deadline(partition)));
                }
            });
        }
    }

    /// Sends the clients elsewhere, and gives up the proxy's right to cache.
    ///
    /// If some client does not answer, the masters are told how long its cache may still be valid.
    /// A session that is still bound to the proxy lasts until the proxy's lease ends.
    pub async fn drain(&self) {
        let clock = self.carrier.clock();
        let give_up = clock.now() + DRAIN_WAIT;
        self.with_state(|state, _| state.handler.drain());
        while clock.now() < give_up.min(self.clients_cache_until()) {
            clock.sleep(DRAIN_POLL).await;
        }
        let leave_in_ms = as_master_must_wait_ms(self.clients_cache_until() - clock.now());
        let leaves = self.carrier.stop().into_iter().map(|mut call| {
            call.request.leave_in_ms = Some(leave_in_ms);
            // The call acknowledges no notice, since the clients may not have acknowledged them all.
            call.request.received = 0;
            self.carrier.send_leave(call)
        });
        join_all(leaves).await;
    }

    /// When the last client's cache stops being valid. That is in the past if none caches anything.
    fn clients_cache_until(&self) -> Time {
        self.with_state(|state, _| state.handler.grantor.last_cache_deadline())
            .unwrap_or(Time::ZERO)
    }
}

/// How many milliseconds a master must wait to be sure that `span` has passed at the proxy. The
/// master's clock may run faster, so this allows for more than the greatest drift, and rounds up.
fn as_master_must_wait_ms(span: Duration) -> u32 {
    if span.is_zero() {
        return 0;
    }
    to_ms(span * (100 + MAX_DRIFT_PERCENT + 1) / 100) + 1
}

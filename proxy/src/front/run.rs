//! Running a proxy, and stopping it so that no writer has to wait for its lease.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::join_all;
use rimlock_carrier::Carrier;
use rimlock_proto::{
    lease::MAX_DRIFT_PERCENT,
    time::{Time, to_ms},
};
use rimlock_server::SeenSweeps;
use tokio::{
    runtime::Handle,
    task::{JoinSet, unconstrained},
};

use super::state::Front;
use crate::{
    clients::Clients,
    shards::{ProxyHandler, ShardId},
};

const TICK: Duration = Duration::from_millis(50);
/// How often the clients are counted, and the proxy's gauges are set.
const COUNT_EVERY: Duration = Duration::from_millis(100);
/// How long a draining proxy waits for its clients to say that they have left.
const DRAIN_WAIT: Duration = Duration::from_secs(1);
/// How often a draining proxy looks whether its clients have left.
const DRAIN_POLL: Duration = Duration::from_millis(10);

/// Stops the carrier's links when the future that runs the proxy is dropped.
struct StopOnDrop<'a>(&'a Carrier<ProxyHandler>);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Front {
    /// Keeps the proxy's leases and its clients' bindings, until the future is dropped. The links to
    /// the masters run on `lease_runtime`.
    pub async fn run(self: Arc<Self>, lease_runtime: Handle) {
        let _stop = StopOnDrop(&self.carrier);
        for partition in self.map.partitions() {
            let _entered = lease_runtime.enter();
            self.carrier.start_link(&mut self.carrier.lock(), partition);
        }
        let mut tasks = JoinSet::new();
        tasks.spawn(self.clone().keep_counting());
        for shard in self.shards.all() {
            tasks.spawn(self.clone().keep_ticking(shard));
            tasks.spawn(self.clone().send_events(shard));
        }
        for partition in self.map.partitions() {
            // Tokio's budget would let this task advance only 128 calls each time that all the
            // clients' connections have had their turns.
            tasks.spawn(unconstrained(self.clone().send_binding_calls(partition)));
        }
        // None of the tasks ever returns, so this passes on the first panic.
        tasks.join_all().await;
    }

    async fn keep_ticking(self: Arc<Self>, shard: ShardId) {
        let mut seen_sweeps = SeenSweeps::default();
        loop {
            self.carrier.clock().sleep(TICK).await;
            let has_swept = self.admission.has_swept(&mut seen_sweeps);
            self.update(shard, |clients, now| {
                if has_swept {
                    clients.on_swept(now);
                }
                clients.tick(now);
            });
        }
    }

    /// Sends the shard's events as the proxy has the CPU for them.
    async fn send_events(self: Arc<Self>, shard: ShardId) {
        let has_events = || self.shards.look(shard, |it, _| it.grantor.has_events().then_some(()));
        loop {
            self.shards.events_queued(shard).wait_for(has_events).await;
            let budget = self.admission.turn_for_events().await;
            self.shards.look(shard, |clients, _| clients.grantor.send_events(budget));
        }
    }

    async fn keep_counting(self: Arc<Self>) {
        loop {
            self.carrier.clock().sleep(COUNT_EVERY).await;
            let (mut state, now) = self.carrier.lock_now();
            state.handler.adjust_lease();
            for (partition, gauge) in self.map.partitions().zip(&self.has_lease) {
                gauge.set(u8::from(now < state.links.cache.lease(partition).cache_deadline));
            }
        }
    }

    /// Sends the clients elsewhere, and gives up the proxy's right to cache.
    ///
    /// If some client does not answer, the masters are told how long its cache may still be valid.
    /// A session that is still bound to the proxy lasts until the proxy's lease ends.
    pub async fn drain(&self) {
        let clock = self.carrier.clock();
        let give_up = clock.now() + DRAIN_WAIT;
        self.is_draining.store(true, SeqCst);
        for shard in self.shards.all() {
            self.shards.look(shard, |clients, _| clients.drain());
        }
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
        let last_deadline = |clients: &mut Clients, _| clients.grantor.last_cache_deadline();
        let deadlines =
            self.shards.all().filter_map(|shard| self.shards.look(shard, last_deadline));
        deadlines.max().unwrap_or(Time::ZERO)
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

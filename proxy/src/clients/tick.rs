//! Doing what has become due, after each event and as time passes.

use rimlock_carrier::Urgency;
use rimlock_proto::time::Time;

use super::{state::Clients, upstream::Upstream};

impl Clients {
    /// Does all that the last event has made due. Renewals go before notices, since a reply that
    /// renews carries the client's notices as well.
    pub fn follow_up(&mut self, now: Time, upstream: &mut impl Upstream) {
        self.release_acks(now, upstream);
        for tenure in self.grantor.take_due(now) {
            self.renew(now, upstream, tenure);
        }
        for key in self.grantor.take_unwatched() {
            upstream.unsubscribe(&key);
        }
        self.grantor.send_notices();
        for state in &self.partitions {
            if state.bindings.has_calls() {
                state.calls_queued.raise();
            }
        }
    }

    /// Stops withholding the acknowledgements that no longer wait for a client. Each master is told
    /// at once, because a writer is waiting there.
    fn release_acks(&mut self, now: Time, upstream: &mut impl Upstream) {
        for subject in self.grantor.take_acknowledged(now) {
            if self.grantor.awaits_ack(&subject) {
                continue;
            }
            for (partition, state) in self.map.partitions().zip(&mut self.partitions) {
                if let Some(waited) = state.withheld.release(now, &subject) {
                    self.metrics.invalidation_wait.record(waited);
                    upstream.hurry(partition);
                }
            }
        }
    }

    /// Does what the passing of time has made due. It is called every few tens of milliseconds.
    pub fn tick(&mut self, now: Time, upstream: &mut impl Upstream) {
        for (partition, state) in self.map.partitions().zip(&mut self.partitions) {
            // An overdue session is reported only after a renewal that is requested from now on.
            if state.urgency == Urgency::WhenDue && state.bindings.has_overdue(now) {
                upstream.hurry(partition);
            }
            state.bindings.debug_check();
        }
        self.follow_up(now, upstream);
        self.forget_silent_clients(now);
        self.metrics.sessions.set(self.grantor.carriers().len() as f64);
        self.grantor.debug_check();
    }
}

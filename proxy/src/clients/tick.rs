//! Doing what has become due, after each event and as time passes.

use rimlock_proto::time::Time;

use super::state::Clients;

impl Clients {
    /// Does all that the last event has made due, but for events, which wait for their turn.
    /// Renewals go before notices, since a reply that renews carries the client's notices as well.
    pub fn follow_up(&mut self, now: Time) {
        self.release_acks(now);
        for tenure in self.grantor.take_due(now) {
            self.renew(now, tenure);
        }
        self.grantor.send_notices();
    }

    /// Stops withholding the acknowledgements that no longer wait for a client. Each master is told
    /// at once, because a writer is waiting there.
    fn release_acks(&mut self, now: Time) {
        for subject in self.grantor.take_acknowledged(now) {
            if self.grantor.awaits_ack(&subject) {
                continue;
            }
            for (partition, state) in self.map.partitions().zip(&mut self.partitions) {
                if let Some(waited) = state.withheld.release(now, &subject) {
                    self.metrics.invalidation_wait.record(waited);
                    self.to_hurry.insert(partition);
                }
            }
        }
    }

    /// Takes the news that the proxy has read all that had reached it.
    pub fn on_swept(&mut self, now: Time) {
        self.clock.swept(now);
        self.grantor.lag.on_swept(now);
        for state in &mut self.partitions {
            state.bindings.on_swept(now);
        }
    }

    /// Does what the passing of time has made due. It is called every few tens of milliseconds.
    pub fn tick(&mut self, now: Time) {
        self.follow_up(now);
        for (partition, state) in self.map.partitions().zip(&mut self.partitions) {
            // An overdue session is reported only after a renewal that is requested from now on.
            if !state.has_asked_to_report && state.bindings.has_overdue(now) {
                self.to_hurry.insert(partition);
            }
            state.bindings.debug_check();
        }
        self.forget_silent_clients(now);
        self.grantor.debug_check();
    }
}

//! A shard's part in the proxy's own KeepAlives, and what the masters' answers mean for its clients.

use std::time::Duration;

use rimlock_carrier::{HeldLease, Notice, Urgency};
use rimlock_grantor::{AckSubject, NamedJoin};
use rimlock_partition_map::Key;
use rimlock_proto::{
    Epoch, Failure, PartitionId, SessionId,
    time::{Time, to_ms},
    v1::{AttachReply, KeepAliveRequest},
};

use super::state::Clients;
use crate::bindings::RosterEntry;

/// A renewal of the proxy's own lease on one partition.
#[derive(Clone, Copy)]
pub(crate) struct OwnRenewal {
    pub lease: HeldLease,
    pub epoch: Option<Epoch>,
    pub roster: Option<RosterEntry>,
    /// How long sessions may need to move to the slowest proxy.
    pub move_wait: Duration,
}

impl Clients {
    /// Starts a new tenure of the proxy's at the master of `partition`. Adds to `keys` what the
    /// clients may have cached from there.
    pub fn on_check_in(&mut self, partition: PartitionId, keys: &mut Vec<Key>) {
        // The withheld numbers belong to the old tenure. Their keys are among those that the
        // check-in names, so a master that still waits for one will invalidate it again.
        self.partitions[partition.index()].withheld.clear();
        let cached = self.grantor.cached_keys().filter(|key| self.map.of_key(key) == partition);
        keys.extend(cached.cloned());
    }

    /// Adds this shard's part to the proxy's KeepAlive, and says how soon it needs the reply.
    pub fn prepare_request(
        &mut self,
        now: Time,
        partition: PartitionId,
        request: &mut KeepAliveRequest,
    ) -> Urgency {
        self.to_hurry.remove(&partition);
        request.move_wait_ms = request.move_wait_ms.max(to_ms(self.grantor.lag.move_wait(now)));
        let state = &mut self.partitions[partition.index()];
        request.withheld.extend(state.withheld.numbers());
        state.bindings.on_renewal_requested(now);
        // The end of an overdue session can be reported only once this call has been answered.
        state.has_asked_to_report = state.bindings.has_overdue(now);
        if state.has_asked_to_report { Urgency::AtOnce } else { Urgency::WhenDue }
    }

    /// Passes a notice from the master of `partition` on to the clients concerned.
    pub fn take_notice(&mut self, now: Time, partition: PartitionId, notice: &Notice) {
        match *notice {
            Notice::Invalidated { ref key, number } => {
                self.grantor.invalidate(now, key);
                self.withhold_if_awaited(now, partition, AckSubject::Key(key.clone()), number);
            }
            Notice::Event { ref subscription, ref path, ref event } => {
                self.grantor.publish(subscription, path, event);
            }
            Notice::Recheck(ref key) => self.grantor.recheck_all(key),
            Notice::Unused(ref unused) => {
                if let Ok(session) = SessionId::from_bytes(&unused.session) {
                    let join = NamedJoin::from_wire(unused.join);
                    self.bindings(partition).end_unless_carried(session, unused.moves, join);
                }
            }
            Notice::Evicted { session, number } => {
                tracing::info!(%session, %partition, "a session was evicted at its partition");
                self.bindings(partition).on_evicted(now, session);
                self.grantor.evict(session.into(), session);
                self.withhold_if_awaited(now, partition, AckSubject::Session(session), number);
            }
        }
    }

    /// Withholds the acknowledgement of the notice `number`, if a client has yet to give its own.
    fn withhold_if_awaited(
        &mut self,
        now: Time,
        partition: PartitionId,
        subject: AckSubject,
        number: u64,
    ) {
        if self.grantor.awaits_ack(&subject) {
            self.partitions[partition.index()].withheld.insert(now, subject, number);
        }
    }

    /// Takes a renewal of the proxy's own lease on `partition`.
    pub fn take_renewal(&mut self, now: Time, partition: PartitionId, renewal: OwnRenewal) {
        let state = &mut self.partitions[partition.index()];
        state.lease = renewal.lease;
        state.bindings.on_renewed(now, renewal.epoch, renewal.roster, renewal.move_wait);
        for tenure in std::mem::take(&mut state.short_granted) {
            self.grantor.renew_soon(tenure);
        }
    }

    /// Takes the master's final answer to an `Attach`, and tells the client without delay.
    pub fn on_attach_answered(
        &mut self,
        now: Time,
        partition: PartitionId,
        session: SessionId,
        moves: u64,
        answer: Result<AttachReply, Failure>,
    ) {
        let state = &mut self.partitions[partition.index()];
        state.bindings.on_attach_answered(now, session, moves, answer);
        if let Some((tenure, _)) = self.grantor.find(session.into()) {
            state.short_granted.remove(&tenure);
            self.grantor.renew_soon(tenure);
        }
        self.follow_up(now);
    }
}

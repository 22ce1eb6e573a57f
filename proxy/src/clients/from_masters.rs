//! The proxy's part in its own KeepAlives, and what the masters' answers mean for its clients.
//!
//! A proxy has one link for each partition, so the scope of a link is always a single partition.

use rimlock_carrier::{
    CacheAtCheckIn, LeaseHandler, Links, Notice, Plan, ReceivedGrants, Scope, Urgency,
};
use rimlock_grantor::{AckSubject, NamedJoin};
use rimlock_proto::{
    Epoch, Failure, PartitionId, SessionId,
    lease::PROXY_RENEWAL_PERIOD,
    time::Time,
    v1::{AttachReply, KeepAliveRequest},
};

use super::{state::Clients, upstream::Upstream};
use crate::bindings::RosterEntry;

impl LeaseHandler for Clients {
    fn on_check_in(&mut self, scope: &Scope) -> CacheAtCheckIn {
        let partition = scope.first();
        // The withheld numbers belong to the old tenure. Their keys are among those that the
        // check-in names, so a master that still waits for one will invalidate it again.
        self.partitions[partition.index()].withheld.clear();
        let keys = self.grantor.cached_keys().filter(|key| self.map.of_key(key) == partition);
        CacheAtCheckIn::Keep { downstream: keys.cloned().collect() }
    }

    fn prepare_request(
        &mut self,
        now: Time,
        scope: &Scope,
        request: &mut KeepAliveRequest,
    ) -> Urgency {
        let state = &mut self.partitions[scope.first().index()];
        request.withheld = state.withheld.numbers();
        state.bindings.on_renewal_requested(now);
        // The end of an overdue session can be reported only once this call has been answered.
        state.urgency =
            if state.bindings.has_overdue(now) { Urgency::AtOnce } else { Urgency::WhenDue };
        state.urgency
    }

    fn on_notice(&mut self, now: Time, _: &mut Links, scope: &Scope, notice: Notice) {
        self.take_notice(now, scope.first(), notice);
    }

    fn on_grants(
        &mut self,
        now: Time,
        _: &mut Links,
        scope: &Scope,
        received: ReceivedGrants<'_>,
    ) -> Plan {
        let epoch = received.grants.first().map(|timed| Epoch(timed.grant.epoch));
        let epoch = epoch.filter(|epoch| epoch.0 != 0);
        self.take_renewal(now, scope.first(), epoch, RosterEntry::from_wire(received.roster));
        Plan::RenewAt(now + PROXY_RENEWAL_PERIOD)
    }

    fn after_reply(&mut self, now: Time, links: &mut Links) {
        self.follow_up(now, links);
    }
}

impl Clients {
    /// Passes a notice from the master of `partition` on to the clients concerned.
    pub(super) fn take_notice(&mut self, now: Time, partition: PartitionId, notice: Notice) {
        match notice {
            Notice::Invalidated { key, number } => {
                self.grantor.invalidate(now, &key);
                self.withhold_if_awaited(now, partition, AckSubject::Key(key), number);
            }
            Notice::Event { subscription, path, event } => {
                self.grantor.publish(&subscription, &path, &event);
            }
            Notice::Recheck(key) => self.grantor.recheck_all(&key),
            Notice::Unused(unused) => {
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
    pub(super) fn take_renewal(
        &mut self,
        now: Time,
        partition: PartitionId,
        epoch: Option<Epoch>,
        roster: Option<RosterEntry>,
    ) {
        let state = &mut self.partitions[partition.index()];
        if let Some(epoch) = epoch
            && state.bindings.epoch() != Some(epoch)
        {
            tracing::info!(%partition, %epoch, "checked in with the master");
        }
        state.bindings.on_renewed(now, epoch, roster);
        for tenure in std::mem::take(&mut state.short_granted) {
            self.grantor.renew_soon(tenure);
        }
    }

    /// Takes the master's final answer to an `Attach`, and tells the client without delay.
    pub fn on_attach_answered(
        &mut self,
        now: Time,
        upstream: &mut impl Upstream,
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
        self.follow_up(now, upstream);
    }
}

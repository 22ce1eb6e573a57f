//! What a client's held KeepAlive is granted.
//!
//! The reply has a separate grant for each partition, which ends after the client's whole lease or
//! with the proxy's own lease on that partition, whichever comes first. That is inequality 2 of
//! [`rimlock_proto::lease`]. The proxy holds a longer lease than it grants and renews it often, so
//! normally it can grant a whole lease. While a master is away, the grants for its partition shrink
//! and then stop. Each client that got a short grant is renewed again as soon as the proxy has been.
//!
//! Where the client names a join, the grant also covers the session's locks. Such a grant is made
//! only while the session is bound to the proxy: see [`crate::bindings`].

use std::time::Duration;

use rimlock_grantor::{NamedJoin, Renewal};
use rimlock_proto::{
    Code, Failure, PartitionId, SessionId, Tenure, lease,
    time::{Time, from_ms, to_ms},
    v1::Grant,
};

use super::{state::Clients, upstream::Upstream};
use crate::bindings::Verdict;

/// About how much CPU the move of one client takes, in all the processes that it touches.
const TIME_TO_MOVE: Duration = Duration::from_micros(200);

/// A join that a KeepAlive names, and the verdict on it.
#[derive(Clone, Copy)]
struct JoinStatus {
    named: NamedJoin,
    verdict: Verdict,
}

impl JoinStatus {
    /// Whether the verdict differs from what the client believes.
    fn is_unknown_to_client(&self) -> bool {
        match self.verdict {
            Verdict::Bound(join) => join != self.named,
            Verdict::Lost => self.named != NamedJoin::New,
            Verdict::Stale => true,
            Verdict::Pending => false,
        }
    }
}

/// The held KeepAlive that is being renewed.
struct DueCall {
    tenure: Tenure,
    session: SessionId,
    /// The length of the client's whole lease.
    lease: Duration,
    /// When the call arrived, which is when its grants count from.
    arrived: Time,
}

impl Clients {
    /// For each partition, the status of the join that the client's held call names there. The
    /// list is empty if no call is held. A join that is not bound starts to attach.
    fn check_joins(&mut self, tenure: Tenure) -> Vec<Option<JoinStatus>> {
        let Some(carrier) = self.grantor.get(tenure) else { return Vec::new() };
        let Some(held) = carrier.held() else { return Vec::new() };
        let session = carrier.id.session();
        let lease = carrier.data.lease;
        let mut joins = Vec::with_capacity(self.partitions.len());
        for (partition, state) in self.map.partitions().zip(&mut self.partitions) {
            joins.push(held.join(partition).map(|named| {
                let verdict =
                    state.bindings.verdict(session, carrier.moves, named, &carrier.identity, lease);
                JoinStatus { named, verdict }
            }));
        }
        joins
    }

    /// Makes the client's held call due at once, if the client is wrong about one of its joins.
    pub(super) fn renew_soon_if_joins_changed(&mut self, tenure: Tenure) {
        if self.check_joins(tenure).iter().flatten().any(JoinStatus::is_unknown_to_client) {
            self.grantor.renew_soon(tenure);
        }
    }

    /// Answers the client's held call, which is due, unless the client has hung up.
    pub(super) fn renew(&mut self, now: Time, upstream: &impl Upstream, tenure: Tenure) {
        let joins = self.check_joins(tenure);
        let Some(carrier) = self.grantor.get(tenure) else { return };
        let Some(held) = carrier.held() else { return };
        let call = DueCall {
            tenure,
            session: carrier.id.session(),
            lease: carrier.data.lease,
            arrived: held.arrived,
        };
        if joins.iter().flatten().any(|join| join.verdict == Verdict::Stale) {
            let stale =
                Failure::new(Code::CheckIn, "the session has lapsed or moved: check in again");
            self.grantor.fail_held(tenure, stale);
            return;
        }

        let mut renewal = Renewal {
            lease: call.lease,
            spread: TIME_TO_MOVE * self.grantor.carriers().len() as u32,
            ..Renewal::default()
        };
        for (partition, join) in (0..).map(PartitionId).zip(joins) {
            self.add_grant(now, upstream, &call, partition, join, &mut renewal);
        }
        if self.settings.caps_grants() {
            assert_within_own_leases(upstream, call.arrived, &renewal.grants);
        }
        if self.grantor.renew(now, tenure, renewal) {
            let carrier = self.grantor.get_mut(tenure).expect("a renewed client is known");
            carrier.data.expected_by = now + call.lease;
        }
    }

    /// Adds to `renewal` what the client gets in `partition`, which may be nothing.
    fn add_grant(
        &mut self,
        now: Time,
        upstream: &impl Upstream,
        call: &DueCall,
        partition: PartitionId,
        join: Option<JoinStatus>,
        renewal: &mut Renewal,
    ) {
        let state = &mut self.partitions[partition.index()];
        let epoch = state.bindings.epoch().map_or(0, |epoch| epoch.0);
        let mut grant = Grant { partition: partition.0, epoch, ..Grant::default() };
        if let Some(JoinStatus { named, verdict }) = join {
            match verdict {
                Verdict::Bound(join) => {
                    state.bindings.extend(now, call.session, call.lease);
                    grant.join = join.to_wire();
                }
                Verdict::Lost => {
                    renewal.grants.push(Grant { join: named.to_wire(), lost: true, ..grant });
                    return;
                }
                Verdict::Pending => {
                    if state.bindings.attaches_progress(now) {
                        renewal.attaching.push(partition.0);
                    }
                    state.short_granted.insert(call.tenure);
                    return;
                }
                Verdict::Stale => unreachable!("a call with a stale join is failed, not renewed"),
            }
        }

        let mut until = now + call.lease;
        if self.settings.caps_grants() {
            until = until.min(upstream.lease_end(partition));
        }
        if until - now < lease::short_grant(call.lease) {
            state.short_granted.insert(call.tenure);
        }
        if until > now {
            renewal.grants.push(Grant { lease_ms: to_ms(until - call.arrived), ..grant });
        }
    }
}

/// Checks inequality 2 on the grants as they will be sent. Each is read as its receiver may read
/// it: for the partition that it names, in whole milliseconds, and from the arrival of the call.
fn assert_within_own_leases(upstream: &impl Upstream, arrived: Time, grants: &[Grant]) {
    for grant in grants.iter().filter(|grant| grant.lease_ms > 0) {
        assert!(
            arrived + from_ms(grant.lease_ms) <= upstream.lease_end(PartitionId(grant.partition)),
            "a proxy's grant ends no later than the proxy's own lease"
        );
    }
}

//! What a client's held KeepAlive is granted.
//!
//! The reply has a separate grant for each partition, which ends after the client's whole lease or
//! with the proxy's own lease on that partition, whichever comes first. That is inequality 2 of
//! [`rimlock_proto::lease`]. The proxy holds a longer lease than it grants and renews it often, so
//! normally it can grant a whole lease. While a master is away, the grants for its partition shrink
//! and then stop. Each client that got a short grant is renewed again as soon as the proxy has been.
//!
//! A grant's cache term likewise ends no later than the proxy's own, and has the same generation.
//!
//! Where the client names a join, the grant also covers the session's locks. Such a grant is made
//! only while the session is bound to the proxy: see [`crate::bindings`].

use std::{num::NonZeroU64, time::Duration};

use rimlock_grantor::{NamedJoin, Renewal};
use rimlock_proto::{
    Code, Failure, PartitionId, SessionId, Tenure, lease,
    time::{Time, from_ms, to_ms},
    v1::Grant,
};

use super::state::Clients;
use crate::bindings::Verdict;

/// The clients of a dead proxy spread their check-ins over at most this long.
const LONGEST_SPREAD: Duration = Duration::from_secs(8);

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
    cache_use: CacheUse,
}

/// For how long a grant lets a client serve its cache.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CacheUse {
    Term(Duration),
    /// The client knows nothing of terms, so its lease must end with the proxy's own term.
    WholeLease,
    /// The client knows nothing of terms, and is allowed to cache nothing.
    Never,
}

impl Clients {
    /// For each partition, the status of the join that the client's held call names there. The
    /// list is empty if no call is held. A join that is not bound starts to attach.
    fn check_joins(&mut self, tenure: Tenure) -> Vec<Option<JoinStatus>> {
        let Some(carrier) = self.grantor.get(tenure) else { return Vec::new() };
        let Some(held) = carrier.held() else { return Vec::new() };
        let session = carrier.id.session();
        let lease = self.lease_of(&carrier.data);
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
    pub(super) fn renew(&mut self, now: Time, tenure: Tenure) {
        let joins = self.check_joins(tenure);
        let Some(carrier) = self.grantor.get(tenure) else { return };
        let Some(held) = carrier.held() else { return };
        let call = DueCall {
            tenure,
            session: carrier.id.session(),
            lease: self.lease_of(&carrier.data),
            arrived: held.arrived,
            cache_use: match carrier.cache_term {
                Some(term) => CacheUse::Term(term),
                None if carrier.data.may_cache => CacheUse::WholeLease,
                None => CacheUse::Never,
            },
        };
        if joins.iter().flatten().any(|join| join.verdict == Verdict::Stale) {
            let stale =
                Failure::new(Code::CheckIn, "the session has lapsed or moved: check in again");
            self.grantor.fail_held(tenure, stale);
            return;
        }

        let mut renewal =
            Renewal { lease: call.lease, spread: self.spread(), ..Renewal::default() };
        for (partition, join) in (0..).map(PartitionId).zip(joins) {
            self.add_grant(now, &call, partition, join, &mut renewal);
        }
        if self.settings.caps_grants() {
            self.assert_within_own_leases(&call, &renewal.grants);
        }
        if self.grantor.renew(now, tenure, renewal) {
            let carrier = self.grantor.get_mut(tenure).expect("a renewed client is known");
            carrier.data.expected_by = self.clock.read(now) + call.lease;
        }
    }

    /// How long this proxy's clients take to check in elsewhere, at the rate that is set for renewals.
    fn spread(&self) -> Duration {
        let clients = self.grantor.carriers().len() + self.grantor.carriers_elsewhere;
        (Duration::from_secs(clients as u64) / self.settings.max_renewals).min(LONGEST_SPREAD)
    }

    /// Adds to `renewal` what the client gets in `partition`, which may be nothing.
    fn add_grant(
        &mut self,
        now: Time,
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
                    if state.bindings.reaches_master(now) {
                        renewal.attaching.push(partition.0);
                    }
                    // Otherwise the answer to the `Attach` has the client renewed.
                    if state.bindings.is_past_attaching(call.session) {
                        state.short_granted.insert(call.tenure);
                    }
                    return;
                }
                Verdict::Stale => unreachable!("a call with a stale join is failed, not renewed"),
            }
        }

        let mut until = now + call.lease;
        let mut cache_until = match call.cache_use {
            CacheUse::Term(term) => until.min(now + term),
            CacheUse::WholeLease | CacheUse::Never => until,
        };
        if self.settings.caps_grants() {
            until = until.min(state.lease.ends);
            cache_until = cache_until.min(state.lease.cache_deadline);
        }
        match call.cache_use {
            CacheUse::Term(_) => {
                grant.cache_ms = Some(to_ms(cache_until - call.arrived));
                grant.cache_generation = state.lease.generation.map_or(0, NonZeroU64::get);
            }
            CacheUse::WholeLease => until = cache_until,
            CacheUse::Never => {}
        }
        if until - now < lease::short_grant(call.lease) {
            state.short_granted.insert(call.tenure);
        }
        if until > now {
            renewal.grants.push(Grant { lease_ms: to_ms(until - call.arrived), ..grant });
        }
    }

    /// Checks inequality 2 on the grants as they will be sent. Each is read as its receiver may read
    /// it: for the partition that it names, in whole milliseconds, and from the arrival of the call.
    fn assert_within_own_leases(&self, call: &DueCall, grants: &[Grant]) {
        for grant in grants.iter().filter(|grant| grant.lease_ms > 0) {
            let own = self.partitions[grant.partition as usize].lease;
            assert!(
                call.arrived + from_ms(grant.lease_ms) <= own.ends,
                "a proxy's grant ends no later than the proxy's own lease"
            );
            assert!(
                call.cache_use == CacheUse::Never
                    || grant.cache_span() <= own.cache_deadline - call.arrived,
                "a client serves its cache no longer than its proxy may"
            );
        }
    }
}

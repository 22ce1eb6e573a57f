//! Keeps each carrier's limits in the roster no shorter than its grants.
//!
//! The next master waits for a silent carrier only as long as the roster says. So a limit must rise
//! in the log before a longer grant is made, and may fall only once the longer grants have run out.

use rimlock_proto::{Tenure, time::to_ms};

use crate::{
    log::{Enrol, command::What},
    reign::{
        context::Context,
        lease_record::{LeaseRecord, Limits},
    },
    state::RosterEntry,
};

/// Proposes an `Enrol` for the carrier with `tenure`, unless the roster has its check-in and limits
/// that suit `wanted`, or such a command is under way.
pub(super) fn propose_if_needed(cx: &mut Context<'_>, tenure: Tenure, wanted: Limits) {
    let carrier = cx.grantor.get_mut(tenure).expect("only a known carrier is enrolled");
    if carrier.data.enrolling.is_some() {
        return;
    }
    let mut limits = wanted;
    if let Some(entry) = cx.state.carrier(carrier.id) {
        let logged = Limits::of(entry);
        if carrier.deadline - cx.time > wanted.lease {
            limits.lease = wanted.lease.max(logged.lease);
        }
        let may_serve_for = carrier.data.may_serve_until - cx.time;
        if wanted.cache_term.is_some_and(|it| may_serve_for > it) && logged.allow(wanted.cache_term)
        {
            limits.cache_term = logged.cache_term;
        }
        if entry.check_in_by.is_none() && limits == logged {
            return;
        }
    }
    carrier.data.enrolling = Some(limits);
    let enrol = Enrol {
        carrier: carrier.id.session().to_bytes(),
        longest_lease_ms: to_ms(limits.lease),
        cache_term_ms: limits.cache_term.map(to_ms),
        identity: Some(carrier.identity.clone()),
    };
    cx.propose(What::Enrol(enrol));
}

/// As much of `wanted` as may be granted now. It is `None` while the grant must wait for the log.
pub(super) fn allowed(entry: &RosterEntry, record: &LeaseRecord, wanted: Limits) -> Option<Limits> {
    // An `Enrol` that lowers the roster's limits may commit at any moment.
    let mut limits = [Some(Limits::of(entry)), record.enrolling].into_iter().flatten();
    limits.try_fold(wanted, |granted, limit| {
        let lease = granted.lease.min(limit.lease);
        limit.allow(wanted.cache_term).then_some(Limits { lease, ..granted })
    })
}

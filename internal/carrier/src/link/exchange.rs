//! The contents of the KeepAlive exchange: what each request says, and what each reply changes.

use std::{num::NonZeroU64, time::Duration};

use rimlock_partition_map::Key;
use rimlock_proto::{
    PartitionId, SessionId, Tenure,
    lease::as_counted_by_carrier,
    limits::PAGE_KEYS,
    time::{Time, from_ms, to_ms},
    v1::{Grant, KeepAliveReply, KeepAliveRequest, notice::What},
};

use super::{
    CacheAtCheckIn, LeaseHandler, Links, Notice, Plan, ReceivedGrants, Scope, TimedGrant, Urgency,
    links::{CheckedIn, Link, Medium},
};
use crate::{HeldLease, Route};

/// A KeepAlive that is on its way.
pub(super) struct Call {
    pub route: Route,
    pub request: KeepAliveRequest,
    /// A time no later than when the request left. The grants in the reply count from this time.
    pub sent: Time,
}

impl Call {
    pub fn is_check_in(&self) -> bool {
        self.request.is_check_in()
    }

    /// How long the grantor may hold the call.
    pub fn hold(&self) -> Duration {
        from_ms(self.request.hold_ms())
    }

    /// When a working grantor answers at the latest, if the network takes no time.
    pub fn reply_due(&self) -> Time {
        self.sent + self.hold()
    }
}

/// One link's view of the carrier's state, while the carrier's lock is held.
pub(super) struct Exchange<'a, H> {
    pub scope: &'a Scope,
    pub links: &'a mut Links,
    pub handler: &'a mut H,
}

impl<H: LeaseHandler> Exchange<'_, H> {
    pub fn link(&mut self) -> &mut Link {
        self.links.link(self.scope.first())
    }

    /// The route on which the link has a tenure.
    pub fn checked_in_at(&mut self) -> Option<&Route> {
        self.link().checked_in.as_ref().map(|checked_in| &checked_in.route)
    }

    /// Makes the next call a check-in.
    pub fn forget_tenure(&mut self) {
        self.link().checked_in = None;
    }

    /// Builds the next call. It is a check-in unless the link has a tenure on this route and
    /// medium.
    pub fn next_call(&mut self, now: Time, route: Route, medium: Medium) -> Call {
        let mut request = self.links.new_request(self.scope);
        request.epoch = route.to_wire();
        if self.checked_in_at() != Some(&route) || self.link().medium != medium {
            self.begin_check_in(medium);
            request.identity = Some(self.links.identity.clone());
            request.resumes = self.link().renewals > 0;
        }
        let urgency = self.handler.prepare_request(now, self.scope, &mut request);
        let link = self.link();
        link.is_hurried = false;
        request.tenure = link.checked_in.as_ref().map_or(0, |checked_in| checked_in.tenure.0);
        request.received = link.received;
        request.holding =
            link.unreported_keys.iter().rev().take(PAGE_KEYS).map(Key::to_wire).collect();
        request.more_holding = link.unreported_keys.len() > PAGE_KEYS;
        if medium == Medium::Tcp {
            link.subscriptions.add_changes_to(&mut request);
        }
        let hold = match urgency {
            Urgency::WhenDue => link.renew_at - now,
            Urgency::AtOnce => Duration::ZERO,
        };
        request.hold_ms = Some(to_ms(hold));
        debug_assert!(
            (self.link().checked_in.is_some() && medium == Medium::Tcp) || !self.can_fill(now),
            "the cache is filled only under a tenure on TCP, which brings the invalidations"
        );
        Call { route, request, sent: now }
    }

    fn can_fill(&self, now: Time) -> bool {
        self.scope.partitions().any(|partition| self.links.cache.can_fill(now, partition))
    }

    /// Drops all that belonged to the last tenure.
    fn begin_check_in(&mut self, medium: Medium) {
        let unreported_keys = match self.handler.on_check_in(self.scope) {
            CacheAtCheckIn::Flush => {
                self.links.flush(self.scope);
                Vec::new()
            }
            CacheAtCheckIn::Keep => {
                let mut keys = Vec::new();
                for partition in self.scope.partitions() {
                    keys.extend(self.links.cache.seal(partition));
                }
                keys.extend(self.handler.downstream_keys(self.scope));
                keys.sort_unstable();
                keys.dedup();
                keys
            }
        };
        let link = self.link();
        link.checked_in = None;
        link.medium = medium;
        link.received = 0;
        link.renew_at = Time::ZERO;
        link.unreported_keys = unreported_keys;
        link.subscriptions.request_all_again();
    }

    /// Applies the reply to the link's last call. Returns the handler's plan, unless the reply only
    /// brought notices.
    ///
    /// The notices are applied before the grants. Otherwise a grant would extend the life of an
    /// entry that the same reply invalidates.
    pub fn take_reply(&mut self, now: Time, call: &Call, reply: KeepAliveReply) -> Option<Plan> {
        let tenure = Tenure(reply.tenure);
        let link = self.link();
        link.checked_in = Some(CheckedIn { route: call.route.clone(), tenure });
        let unreported = link.unreported_keys.len().checked_sub(call.request.holding.len());
        link.unreported_keys.truncate(unreported.expect("a reply answers the link's last call"));
        link.subscriptions.confirm(&call.request);
        for notice in reply.notices {
            let link = self.link();
            link.received = link.received.max(notice.number);
            if let Some(what) = notice.what
                && let Some(notice) = self.apply_notice(tenure, notice.number, what)
            {
                self.handler.on_notice(now, self.links, self.scope, notice);
            }
        }
        if reply.grants.is_empty() && reply.lease_ms == 0 {
            self.handler.after_reply(now, self.links);
            return None;
        }
        self.link().renewals += 1;
        let received = ReceivedGrants {
            sent: call.sent,
            request: &call.request,
            grants: self.apply_grants(now, call.sent, tenure, reply.grants),
            lease: from_ms(reply.lease_ms),
            roster: reply.roster,
            attaching: reply.attaching,
            move_wait: from_ms(reply.move_wait_ms),
        };
        let plan = self.handler.on_grants(now, self.links, self.scope, received);
        if let Plan::RenewAt(time) = plan {
            self.link().renew_at = time;
        }
        self.handler.after_reply(now, self.links);
        self.links.wake_lease_waiters();
        Some(plan)
    }

    /// Extends the cache's leases, and returns the grants that are in the link's scope.
    fn apply_grants(
        &mut self,
        now: Time,
        sent: Time,
        tenure: Tenure,
        grants: Vec<Grant>,
    ) -> Vec<TimedGrant> {
        let timed = |grant: Grant| TimedGrant {
            grant,
            until: sent + as_counted_by_carrier(from_ms(grant.lease_ms)),
        };
        let in_scope = |grant: &Grant| self.scope.contains(PartitionId(grant.partition));
        let grants = Vec::from_iter(grants.into_iter().filter(in_scope).map(timed));
        if self.link().medium == Medium::Tcp {
            for TimedGrant { grant, until } in grants.iter().filter(|it| it.grant.lease_ms > 0) {
                let granted = HeldLease {
                    ends: *until,
                    cache_deadline: sent + as_counted_by_carrier(grant.cache_span()),
                    generation: NonZeroU64::new(grant.cache_generation),
                };
                self.links.cache.extend(now, PartitionId(grant.partition), tenure, granted);
            }
        }
        grants
    }

    /// Applies a notice to the cache and the subscriptions. Returns `None` for a notice that is
    /// malformed, or that rechecks a subscription which has ended.
    fn apply_notice(&mut self, tenure: Tenure, number: u64, what: What) -> Option<Notice> {
        match what {
            What::Invalidate(key) => {
                let key = Key::from_wire(&key).ok()?;
                self.links.cache.invalidate(&key, tenure, number);
                Some(Notice::Invalidated { key, number })
            }
            What::Event(event) => {
                let (subscription, path) = Key::of_event(&event).ok()?;
                Some(Notice::Event { subscription, path, event: Box::new(event) })
            }
            What::Recheck(key) => {
                let key = Key::from_wire(&key).ok()?;
                let partition = self.links.map().of_key(&key);
                let is_wanted = self.links.link(partition).subscriptions.mark_in_force(&key);
                is_wanted.then_some(Notice::Recheck(key))
            }
            What::Unused(session) => Some(Notice::Unused(session)),
            What::Evicted(id) => {
                Some(Notice::Evicted { session: SessionId::from_bytes(&id).ok()?, number })
            }
        }
    }
}

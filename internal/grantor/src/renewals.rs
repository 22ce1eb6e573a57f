//! Holding KeepAlives, and answering them with notices or with a renewal.
//!
//! The master or the proxy drives this. It [holds](Grantor::hold) each admitted call, regularly
//! [takes](Grantor::take_due) the calls that are due, decides what each may be granted, and
//! [renews](Grantor::renew) it.

use std::time::Duration;

use rimlock_proto::{
    Reply, Tenure, lease,
    time::{Time, from_ms, to_ms},
    v1::{Grant, KeepAliveReply, KeepAliveRequest},
};

use crate::{Grantor, HeldKeepAlive, Responder, grantor::known, held::Stage, respond};

/// A grant that is shorter than a whole lease by less than this is recorded as a whole lease, so
/// that the time for deciding on it does not show in the metric.
const EXTENSION_ROUNDING: Duration = Duration::from_millis(100);

/// What a held KeepAlive is renewed with.
#[derive(Default)]
pub struct Renewal {
    /// A grant for each partition. Each counts from the call's arrival.
    pub grants: Vec<Grant>,
    /// The length of a whole lease.
    pub lease: Duration,
    /// From a master: the number of the carrier's entry in the roster.
    pub roster_entry: Option<u64>,
    /// From a proxy: the partitions whose grant waits only for an `Attach`.
    pub attaching: Vec<u32>,
    /// From a proxy: how long its clients would take to check in elsewhere if it died.
    pub spread: Duration,
    /// From a master to a proxy: how long sessions may need to move to the slowest proxy.
    pub move_wait: Duration,
}

impl<T> Grantor<T> {
    /// Holds the KeepAlive that has just been [admitted](Self::admit) under `tenure`, until it is
    /// due a renewal or there is a notice to send.
    pub fn hold(
        &mut self,
        now: Time,
        tenure: Tenure,
        request: KeepAliveRequest,
        responder: Responder,
    ) {
        let carrier = known(&mut self.carriers, tenure);
        assert!(carrier.held.is_none(), "admitting a call ends the one that was held before it");
        let callers_limit = request.hold_ms.map_or(Time::NEVER, |ms| now + from_ms(ms));
        let due = carrier.renew_at.min(callers_limit);
        // A carrier sends one page at a time, so it needs the answer before it can send the next.
        // A call that is already due waits for its renewal, or many pages would starve the lease.
        let has_subscriptions = !request.subscribe.is_empty() || !request.unsubscribe.is_empty();
        let answer_at_once =
            request.more_holding || request.leave_in_ms.is_some() || has_subscriptions && now < due;
        carrier.held = Some(HeldKeepAlive {
            call: request.call,
            arrived: now,
            joins: request.joins,
            responder,
            stage: Stage::DueAt(due),
        });
        self.due.insert((due, tenure));
        if answer_at_once {
            self.answer(tenure, KeepAliveReply::default());
        } else if !carrier.outbox.is_empty() {
            self.to_notify.insert(tenure);
        }
    }

    /// Makes the carrier's held call, or else its next one, due a renewal at once.
    pub fn renew_soon(&mut self, tenure: Tenure) {
        let Some(carrier) = self.carriers.get_mut(&tenure) else { return };
        carrier.renew_at = Time::ZERO;
        if let Some(held) = &mut carrier.held {
            if let Stage::DueAt(due) = held.stage {
                self.due.remove(&(due, tenure));
            }
            held.stage = Stage::DueAt(Time::ZERO);
            self.due.insert((Time::ZERO, tenure));
        }
    }

    /// The carriers whose held call is now due. Each call stays held until it is [renewed](Self::renew).
    pub fn take_due(&mut self, now: Time) -> Vec<Tenure> {
        let mut tenures = Vec::new();
        while let Some(&(due, tenure)) = self.due.first()
            && due <= now
        {
            self.due.pop_first();
            let held = known(&mut self.carriers, tenure).held.as_mut();
            held.expect("only a held call has a due time").stage = Stage::Renewing;
            tenures.push(tenure);
        }
        tenures
    }

    /// Answers the held calls of the carriers that have notices. These replies renew nothing.
    pub fn send_notices(&mut self) {
        self.answer_notified(Duration::ZERO);
    }

    /// As [`send_notices`](Self::send_notices), and asks the carriers to `rest` where they may.
    pub(crate) fn answer_notified(&mut self, rest: Duration) {
        while let Some(tenure) = self.to_notify.pop_first() {
            if let Some(carrier) = self.carriers.get(&tenure)
                && !carrier.outbox.is_empty()
                && carrier.held.as_ref().is_some_and(|held| !held.is_renewing())
            {
                // A writer may be waiting for the acknowledgement that the next call brings.
                let next_call_is_urgent = carrier.outbox.unmerged_len() > 0 || carrier.is_proxy();
                let rest_ms = if next_call_is_urgent { 0 } else { to_ms(rest) };
                self.metrics.early_returns.increment(1);
                self.answer(tenure, KeepAliveReply { rest_ms, ..Default::default() });
            }
        }
    }

    /// Answers the held call with `renewal`, and returns whether the renewal was sent.
    ///
    /// It is not sent if the caller has hung up. Nor is it sent if an invalidation would not fit in
    /// the same reply, since the carrier could then use a stale entry under its new lease.
    pub fn renew(&mut self, now: Time, tenure: Tenure, renewal: Renewal) -> bool {
        let Some(carrier) = self.carriers.get_mut(&tenure) else { return false };
        let arrived = match carrier.held() {
            Some(held) if carrier.outbox.fits_a_renewal() => held.arrived,
            _ => {
                self.answer(tenure, KeepAliveReply::default());
                return false;
            }
        };
        carrier.renew_at = now + lease::renewal_period(renewal.lease);
        let longest_ms = renewal.grants.iter().map(|grant| grant.lease_ms).max().unwrap_or(0);
        if longest_ms > 0 {
            let end = arrived + from_ms(longest_ms);
            carrier.deadline = carrier.deadline.max(end);
            let cache_span = renewal.grants.iter().map(Grant::cache_span).max().unwrap_or_default();
            carrier.cache_deadline = carrier.cache_deadline.max(arrived + cache_span);
            self.metrics.extensions.increment(1);
            self.metrics
                .extension_seconds
                .record(renewal.lease.min(end - now + EXTENSION_ROUNDING));
        }
        // Proxies are few, so their probes cost little, and they have much to lose by waiting.
        let delay = if carrier.is_proxy() { Duration::ZERO } else { self.lag.delay(now) };
        let reply = KeepAliveReply {
            grants: renewal.grants,
            lease_ms: to_ms(renewal.lease),
            roster: renewal.roster_entry.unwrap_or(0),
            attaching: renewal.attaching,
            spread_ms: to_ms(renewal.spread),
            delay_ms: to_ms(delay),
            move_wait_ms: to_ms(renewal.move_wait),
            ..Default::default()
        };
        self.answer(tenure, reply);
        true
    }

    /// Answers the held call, if there is one, with `reply`, the tenure and a page of notices.
    fn answer(&mut self, tenure: Tenure, reply: KeepAliveReply) {
        let Some(held) = self.take_held(tenure) else { return };
        let notices = self.carriers[&tenure].outbox.page();
        let reply = KeepAliveReply { tenure: tenure.0, notices, ..reply };
        respond(held.responder, Ok(Reply::KeepAlive(reply)));
    }
}

//! Holding KeepAlives, and answering them.

use std::time::Duration;

use rimlock_proto::{
    Failure, JoinNumber, PartitionId, Reply, Tenure,
    limits::LONGEST_REST,
    time::{Time, from_ms, to_ms},
    v1::{Grant, Join, KeepAliveReply, KeepAliveRequest},
};

use crate::{Grantor, Responder, respond};

/// How long it may take to get one reply out and heard, on a slow machine.
const TIME_TO_TELL: Duration = Duration::from_micros(50);

/// A KeepAlive that is waiting for its answer.
pub struct Held {
    /// Its number.
    pub call: u64,
    /// When it came.
    pub arrived: Time,
    /// The lease that it asks for, or 0.
    pub lease_ms: u32,
    joins: Vec<Join>,
    pub(crate) responder: Responder,
    /// When it is due a renewal. None once it has been [taken](Grantor::take_due) for one.
    due: Option<Time>,
}

impl Held {
    /// The join number that it names in `partition`, which is 0 if it asks for one.
    pub fn join(&self, partition: PartitionId) -> Option<JoinNumber> {
        self.joins
            .iter()
            .find(|join| join.partition == partition.0)
            .map(|join| JoinNumber(join.number))
    }

    /// Whether its renewal is under way.
    pub fn is_renewing(&self) -> bool {
        self.due.is_none()
    }
}

/// What a held KeepAlive is answered with.
#[derive(Default)]
pub struct Renewal {
    /// Each counts from the call's arrival.
    pub grants: Vec<Grant>,
    /// The length of a whole lease.
    pub lease: Duration,
    /// The carrier's entry in the roster.
    pub roster: u64,
    /// Partitions whose grant waits only for an `Attach`.
    pub attaching: Vec<u32>,
    /// How long this proxy's clients would take to check in elsewhere.
    pub spread: Duration,
}

impl<T> Grantor<T> {
    /// Holds an [admitted](Self::admit) KeepAlive until it is due a renewal or there is news.
    pub fn hold(
        &mut self,
        now: Time,
        tenure: Tenure,
        request: KeepAliveRequest,
        responder: Responder,
    ) {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return };
        let due = lessee.renew_at.min(request.hold_ms.map_or(Time::NEVER, |ms| now + from_ms(ms)));
        let subscriptions = !request.subscribe.is_empty() || !request.unsubscribe.is_empty();
        let at_once =
            request.more_holding || request.leave_in_ms.is_some() || subscriptions && now < due;
        let KeepAliveRequest { call, lease_ms, joins, .. } = request;
        lessee.held = Some(Held { call, arrived: now, lease_ms, joins, responder, due: Some(due) });
        self.holds.insert((due, tenure));
        if at_once {
            self.answer(tenure, KeepAliveReply::default());
        } else if !lessee.outbox.is_empty() {
            self.news.insert(tenure);
        }
    }

    /// Makes the carrier's held call, or its next, due a renewal.
    pub fn renew_soon(&mut self, tenure: Tenure) {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return };
        lessee.renew_at = Time::ZERO;
        if let Some(held) = &mut lessee.held {
            if let Some(due) = held.due.replace(Time::ZERO) {
                self.holds.remove(&(due, tenure));
            }
            self.holds.insert((Time::ZERO, tenure));
        }
    }

    /// The carriers whose held call is now due. Each stays held until it is [renewed](Self::renew).
    pub fn take_due(&mut self, now: Time) -> Vec<Tenure> {
        let mut due = Vec::new();
        while let Some(&(time, tenure)) = self.holds.first()
            && time <= now
        {
            self.holds.pop_first();
            if let Some(held) =
                self.lessees.get_mut(&tenure).and_then(|lessee| lessee.held.as_mut())
            {
                held.due = None;
                due.push(tenure);
            }
        }
        due
    }

    /// Answers, with no renewal, the held calls of carriers that have notices.
    pub fn send_news(&mut self) {
        // If the first of a crowd called again at once, the last would hear that much later.
        let rest_ms = to_ms((TIME_TO_TELL * self.news.len() as u32).min(LONGEST_REST));
        while let Some(tenure) = self.news.pop_first() {
            if let Some(lessee) = self.lessees.get(&tenure)
                && !lessee.outbox.is_empty()
                && lessee.held.as_ref().is_some_and(|held| !held.is_renewing())
            {
                // A writer may be waiting for the next call.
                let awaited = lessee.outbox.invalidations() > 0 || lessee.is_proxy();
                let rest_ms = if awaited { 0 } else { rest_ms };
                self.metrics.early_returns.increment(1);
                self.answer(tenure, KeepAliveReply { rest_ms, ..Default::default() });
            }
        }
    }

    /// Answers the held call with `renewal`. Returns whether that may have extended a lease: not
    /// if the caller has hung up, or must first hear more notices than fit in one reply.
    pub fn renew(&mut self, now: Time, tenure: Tenure, renewal: Renewal) -> bool {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return false };
        let Some(arrived) =
            lessee.held().map(|held| held.arrived).filter(|_| lessee.outbox.fits_a_renewal())
        else {
            self.answer(tenure, KeepAliveReply::default());
            return false;
        };
        lessee.renew_at = now + renewal.lease * 2 / 3;
        if let Some(longest) =
            renewal.grants.iter().map(|grant| grant.lease_ms).max().filter(|&ms| ms > 0)
        {
            let end = arrived + from_ms(longest);
            lessee.deadline = lessee.deadline.max(end);
            lessee.cache_deadline = lessee.cache_deadline.max(end);
            self.metrics.extensions.increment(1);
            self.metrics
                .extension_seconds
                .record(renewal.lease.min(end - now + Duration::from_millis(100)));
        }
        let Renewal { grants, lease, roster, attaching, spread } = renewal;
        let (lease_ms, spread_ms) = (to_ms(lease), to_ms(spread));
        let reply =
            KeepAliveReply { grants, lease_ms, roster, attaching, spread_ms, ..Default::default() };
        self.answer(tenure, reply);
        true
    }

    /// Fails the carrier's held call, if it has one.
    pub fn end_hold(&mut self, tenure: Tenure, failure: Failure) {
        if let Some(held) = self.take_held(tenure) {
            respond(held.responder, Err(failure));
        }
    }

    fn take_held(&mut self, tenure: Tenure) -> Option<Held> {
        let held = self.lessees.get_mut(&tenure)?.held.take()?;
        if let Some(due) = held.due {
            self.holds.remove(&(due, tenure));
        }
        Some(held)
    }

    /// Adds the tenure and the notices to `reply`.
    fn answer(&mut self, tenure: Tenure, reply: KeepAliveReply) {
        let (Some(held), Some(lessee)) = (self.take_held(tenure), self.lessees.get(&tenure)) else {
            return;
        };
        let reply = KeepAliveReply { tenure: tenure.0, notices: lessee.outbox.page(), ..reply };
        respond(held.responder, Ok(Reply::KeepAlive(reply)));
    }
}

//! Taking in what a KeepAlive says: a check-in, acknowledgements, subscriptions, or a leave.

use bytes::Bytes;
use foldhash::HashSet;
use rimlock_partition_map::Key;
use rimlock_proto::{
    CarrierId, Code, Failure, Tenure,
    time::{Time, from_ms},
    v1::{self, Identity, KeepAliveRequest},
};

use crate::{
    AckSubject, Grantor, KnownCarrier,
    carrier::Presence,
    grantor::{known, tenure_is_over},
    pending_acks::{AckId, PendingAck},
};

/// The most carriers of one master, or of one proxy in all its shards.
const MAX_CARRIERS: usize = 1_000_000;
/// The further room for carriers that would lose something by being refused.
const ROOM_FOR_HOLDERS: usize = MAX_CARRIERS / 4;
/// The longest host name, address or principal in an [`Identity`].
const MAX_NAME_BYTES: usize = 300;

/// A KeepAlive that was accepted, and must now be [held](Grantor::hold).
#[derive(Debug)]
pub struct Admitted {
    /// The caller's tenure.
    pub tenure: Tenure,
    /// Whether the grantor had no earlier record of this carrier.
    pub is_new: bool,
    /// The carrier's new subscriptions. Each needs a [recheck](Grantor::recheck) once it is in force.
    pub subscribed: Vec<Key>,
}

impl<T> Grantor<T> {
    /// Takes all that a KeepAlive says. `new_data` is called if the carrier is new here.
    pub fn admit(
        &mut self,
        now: Time,
        request: &KeepAliveRequest,
        new_data: impl FnOnce() -> T,
    ) -> Result<Admitted, Failure> {
        let id = CarrierId::of(&request.secret)?;
        let still_cached = parse_keys(&request.holding)?;
        let subscribe = parse_keys(&request.subscribe)?;
        let unsubscribe = parse_keys(&request.unsubscribe)?;

        let earlier = self.find(id);
        let is_new = earlier.is_none();
        let tenure = match earlier {
            Some((_, carrier)) if request.call <= carrier.last_call => {
                return Err(Failure::new(
                    Code::Superseded,
                    "a KeepAlive with a higher number has come",
                ));
            }
            _ if request.is_check_in() => self.check_in(id, request, new_data)?,
            Some((tenure, carrier)) if carrier.is_present() && tenure.0 == request.tenure => tenure,
            _ => return Err(tenure_is_over()),
        };
        self.fail_held(
            tenure,
            Failure::new(Code::Superseded, "a later KeepAlive has replaced this one"),
        );
        self.take_acks(tenure, request);

        for key in still_cached {
            self.add_named_cacher(now, tenure, &key);
        }
        // A check-in is complete once the carrier has named all that it caches. A carrier that is
        // leaving may have stopped before its last page.
        if !request.more_holding && request.leave_in_ms.is_none() {
            self.pending_acks.remove_all(tenure, AckId::CHECK_INS);
        }
        for key in &unsubscribe {
            self.unsubscribe(tenure, key);
        }
        for key in &subscribe {
            self.subscribe(tenure, key)?;
        }
        if let Some(ms) = request.leave_in_ms {
            self.leave(now, tenure, now + from_ms(ms));
        }
        Ok(Admitted { tenure, is_new, subscribed: subscribe })
    }

    /// Starts a new tenure. The carrier has emptied its cache, or is about to name what is in it.
    fn check_in(
        &mut self,
        id: CarrierId,
        request: &KeepAliveRequest,
        new_data: impl FnOnce() -> T,
    ) -> Result<Tenure, Failure> {
        let old_tenure = self.tenures.get(&id).copied();
        let old_identity = || Some(self.carriers[&old_tenure?].identity.clone());
        let identity = request.identity.clone().or_else(old_identity).unwrap_or_default();
        check_identity(&identity)?;
        let may_hold = identity.is_proxy() || request.has_joined();
        let limit = MAX_CARRIERS + if may_hold { ROOM_FOR_HOLDERS } else { 0 };
        if old_tenure.is_none() && self.carriers.len() + self.carriers_elsewhere >= limit {
            return Err(Failure::unavailable(format!("this process already has {limit} sessions")));
        }

        let old_acks = old_tenure.map(|old| self.pending_acks.of(old, AckId::ALL));
        let mut carrier = match self.remove(id) {
            Some(old) => KnownCarrier {
                cache_deadline: old.cache_deadline,
                ..KnownCarrier::expected(id, identity, old.deadline, old.data)
            },
            None => KnownCarrier::expected(id, identity, Time::ZERO, new_data()),
        };
        carrier.cache_term = request.cache_term(&carrier.identity);
        carrier.presence = Presence::CheckedIn;
        carrier.moves = request.call;
        // The copy keeps the record from pinning the buffer of a whole batch of calls.
        carrier.secret = Some(Bytes::copy_from_slice(&request.secret));
        let tenure = self.insert(carrier);

        // An empty cache makes up for a missed invalidation, but not for a missed eviction. So each
        // eviction that the old tenure had not acknowledged is sent again.
        for (_, ack) in old_acks.unwrap_or_default() {
            if let AckSubject::Session(session) = ack.subject {
                let number = known(&mut self.carriers, tenure).outbox.evict(session);
                self.pending_acks.insert(tenure, AckId::Notice(number), ack);
            }
        }
        Ok(tenure)
    }

    /// Drops the notices that the carrier has received. Each also counts as acknowledged, unless
    /// the carrier is a proxy that withholds it while it waits for its own clients.
    fn take_acks(&mut self, tenure: Tenure, request: &KeepAliveRequest) {
        let carrier = known(&mut self.carriers, tenure);
        carrier.last_call = request.call;
        if request.is_check_in() {
            // Whatever the request says that it has received belongs to an earlier tenure.
            return;
        }
        let received = request.received.min(carrier.outbox.last_number());
        carrier.outbox.remove_through(received);
        let withheld: HashSet<_> = request.withheld.iter().collect();
        for (id, _) in self.pending_acks.of(tenure, AckId::notices_through(received)) {
            if !matches!(id, AckId::Notice(number) if withheld.contains(&number)) {
                self.pending_acks.remove(tenure, id);
            }
        }
    }

    /// Ends the tenure of a carrier that caches nothing after `caches_until`. Its lease stands, so
    /// an eviction waits for it as long as before.
    fn leave(&mut self, now: Time, tenure: Tenure, caches_until: Time) {
        let carrier = known(&mut self.carriers, tenure);
        carrier.presence = Presence::Left;
        carrier.cache_deadline = carrier.cache_deadline.min(caches_until);
        for (id, PendingAck { subject, deadline }) in self.pending_acks.of(tenure, AckId::ALL) {
            if !matches!(subject, AckSubject::Session(_)) {
                let deadline = deadline.min(caches_until);
                self.pending_acks.insert(tenure, id, PendingAck { subject, deadline });
            }
        }
        self.pending_acks.expire(now);
        if caches_until <= now {
            self.forget_cached(tenure);
        }
        self.forget_subscriptions(tenure);
    }
}

/// Operators read these names in reports and logs, so they must be short and printable.
fn check_identity(identity: &Identity) -> Result<(), Failure> {
    for name in [&identity.host, &identity.proxy_address, &identity.principal] {
        if name.len() > MAX_NAME_BYTES || name.chars().any(char::is_control) {
            return Err(Failure::invalid("a host's name is too long, or has a control character"));
        }
    }
    Ok(())
}

fn parse_keys(keys: &[v1::Key]) -> Result<Vec<Key>, Failure> {
    keys.iter().map(Key::from_wire).collect()
}

//! Who holds a lease here, and what each caches and watches.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use rand::{Rng, rngs::StdRng};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    CarrierId, Code, Failure, SessionId, Tenure,
    limits::{MAX_SUBSCRIPTIONS, PAGE_KEYS},
    time::{Time, from_ms},
    v1::{self, Event, Identity, KeepAliveRequest, UnusedSession},
};

use crate::{
    Concern, Held, Metrics,
    debts::{Debts, FIRST_ABSENCE},
    outbox::Outbox,
};

const MAX_LESSEES: usize = 1_000_000;
/// A carrier's cache drops entries without telling us, so past this many we invalidate some.
const MAX_CACHED_KEYS: usize = 200_000;
/// A proxy stands for many sessions.
const PROXY_FACTOR: usize = 10;
const MAX_NAME_BYTES: usize = 300;

/// One carrier, during one tenure.
pub struct Lessee<T> {
    /// Who it is.
    pub carrier: CarrierId,
    /// Where it runs.
    pub identity: Identity,
    /// The number of the call with which it checked in.
    pub moves: u64,
    /// The end of its longest lease. It never falls.
    pub deadline: Time,
    /// What the master or the proxy keeps for it. It lasts from one tenure to the next.
    pub data: T,
    /// When its cache stops being valid, at the latest.
    pub(crate) cache_deadline: Time,
    pub(crate) last_call: u64,
    /// Empty until it has checked in.
    secret: Bytes,
    pub(crate) held: Option<Held>,
    /// When its next call is answered with a renewal, at the latest.
    pub(crate) renew_at: Time,
    pub(crate) outbox: Outbox,
    /// False until it checks in, and once it has left.
    present: bool,
    cached: BTreeSet<Key>,
    subscriptions: BTreeSet<Key>,
}

impl<T> Lessee<T> {
    /// Whether it is a proxy.
    pub fn is_proxy(&self) -> bool {
        !self.identity.proxy_address.is_empty()
    }

    /// Whether it has checked in, and has not left.
    pub fn is_present(&self) -> bool {
        self.present
    }

    /// Its KeepAlive, if one is held and its caller is still there.
    pub fn held(&self) -> Option<&Held> {
        self.held.as_ref().filter(|held| !held.responder.is_closed())
    }

    fn limit(&self, for_a_session: usize) -> usize {
        for_a_session * if self.is_proxy() { PROXY_FACTOR } else { 1 }
    }
}

/// A KeepAlive that was accepted, and must now be [held](Grantor::hold).
#[derive(Debug)]
pub struct Admitted {
    /// The caller's tenure.
    pub tenure: Tenure,
    /// Whether the grantor has no earlier record of this carrier.
    pub is_new: bool,
    /// Its new subscriptions. Each needs a [recheck](Grantor::recheck) once it is in force.
    pub subscribed: Vec<Key>,
}

/// The state that a master and a proxy both keep about their carriers.
pub struct Grantor<T> {
    pub(crate) lessees: HashMap<Tenure, Lessee<T>>,
    tenures: HashMap<CarrierId, Tenure>,
    cachers: HashMap<Key, BTreeSet<Tenure>>,
    /// Keys that changes are waiting to alter, which nobody may cache meanwhile.
    marks: HashMap<Key, u32>,
    watchers: HashMap<Key, BTreeSet<Tenure>>,
    unwatched: Vec<Key>,
    debts: Debts,
    /// When each held call is due a renewal.
    pub(crate) holds: BTreeSet<(Time, Tenure)>,
    /// Carriers that may have a held call and something to be told.
    pub(crate) news: BTreeSet<Tenure>,
    pub(crate) metrics: Metrics,
    rng: StdRng,
}

impl<T> Grantor<T> {
    /// A grantor with no carriers. Tenures are drawn from `rng`.
    pub fn new(rng: StdRng, metrics: Metrics) -> Self {
        Self {
            lessees: HashMap::default(),
            tenures: HashMap::default(),
            cachers: HashMap::default(),
            marks: HashMap::default(),
            watchers: HashMap::default(),
            unwatched: Vec::new(),
            debts: Debts::default(),
            holds: BTreeSet::new(),
            news: BTreeSet::new(),
            metrics,
            rng,
        }
    }

    /// The carrier that has `tenure`.
    pub fn get(&self, tenure: Tenure) -> Option<&Lessee<T>> {
        self.lessees.get(&tenure)
    }

    /// The carrier that has `tenure`.
    pub fn get_mut(&mut self, tenure: Tenure) -> Option<&mut Lessee<T>> {
        self.lessees.get_mut(&tenure)
    }

    /// A carrier's present tenure and record.
    pub fn find(&mut self, carrier: CarrierId) -> Option<(Tenure, &mut Lessee<T>)> {
        let tenure = *self.tenures.get(&carrier)?;
        Some((tenure, self.lessees.get_mut(&tenure)?))
    }

    /// The secret of a client that has checked in.
    pub fn secret_of(&self, session: SessionId) -> Option<Bytes> {
        let lessee = self.get(*self.tenures.get(&session.into())?)?;
        Some(lessee.secret.clone()).filter(|secret| !secret.is_empty() && !lessee.is_proxy())
    }

    /// Every carrier, in no order.
    pub fn lessees(&self) -> impl ExactSizeIterator<Item = (Tenure, &Lessee<T>)> {
        self.lessees.iter().map(|(tenure, lessee)| (*tenure, lessee))
    }

    /// Records a carrier that has a lease until `deadline` and has not been heard from.
    pub fn expect(
        &mut self,
        carrier: CarrierId,
        identity: Identity,
        deadline: Time,
        data: T,
    ) -> Tenure {
        let tenure = loop {
            let tenure = Tenure(self.rng.next_u64());
            if tenure.0 != 0 && !self.lessees.contains_key(&tenure) {
                break tenure;
            }
        };
        let lessee = Lessee {
            carrier,
            identity,
            moves: 0,
            deadline,
            data,
            cache_deadline: deadline,
            last_call: 0,
            secret: Bytes::new(),
            held: None,
            renew_at: Time::ZERO,
            outbox: Outbox::default(),
            present: false,
            cached: BTreeSet::new(),
            subscriptions: BTreeSet::new(),
        };
        self.lessees.insert(tenure, lessee);
        self.tenures.insert(carrier, tenure);
        tenure
    }

    /// Changes that touch `concerns` wait for this carrier's check-in, or the end of its lease.
    pub fn await_check_in(&mut self, tenure: Tenure, concerns: impl IntoIterator<Item = Concern>) {
        let Some(lessee) = self.lessees.get(&tenure) else { return };
        for (number, concern) in (FIRST_ABSENCE..).zip(concerns) {
            self.debts.add(tenure, number, concern, lessee.cache_deadline);
        }
    }

    /// Takes all that a KeepAlive says. `data` is for a carrier that is new here.
    pub fn admit(
        &mut self,
        now: Time,
        request: &KeepAliveRequest,
        data: impl FnOnce() -> T,
    ) -> Result<Admitted, Failure> {
        let carrier = CarrierId::of(&request.secret)?;
        let [holding, subscribe, unsubscribe] =
            [&request.holding, &request.subscribe, &request.unsubscribe]
                .map(|keys| parse_keys(keys));
        let (holding, subscribe, unsubscribe) = (holding?, subscribe?, unsubscribe?);
        let known =
            self.find(carrier).map(|(tenure, lessee)| (tenure, lessee.last_call, lessee.present));
        let tenure = match known {
            Some((_, last_call, _)) if request.call <= last_call => {
                return Err(Failure::new(
                    Code::Superseded,
                    "a KeepAlive with a higher number has come",
                ));
            }
            _ if request.tenure == 0 => self.check_in(carrier, request, data)?,
            Some((tenure, _, true)) if tenure.0 == request.tenure => tenure,
            _ => return Err(Failure::new(Code::CheckIn, "this tenure is over: check in again")),
        };
        self.end_hold(
            tenure,
            Failure::new(Code::Superseded, "a later KeepAlive has replaced this one"),
        );
        self.acknowledge(tenure, request);
        for key in holding {
            self.add_cacher(tenure, &key);
            if self.marks.contains_key(&key) {
                self.invalidate_for(now, tenure, &key);
            }
        }
        // One that leaves may not have sent its last page.
        if !request.more_holding && request.leave_in_ms.is_none() {
            for (number, ..) in self.debts.of(tenure, FIRST_ABSENCE, u64::MAX) {
                self.debts.remove(tenure, number);
            }
        }
        unsubscribe.iter().for_each(|key| self.unsubscribe(tenure, key));
        subscribe.iter().try_for_each(|key| self.subscribe(tenure, key))?;
        if let Some(ms) = request.leave_in_ms {
            self.leave(tenure, now, now + from_ms(ms));
        }
        Ok(Admitted { tenure, is_new: known.is_none(), subscribed: subscribe })
    }

    /// Starts a new tenure. The carrier has emptied its cache, or is about to name what it holds.
    fn check_in(
        &mut self,
        carrier: CarrierId,
        request: &KeepAliveRequest,
        data: impl FnOnce() -> T,
    ) -> Result<Tenure, Failure> {
        let known = self.find(carrier).map(|(_, lessee)| lessee.identity.clone());
        let identity = request.identity.clone().or(known).unwrap_or_default();
        let plain =
            |text: &String| text.len() <= MAX_NAME_BYTES && !text.chars().any(char::is_control);
        if ![&identity.host, &identity.proxy_address, &identity.principal].into_iter().all(plain) {
            return Err(Failure::invalid("a host's name is too long, or has a control character"));
        }
        let old = self.tenures.get(&carrier).copied();
        if old.is_none() && self.lessees.len() >= MAX_LESSEES {
            return Err(Failure::unavailable(format!(
                "this process already has {MAX_LESSEES} sessions"
            )));
        }
        let debts = old.map(|old| self.debts.of(old, 0, u64::MAX)).unwrap_or_default();
        let (deadline, cache_deadline, data) = match self.remove(carrier) {
            Some(old) => (old.deadline, old.cache_deadline, old.data),
            None => (Time::ZERO, Time::ZERO, data()),
        };
        let tenure = self.expect(carrier, identity, deadline, data);
        if let Some(lessee) = self.lessees.get_mut(&tenure) {
            (lessee.present, lessee.moves, lessee.cache_deadline) =
                (true, request.call, cache_deadline);
            lessee.secret = Bytes::copy_from_slice(&request.secret);
            // An eviction must be heard, whichever tenure hears it.
            for (_, concern, deadline) in debts {
                if let Concern::Session(session) = concern {
                    self.debts.add(tenure, lessee.outbox.evict(session), concern, deadline);
                }
            }
        }
        Ok(tenure)
    }

    fn acknowledge(&mut self, tenure: Tenure, request: &KeepAliveRequest) {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return };
        lessee.last_call = request.call;
        // A check-in has received nothing of this tenure.
        let received =
            if request.tenure == 0 { 0 } else { request.received.min(lessee.outbox.last_number()) };
        lessee.outbox.received(received);
        let withheld: HashSet<_> = request.withheld.iter().collect();
        for (number, ..) in self.debts.of(tenure, 0, received) {
            if !withheld.contains(&number) {
                self.debts.remove(tenure, number);
            }
        }
    }

    /// The carrier caches nothing after `time`. Its lease stands.
    fn leave(&mut self, tenure: Tenure, now: Time, time: Time) {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return };
        (lessee.present, lessee.cache_deadline) = (false, lessee.cache_deadline.min(time));
        for (number, concern, deadline) in self.debts.of(tenure, 0, u64::MAX) {
            if !matches!(concern, Concern::Session(_)) {
                self.debts.add(tenure, number, concern, deadline.min(time));
            }
        }
        self.debts.expire(now);
        self.drop_interests(tenure, time <= now);
    }

    /// Forgets a carrier that has checked in again, has closed, or whose lease has run out.
    pub fn remove(&mut self, carrier: CarrierId) -> Option<Lessee<T>> {
        let tenure = self.tenures.remove(&carrier)?;
        self.end_hold(tenure, Failure::new(Code::CheckIn, "this tenure is over: check in again"));
        self.drop_interests(tenure, true);
        for (number, ..) in self.debts.of(tenure, 0, u64::MAX) {
            self.debts.remove(tenure, number);
        }
        self.lessees.remove(&tenure)
    }

    fn drop_interests(&mut self, tenure: Tenure, cached_too: bool) {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return };
        if cached_too {
            for key in std::mem::take(&mut lessee.cached) {
                unlist(&mut self.cachers, &key, tenure);
            }
        }
        for key in std::mem::take(&mut lessee.subscriptions) {
            if unlist(&mut self.watchers, &key, tenure) {
                self.unwatched.push(key);
            }
        }
    }

    /// Whether the carrier with `tenure` is in a position to cache.
    pub fn may_cache(&self, now: Time, tenure: Tenure) -> bool {
        self.lessees.get(&tenure).is_some_and(|lessee| {
            let keeps_up = lessee.outbox.invalidations() < lessee.limit(MAX_CACHED_KEYS);
            lessee.present && now < lessee.cache_deadline && keeps_up
        })
    }

    /// Lets a carrier cache `key`. Returns the reply's `cache_from`, which is 0 if it may not.
    pub fn allow_cache(&mut self, now: Time, tenure: Tenure, key: &Key) -> u64 {
        let Some(lessee) = self.lessees.get(&tenure) else { return 0 };
        if !self.may_cache(now, tenure) || self.marks.contains_key(key) {
            return 0;
        }
        if lessee.cached.len() >= lessee.limit(MAX_CACHED_KEYS) {
            let neighbours = lessee.cached.range(key..).chain(lessee.cached.range(..key));
            for key in neighbours.take(PAGE_KEYS).cloned().collect::<Vec<_>>() {
                self.invalidate_for(now, tenure, &key);
            }
        }
        self.add_cacher(tenure, key);
        self.lessees.get(&tenure).map_or(0, |lessee| lessee.outbox.last_number() + 1)
    }

    fn add_cacher(&mut self, tenure: Tenure, key: &Key) {
        if self.lessees.get_mut(&tenure).is_some_and(|lessee| lessee.cached.insert(key.clone())) {
            self.cachers.entry(key.clone()).or_default().insert(tenure);
        }
    }

    /// Makes `key` uncacheable until as many [`unmark`](Self::unmark)s, and invalidates it.
    pub fn mark(&mut self, now: Time, key: &Key) {
        *self.marks.entry(key.clone()).or_default() += 1;
        self.invalidate(now, key);
    }

    /// Undoes one [`mark`](Self::mark).
    pub fn unmark(&mut self, key: &Key) {
        match self.marks.get_mut(key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.marks.remove(key)),
        }
    }

    /// Whether a change is waiting to alter `key`.
    pub fn is_marked(&self, key: &Key) -> bool {
        self.marks.contains_key(key)
    }

    /// Tells the cachers of `key` to drop it. It is owed until they have, or their leases end.
    pub fn invalidate(&mut self, now: Time, key: &Key) {
        for tenure in self.cachers.remove(key).unwrap_or_default() {
            self.invalidate_for(now, tenure, key);
        }
    }

    fn invalidate_for(&mut self, now: Time, tenure: Tenure, key: &Key) {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return };
        lessee.cached.remove(key);
        unlist(&mut self.cachers, key, tenure);
        let number = lessee.outbox.invalidate(key);
        // Any later extension comes with the notice, so the deadline that stands now is enough.
        if now < lessee.cache_deadline {
            self.debts.add(tenure, number, Concern::Key(key.clone()), lessee.cache_deadline);
        }
        self.news.insert(tenure);
        self.metrics.invalidations.increment(1);
    }

    /// Tells `carrier` that `session` is evicted. That is owed like an invalidation.
    pub fn evict(&mut self, carrier: CarrierId, session: SessionId) {
        let Some((tenure, lessee)) = self.find(carrier) else { return };
        // A proxy renews its sessions for as long as it is in the roster, which outlasts a lease.
        let deadline = if lessee.is_proxy() { Time::NEVER } else { lessee.deadline };
        let number = lessee.outbox.evict(session);
        self.debts.add(tenure, number, Concern::Session(session), deadline);
        self.news.insert(tenure);
    }

    /// Tells `carrier`, if it is a proxy, that a session which is bound to it has made no change.
    pub fn name_unused(&mut self, carrier: CarrierId, session: UnusedSession) {
        if let Some((tenure, lessee)) = self.find(carrier).filter(|(_, lessee)| lessee.is_proxy()) {
            lessee.outbox.name_unused(session);
            self.news.insert(tenure);
        }
    }

    /// Whether some carrier may still believe `concern`.
    pub fn is_owed(&self, concern: &Concern) -> bool {
        self.debts.is_owed(concern)
    }

    /// Whether nothing at all is owed.
    pub fn is_settled(&self) -> bool {
        self.debts.is_empty()
    }

    /// The concerns whose debts have ended since the last call. Some may be owed again by now.
    pub fn take_settled(&mut self, now: Time) -> Vec<Concern> {
        self.debts.expire(now);
        std::mem::take(&mut self.debts.settled)
    }

    /// Who owes what, and until when.
    pub fn debts(&self) -> impl Iterator<Item = (&Lessee<T>, &Concern, Time)> {
        self.debts
            .all()
            .filter_map(|(tenure, concern, until)| Some((self.get(tenure)?, concern, until)))
    }

    /// Every key that some carrier may still have cached, in no order.
    pub fn cached_keys(&self) -> impl Iterator<Item = &Key> {
        self.cachers.keys().chain(self.debts.all().filter_map(|(_, concern, _)| match concern {
            Concern::Key(key) => Some(key),
            _ => None,
        }))
    }

    /// When the last cache here stops being valid, if no lease is extended.
    pub fn last_cache_deadline(&self) -> Time {
        let caching = self.lessees.values().filter(|lessee| !lessee.cached.is_empty());
        let owing = self.debts.all().map(|(.., deadline)| deadline);
        caching.map(|lessee| lessee.cache_deadline).chain(owing).max().unwrap_or(Time::ZERO)
    }

    fn subscribe(&mut self, tenure: Tenure, key: &Key) -> Result<(), Failure> {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return Ok(()) };
        let limit = lessee.limit(MAX_SUBSCRIPTIONS) + 2 * PAGE_KEYS;
        if lessee.subscriptions.len() >= limit && !lessee.subscriptions.contains(key) {
            return Err(Failure::new(
                Code::Limit,
                format!("a carrier has at most {limit} subscriptions"),
            ));
        }
        lessee.subscriptions.insert(key.clone());
        self.watchers.entry(key.clone()).or_default().insert(tenure);
        Ok(())
    }

    fn unsubscribe(&mut self, tenure: Tenure, key: &Key) {
        let Some(lessee) = self.lessees.get_mut(&tenure) else { return };
        lessee.subscriptions.remove(key);
        lessee.outbox.forget(key);
        if unlist(&mut self.watchers, key, tenure) {
            self.unwatched.push(key.clone());
        }
    }

    /// Whether anybody subscribes to anything.
    pub fn has_watchers(&self) -> bool {
        !self.watchers.is_empty()
    }

    /// Whether its carriers subscribe to as many keys as a master lets one proxy.
    pub fn has_a_proxys_fill_of_watches(&self) -> bool {
        self.watchers.len() >= PROXY_FACTOR * MAX_SUBSCRIPTIONS
    }

    /// Whether anybody subscribes to `key`.
    pub fn is_watched(&self, key: &Key) -> bool {
        self.watchers.contains_key(key)
    }

    /// The keys that have lost their last subscriber since the last call.
    pub fn take_unwatched(&mut self) -> Vec<Key> {
        let mut keys = std::mem::take(&mut self.unwatched);
        keys.retain(|key| !self.is_watched(key));
        keys
    }

    /// Tells one subscriber to `key`, or all, that it is in force and must be read again.
    pub fn recheck(&mut self, key: &Key, only: Option<Tenure>) {
        let Some(watchers) = self.watchers.get(key) else { return };
        let (first, last) = only.map_or((Tenure(0), Tenure(u64::MAX)), |tenure| (tenure, tenure));
        for tenure in watchers.range(first..=last) {
            self.lessees.entry(*tenure).and_modify(|lessee| lessee.outbox.recheck(key));
            self.news.insert(*tenure);
        }
    }

    /// Sends an event about `path` to the subscribers to `key`.
    pub fn publish(&mut self, key: &Key, path: &Path, event: &Event) {
        for tenure in self.watchers.get(key).into_iter().flatten() {
            self.lessees.entry(*tenure).and_modify(|lessee| lessee.outbox.event(key, path, event));
            self.news.insert(*tenure);
            self.metrics.events.increment(1);
        }
    }
}

/// Returns whether that was the last under `key`.
fn unlist(lists: &mut HashMap<Key, BTreeSet<Tenure>>, key: &Key, tenure: Tenure) -> bool {
    let emptied = lists.get_mut(key).is_some_and(|list| list.remove(&tenure) && list.is_empty());
    emptied && lists.remove(key).is_some()
}

fn parse_keys(keys: &[v1::Key]) -> Result<Vec<Key>, Failure> {
    if keys.len() > PAGE_KEYS {
        return Err(Failure::invalid(format!(
            "a KeepAlive names at most {PAGE_KEYS} keys in one list"
        )));
    }
    keys.iter().map(Key::from_wire).collect()
}

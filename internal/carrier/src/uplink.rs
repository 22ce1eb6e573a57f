//! A carrier's side of the KeepAlive exchange. It is handed the time and does no I/O.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use rimlock_partition_map::{Key, PartitionMap, Path};
use rimlock_proto::{
    PartitionId, Tenure,
    limits::PAGE_KEYS,
    time::{Time, from_ms},
    v1::{Event, Grant, Identity, KeepAliveReply, KeepAliveRequest, notice::What},
};
use rimlock_transport::Signal;
use tokio::sync::Notify;

use crate::{Cache, Target};

/// The partitions that one link covers: one at a master, all at a proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope(Range<u32>);

impl Scope {
    /// The scope of these partitions.
    pub fn new(partitions: Range<u32>) -> Self {
        Self(partitions)
    }

    /// The first partition, which stands for the link.
    pub fn first(&self) -> PartitionId {
        PartitionId(self.0.start)
    }

    /// Its partitions.
    pub fn partitions(&self) -> impl Iterator<Item = PartitionId> + use<> {
        self.0.clone().map(PartitionId)
    }
}

/// How a KeepAlive travels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Medium {
    #[default]
    Stream,
    /// It renews the session, but carries no notices and so never renews the cache.
    Datagram,
}

/// A notice, checked.
#[derive(Clone, Debug)]
pub enum News {
    /// The key is gone from the cache. The notice has this number.
    Invalidated(Key, u64),
    /// A node changed, under this subscription.
    Event(Key, Path, Box<Event>),
    /// The subscription is in force, and must be read again.
    Recheck(Key),
    /// An admin ended this session. The notice has this number.
    Evicted(rimlock_proto::SessionId, u64),
    /// This session is bound to the proxy, and has made no change.
    Unused(rimlock_proto::v1::UnusedSession),
}

/// A reply that renewed leases.
pub struct Renewal<'a> {
    /// The request that it answers.
    pub request: &'a KeepAliveRequest,
    /// Each grant within the scope, with its end on our clock.
    pub grants: Vec<(Grant, Time)>,
    /// The length of a whole lease.
    pub lease: Duration,
    /// Our entry in the master's roster.
    pub roster: u64,
    /// Partitions whose grant the proxy is about to have.
    pub attaching: Vec<u32>,
}

/// When to call next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// The next call must be answered with a renewal by then.
    RenewAt(Time),
    /// This proxy cannot renew what we need: try another.
    Move,
}

/// What a carrier carries: one session, or a proxy's clients.
pub trait Rider: Send + 'static {
    /// A check-in begins. A proxy returns the keys that its clients may hold, and keeps its cache.
    /// Otherwise the cache is emptied.
    fn check_in(&mut self, scope: &Scope) -> Option<Vec<Key>>;

    /// Adds its part to a request. Returns whether it wants the answer at once.
    fn prepare(&mut self, now: Time, scope: &Scope, request: &mut KeepAliveRequest) -> bool;

    /// Takes a notice.
    fn hear(&mut self, now: Time, uplink: &mut Uplink, scope: &Scope, news: News);

    /// Takes grants, after the notices that came with them.
    fn renewed(
        &mut self,
        now: Time,
        uplink: &mut Uplink,
        scope: &Scope,
        renewal: Renewal<'_>,
    ) -> Plan;

    /// Until when the scope's locks and ephemerals are safe, if they may be renewed over UDP after
    /// TCP has been `silent` for this long.
    fn holds_until(&self, _scope: &Scope, _silent: Duration) -> Option<Time> {
        None
    }

    /// A whole reply has been taken.
    fn replied(&mut self, _now: Time, _uplink: &mut Uplink) {}
}

/// The cache, and the links that keep it true.
pub struct Uplink {
    /// What is cached.
    pub cache: Cache,
    map: PartitionMap,
    links: Vec<Link>,
    /// What every request starts from.
    template: KeepAliveRequest,
    identity: Identity,
    leases_changed: Arc<Signal>,
}

#[derive(Default)]
struct Link {
    /// The grantor and our tenure there, once a check-in has been answered.
    stay: Option<(Target, Tenure)>,
    medium: Medium,
    received: u64,
    renew_at: Time,
    /// The pages of a check-in that are still to be confirmed.
    holding: Vec<Key>,
    /// What we subscribe to, and whether the grantor has said that it is in force.
    subscriptions: BTreeMap<Key, bool>,
    /// Keys whose subscription the grantor may have wrong, with the last call that predates that.
    unconfirmed: BTreeMap<Key, u64>,
    hurried: bool,
    hurry: Arc<Notify>,
}

impl Uplink {
    pub(super) fn new(
        map: PartitionMap,
        proxied: bool,
        cache_bytes: u64,
        template: KeepAliveRequest,
        identity: Identity,
        leases_changed: Arc<Signal>,
    ) -> Self {
        let partitions = map.partitions().len();
        let links = (0..if proxied { 1 } else { partitions }).map(|_| Link::default()).collect();
        let cache = Cache::new(partitions, cache_bytes);
        Self { cache, map, links, template, identity, leases_changed }
    }

    /// The cell's ring.
    pub fn map(&self) -> &PartitionMap {
        &self.map
    }

    /// The partitions that share a link with `partition`.
    pub fn scope(&self, partition: PartitionId) -> Scope {
        match self.links.len() {
            1 => Scope::new(0..self.map.partitions().len() as u32),
            _ => Scope::new(partition.0..partition.0 + 1),
        }
    }

    fn link(&mut self, partition: PartitionId) -> &mut Link {
        let index = partition.index() % self.links.len();
        &mut self.links[index]
    }

    /// Replaces the held KeepAlive, since there is something to say.
    pub fn hurry(&mut self, partition: PartitionId) {
        let link = self.link(partition);
        link.hurried = true;
        link.hurry.notify_one();
    }

    /// Ends the wait before a check-in, which a dead proxy's clients spread out.
    pub(super) fn hurry_check_in(&mut self, partition: PartitionId) {
        if self.link(partition).stay.is_none() {
            self.hurry(partition);
        }
    }

    /// Wakes those who wait on a lease.
    pub fn announce(&self) {
        self.leases_changed.raise();
    }

    pub(super) fn hurry_signal(&mut self, partition: PartitionId) -> Arc<Notify> {
        self.link(partition).hurry.clone()
    }

    pub(super) fn is_hurried(&mut self, partition: PartitionId) -> bool {
        self.link(partition).hurried
    }

    /// Subscribes to `key`. Returns whether that is already in force: if not, a recheck follows.
    pub fn subscribe(&mut self, key: &Key) -> bool {
        let (partition, call) = (self.map.of_key(key), self.template.call);
        let link = self.link(partition);
        if let Some(&in_force) = link.subscriptions.get(key) {
            return in_force;
        }
        link.subscriptions.insert(key.clone(), false);
        link.unconfirmed.insert(key.clone(), call);
        self.hurry(partition);
        false
    }

    /// Ends the subscription to `key`.
    pub fn unsubscribe(&mut self, key: &Key) {
        let (partition, call) = (self.map.of_key(key), self.template.call);
        let link = self.link(partition);
        if link.subscriptions.remove(key).is_some() {
            link.unconfirmed.insert(key.clone(), call);
            // The next call will do, unless they pile up.
            if link.unconfirmed.len() >= PAGE_KEYS {
                self.hurry(partition);
            }
        }
    }

    /// Empties the scope's cache and ends its tenure. Returns the call that tells the grantor so,
    /// which spares writers the wait for our lease.
    pub fn leave(&mut self, scope: &Scope) -> Option<(Target, KeepAliveRequest)> {
        scope.partitions().for_each(|partition| self.cache.flush(partition));
        let (target, tenure) = self.link(scope.first()).stay.take()?;
        let received = self.link(scope.first()).received;
        let request = KeepAliveRequest { received, ..self.numbered(scope) };
        Some((target, KeepAliveRequest { tenure: tenure.0, leave_in_ms: Some(0), ..request }))
    }

    /// The grantor that has our tenure.
    pub(super) fn grantor(&mut self, scope: &Scope) -> Option<&Target> {
        self.link(scope.first()).stay.as_ref().map(|(target, _)| target)
    }

    /// Makes the next call a check-in.
    pub(super) fn forget_tenure(&mut self, scope: &Scope) {
        self.link(scope.first()).stay = None;
    }

    fn numbered(&mut self, scope: &Scope) -> KeepAliveRequest {
        self.template.call += 1;
        KeepAliveRequest { partition: scope.first().0, ..self.template.clone() }
    }

    /// The next call to `target`.
    pub(super) fn next_call(
        &mut self,
        now: Time,
        (scope, target, medium): (&Scope, &Target, Medium),
        rider: &mut impl Rider,
    ) -> KeepAliveRequest {
        let mut request = KeepAliveRequest { epoch: target.turn, ..self.numbered(scope) };
        let same_medium = std::mem::replace(&mut self.link(scope.first()).medium, medium) == medium;
        if self.grantor(scope) != Some(target) || !same_medium {
            self.begin_check_in(scope, rider);
            request.identity = Some(self.identity.clone());
        }
        let urgent = rider.prepare(now, scope, &mut request);
        let link = self.link(scope.first());
        link.hurried = false;
        request.tenure = link.stay.as_ref().map_or(0, |(_, tenure)| tenure.0);
        request.received = link.received;
        request.holding = link.holding.iter().rev().take(PAGE_KEYS).map(Key::to_wire).collect();
        request.more_holding = link.holding.len() > PAGE_KEYS;
        for key in
            link.unconfirmed.keys().take(if medium == Medium::Stream { PAGE_KEYS } else { 0 })
        {
            let wanted = link.subscriptions.contains_key(key);
            if wanted { &mut request.subscribe } else { &mut request.unsubscribe }
                .push(key.to_wire());
        }
        let hold = if urgent { Duration::ZERO } else { link.renew_at - now };
        request.hold_ms = Some(rimlock_proto::time::to_ms(hold));
        request
    }

    fn begin_check_in(&mut self, scope: &Scope, rider: &mut impl Rider) {
        let mut holding = Vec::new();
        if let Some(downstream) = rider.check_in(scope) {
            holding = downstream;
            holding.extend(scope.partitions().flat_map(|partition| self.cache.seal(partition)));
            holding.sort_unstable();
            holding.dedup();
        } else {
            scope.partitions().for_each(|partition| self.cache.flush(partition));
        }
        let link = self.link(scope.first());
        link.subscriptions.values_mut().for_each(|in_force| *in_force = false);
        link.unconfirmed = link.subscriptions.keys().map(|key| (key.clone(), 0)).collect();
        (link.stay, link.received, link.renew_at, link.holding) = (None, 0, Time::ZERO, holding);
    }

    /// Takes the reply to the last call, which left at `sent`. Returns whether to change proxies.
    pub(super) fn take_reply(
        &mut self,
        (sent, now): (Time, Time),
        (scope, target, medium): (&Scope, &Target, Medium),
        request: &KeepAliveRequest,
        reply: KeepAliveReply,
        rider: &mut impl Rider,
    ) -> bool {
        let tenure = Tenure(reply.tenure);
        let link = self.link(scope.first());
        link.stay = Some((target.clone(), tenure));
        link.holding.truncate(link.holding.len().saturating_sub(request.holding.len()));
        for key in request.subscribe.iter().chain(&request.unsubscribe) {
            if let Ok(key) = Key::from_wire(key)
                && link.unconfirmed.get(&key).is_some_and(|&since| since < request.call)
            {
                link.unconfirmed.remove(&key);
            }
        }
        for notice in reply.notices {
            let link = self.link(scope.first());
            link.received = link.received.max(notice.number);
            if let Some(news) = notice.what.and_then(|what| self.read(tenure, notice.number, what))
            {
                rider.hear(now, self, scope, news);
            }
        }
        if reply.grants.is_empty() && reply.lease_ms == 0 {
            rider.replied(now, self);
            return false;
        }
        // The grantor's clock may run 2% faster than ours.
        let end = |grant: &Grant| sent + from_ms(grant.lease_ms) * 98 / 100;
        let grants = reply.grants.into_iter().filter(|grant| scope.0.contains(&grant.partition));
        let grants: Vec<_> = grants.map(|grant| (grant, end(&grant))).collect();
        for (grant, end) in
            grants.iter().filter(|(grant, _)| grant.lease_ms > 0 && medium == Medium::Stream)
        {
            self.cache.extend(now, PartitionId(grant.partition), tenure, *end);
        }
        let (lease, roster, attaching) = (from_ms(reply.lease_ms), reply.roster, reply.attaching);
        let renewal = Renewal { request, grants, lease, roster, attaching };
        let plan = rider.renewed(now, self, scope, renewal);
        if let Plan::RenewAt(time) = plan {
            self.link(scope.first()).renew_at = time;
        }
        rider.replied(now, self);
        self.announce();
        plan == Plan::Move
    }

    /// Applies a notice to the cache and the subscriptions.
    fn read(&mut self, tenure: Tenure, number: u64, what: What) -> Option<News> {
        Some(match what {
            What::Invalidate(key) => {
                let key = Key::from_wire(&key).ok()?;
                self.cache.invalidate(&key, tenure, number);
                News::Invalidated(key, number)
            }
            What::Event(event) => {
                let (key, path) = Key::of_event(&event).ok()?;
                News::Event(key, path, Box::new(event))
            }
            What::Recheck(key) => {
                let key = Key::from_wire(&key).ok()?;
                *self.link(self.map.of_key(&key)).subscriptions.get_mut(&key)? = true;
                News::Recheck(key)
            }
            What::Unused(session) => News::Unused(session),
            What::Evicted(id) => {
                News::Evicted(rimlock_proto::SessionId::from_bytes(&id).ok()?, number)
            }
        })
    }
}

//! A proxy's clients: what it grants them, and what it passes down. It is handed the time and does
//! no I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rand::rngs::StdRng;
use rimlock_carrier::{
    CacheAtCheckIn, LeaseHandler, Links, Notice, Plan, ReceivedGrants, Scope, Urgency,
};
use rimlock_grantor::{AckSubject, Grantor, Metrics, Responder, respond};
use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    CarrierId, Code, Epoch, Failure, JoinNumber, Outcome, PartitionId, SessionId, Tenure,
    limits::PAGE_KEYS,
    time::{Time, to_ms},
    v1::{Grant, InspectReply, InspectRequest, KeepAliveRequest, SessionInfo},
};
use rimlock_transport::Signal;

use crate::{
    Settings,
    bindings::{Bindings, Verdict},
};

/// The proxy renews its own leases this often, however many clients it has.
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// About how much CPU the move of one client takes, in all the processes that it touches.
const TIME_TO_MOVE: Duration = Duration::from_micros(200);

/// What the proxy keeps for a client.
pub(crate) struct Client {
    lease: Duration,
    /// It is forgotten once this has passed, and its lease too.
    expected_by: Time,
}

/// The proxy's dealings with one partition.
pub(crate) struct Upstream {
    pub bindings: Bindings,
    /// Notices that are acknowledged once our own clients have, with when each came. Going by
    /// number, one silent client would hold up every later write.
    withheld: BTreeMap<AckSubject, (Time, Vec<u64>)>,
    /// Clients that got less than a whole lease here.
    short: BTreeSet<Tenure>,
    /// Whether the KeepAlive under way asks for a renewal at once.
    urgent: bool,
    pub chores_added: Arc<Signal>,
}

pub(crate) struct Clients {
    pub grantor: Grantor<Client>,
    pub partitions: Vec<Upstream>,
    pub draining: bool,
    map: PartitionMap,
    settings: Settings,
    metrics: Metrics,
    /// One entry for each client, no later than when it is to be forgotten.
    departures: BTreeSet<(Time, CarrierId)>,
}

impl Clients {
    pub fn new(map: PartitionMap, settings: Settings, metrics: Metrics, rng: StdRng) -> Self {
        let upstream = |_| Upstream {
            bindings: Bindings::new(),
            withheld: BTreeMap::new(),
            short: BTreeSet::new(),
            urgent: false,
            chores_added: Arc::default(),
        };
        Self {
            grantor: Grantor::new(rng, metrics.clone()),
            partitions: map.partitions().map(upstream).collect(),
            draining: false,
            map,
            settings,
            metrics,
            departures: BTreeSet::new(),
        }
    }

    pub fn keep_alive(
        &mut self,
        now: Time,
        links: &mut Links,
        request: KeepAliveRequest,
        responder: Responder,
    ) {
        match self.admit(now, links, &request) {
            Ok(tenure) => {
                self.grantor.hold(now, tenure, request, responder);
                self.look_at_joins(tenure);
            }
            Err(failure) => respond(responder, Err(failure)),
        }
        self.pump(now, links);
    }

    fn admit(
        &mut self,
        now: Time,
        links: &mut Links,
        request: &KeepAliveRequest,
    ) -> Result<Tenure, Failure> {
        if self.draining && request.leave_in_ms.is_none() {
            return Err(go_elsewhere());
        } else if request
            .identity
            .as_ref()
            .is_some_and(|identity| !identity.proxy_address.is_empty())
            || !request.holding.is_empty()
        {
            return Err(Failure::invalid("a proxy does not carry other proxies"));
        } else if request.joins.len() > self.partitions.len() {
            return Err(Failure::invalid("a KeepAlive names each partition at most once"));
        } else if !request.subscribe.is_empty() && self.grantor.is_at_proxy_watch_limit() {
            // Or a master would refuse our own KeepAlives, and every client would pay.
            return Err(Failure::new(
                Code::GoElsewhere,
                "this proxy has as many watches as it may",
            ));
        }
        let lease = self
            .settings
            .leases
            .requested(request.lease_ms)
            .unwrap_or(self.settings.leases.default);
        let client = || Client { lease, expected_by: now + lease };
        let admitted = self.grantor.admit(now, request, client)?;
        if let Some(carrier) = self.grantor.get_mut(admitted.tenure) {
            carrier.data = client();
            self.departures.extend(admitted.is_new.then_some((now + lease, carrier.id)));
        }
        // A subscription that is not yet in force upstream is rechecked for all when it is.
        for key in admitted.subscribed.iter().filter(|key| links.subscribe(key)) {
            self.grantor.recheck(admitted.tenure, key);
        }
        Ok(admitted.tenure)
    }

    /// The verdict on each join that the client's held call names. Unbound ones start to attach.
    fn verdicts(&mut self, tenure: Tenure) -> Vec<Option<(JoinNumber, Verdict)>> {
        let Some((carrier, held)) =
            self.grantor.get(tenure).and_then(|carrier| Some((carrier, carrier.held()?)))
        else {
            return Vec::new();
        };
        let verdicts =
            self.map.partitions().zip(&mut self.partitions).map(|(partition, upstream)| {
                let (join, session) =
                    (JoinNumber(held.join(partition)?.to_wire()), carrier.id.session());
                Some((
                    join,
                    upstream.bindings.verdict(
                        session,
                        carrier.moves,
                        join,
                        &carrier.identity,
                        carrier.data.lease,
                    ),
                ))
            });
        verdicts.collect()
    }

    /// A client that does not know how a join of its stands is told at once.
    fn look_at_joins(&mut self, tenure: Tenure) {
        let is_news = |(named, verdict)| match verdict {
            Verdict::Bound(join) => join != named,
            Verdict::Lost => named.0 != 0,
            Verdict::Stale => true,
            Verdict::Pending => false,
        };
        if self.verdicts(tenure).into_iter().flatten().any(is_news) {
            self.grantor.renew_soon(tenure);
        }
    }

    /// Answers a held call. It never grants more than the proxy holds.
    fn renew(&mut self, now: Time, links: &Links, tenure: Tenure) {
        let verdicts = self.verdicts(tenure);
        let Some((carrier, held)) =
            self.grantor.get(tenure).and_then(|carrier| Some((carrier, carrier.held()?)))
        else {
            return;
        };
        if verdicts.iter().flatten().any(|&(_, verdict)| verdict == Verdict::Stale) {
            return self.grantor.fail_held(
                tenure,
                Failure::new(Code::CheckIn, "the session has lapsed or moved: check in again"),
            );
        }
        let (session, lease, arrived) = (carrier.id.session(), carrier.data.lease, held.arrived);
        let (mut grants, mut attaching) = (Vec::new(), Vec::new());
        for ((partition, upstream), verdict) in
            self.map.partitions().zip(&mut self.partitions).zip(verdicts)
        {
            let until = (now + lease).min(links.cache.deadline(partition));
            #[cfg(feature = "faults")]
            let until = if self.settings.skip_lease_cap { now + lease } else { until };
            let grant = Grant {
                partition: partition.0,
                epoch: upstream.bindings.epoch.0,
                ..Grant::default()
            };
            let join = match verdict {
                None => JoinNumber(0),
                Some((_, Verdict::Bound(join))) => {
                    upstream.bindings.extend(now, session, lease);
                    join
                }
                Some((named, Verdict::Lost)) => {
                    grants.push(Grant { join: named.0, lost: true, ..grant });
                    continue;
                }
                Some(_) => {
                    attaching.extend(upstream.bindings.makes_headway(now).then_some(partition.0));
                    upstream.short.insert(tenure);
                    continue;
                }
            };
            if until - now < lease * 5 / 6 {
                upstream.short.insert(tenure);
            }
            grants.extend((until > now).then(|| Grant {
                lease_ms: to_ms(until - arrived),
                join: join.0,
                ..grant
            }));
        }
        let spread = TIME_TO_MOVE * self.grantor.carriers().len() as u32;
        let renewal =
            rimlock_grantor::Renewal { grants, lease, roster_entry: None, attaching, spread };
        if self.grantor.renew(now, tenure, renewal)
            && let Some(carrier) = self.grantor.get_mut(tenure)
        {
            carrier.data.expected_by = now + lease;
        }
    }

    /// An `Attach` has been answered, so the client can have its lease there.
    pub fn binding_changed(&mut self, partition: PartitionId, session: SessionId) {
        if let Some((tenure, _)) = self.grantor.find(session.into()) {
            self.partitions[partition.index()].short.remove(&tenure);
            self.grantor.renew_soon(tenure);
        }
    }

    /// The partition has answered the report that a session's time is up.
    ///
    /// A client that has moved falls silent here just as a dead one does. So a session counts as
    /// expired only on the partition's word, and only at the last of its partitions.
    pub fn end_reported(
        &mut self,
        partition: PartitionId,
        session: SessionId,
        moves: u64,
        answer: &Outcome,
    ) {
        let expired = answer.is_ok();
        let taken =
            expired || answer.as_ref().is_err_and(|failure| failure.code() == Code::CheckIn);
        self.partitions[partition.index()].bindings.reported(session, moves, taken);
        if expired && !self.partitions.iter().any(|upstream| upstream.bindings.carries(session)) {
            self.metrics.sessions_expired.increment(1);
        }
    }

    /// Follows up whatever has just happened.
    pub fn pump(&mut self, now: Time, links: &mut Links) {
        for subject in self.grantor.take_acknowledged(now) {
            for (partition, upstream) in self.map.partitions().zip(&mut self.partitions) {
                if !self.grantor.awaits_ack(&subject)
                    && let Some((since, _)) = upstream.withheld.remove(&subject)
                {
                    self.metrics.invalidation_wait.record(now - since);
                    links.hurry(partition);
                }
            }
        }
        for tenure in self.grantor.take_due(now) {
            self.renew(now, links, tenure);
        }
        self.grantor.take_unwatched().iter().for_each(|key| links.unsubscribe(key));
        self.grantor.send_notices();
        let busy = self.partitions.iter().filter(|upstream| upstream.bindings.has_chores());
        busy.for_each(|upstream| upstream.chores_added.raise());
    }

    /// Does what is due. It is called every few tens of milliseconds.
    pub fn tick(&mut self, now: Time, links: &mut Links) {
        for (partition, upstream) in self.map.partitions().zip(&mut self.partitions) {
            if !upstream.urgent && upstream.bindings.has_overdue(now) {
                links.hurry(partition);
            }
        }
        self.pump(now, links);
        while let Some(&(due, id)) = self.departures.first()
            && due <= now
        {
            self.departures.pop_first();
            match self
                .grantor
                .find(id)
                .map(|(_, carrier)| carrier.deadline.max(carrier.data.expected_by))
            {
                Some(until) if until > now => drop(self.departures.insert((until, id))),
                Some(_) => self.forget(id.session()),
                None => {}
            }
        }
        self.metrics.sessions.set(self.grantor.carriers().len() as f64);
    }

    /// Drops the client's record. Its bindings stay until their ends have been reported.
    pub fn forget(&mut self, session: SessionId) {
        if let Some((tenure, _)) = self.grantor.find(session.into()) {
            for upstream in &mut self.partitions {
                upstream.short.remove(&tenure);
            }
            self.grantor.remove(session.into());
        }
    }

    /// Sends every client elsewhere, and grants nothing more.
    pub fn drain(&mut self) {
        self.draining = true;
        let tenures: BTreeSet<_> = self.grantor.carriers().map(|(tenure, _)| tenure).collect();
        tenures.into_iter().for_each(|tenure| self.grantor.fail_held(tenure, go_elsewhere()));
    }

    /// Tells a client that it is evicted. Returns whether it is one of ours.
    pub fn evict(&mut self, session: SessionId) -> bool {
        self.grantor.evict(session.into(), session);
        self.grantor.find(session.into()).is_some()
    }

    pub fn inspect(
        &self,
        now: Time,
        address: &str,
        request: &InspectRequest,
    ) -> Result<InspectReply, Failure> {
        let under =
            if request.path.is_empty() { Path::root() } else { Path::parse(&request.path)? };
        let mut reply =
            InspectReply { traffic: Some(self.metrics.traffic()), ..InspectReply::default() };
        if request.sessions {
            let after = SessionId::from_bytes(&request.after_session).ok();
            let clients =
                self.grantor.carriers().map(|(_, carrier)| (carrier.id.session(), carrier));
            let clients: BTreeMap<_, _> =
                clients.filter(|(id, carrier)| Some(*id) > after && carrier.is_present()).collect();
            reply.more_sessions = clients.len() > 2 * PAGE_KEYS;
            reply.sessions.extend(clients.into_iter().take(2 * PAGE_KEYS).map(|(id, carrier)| {
                SessionInfo {
                    id: id.to_bytes(),
                    identity: Some(carrier.identity.clone()),
                    proxy: address.to_owned(),
                    lease_left_ms: Some(to_ms(carrier.deadline - now)),
                    handles: 0,
                }
            }));
        }
        if request.locks {
            reply.delays = self.grantor.delays(now, &under);
        }
        Ok(reply)
    }

    fn withhold(&mut self, now: Time, partition: PartitionId, subject: AckSubject, number: u64) {
        if self.grantor.awaits_ack(&subject) {
            let withheld = &mut self.partitions[partition.index()].withheld;
            withheld.entry(subject).or_insert((now, Vec::new())).1.push(number);
        }
    }
}

impl LeaseHandler for Clients {
    fn on_check_in(&mut self, scope: &Scope) -> CacheAtCheckIn {
        // What was withheld is named again, and a master that cares will invalidate it again.
        self.partitions[scope.first().index()].withheld.clear();
        let keys = self.grantor.cached_keys().filter(|key| self.map.of_key(key) == scope.first());
        CacheAtCheckIn::Keep { downstream: keys.cloned().collect() }
    }

    fn prepare_request(
        &mut self,
        now: Time,
        scope: &Scope,
        request: &mut KeepAliveRequest,
    ) -> Urgency {
        let upstream = &mut self.partitions[scope.first().index()];
        request.withheld =
            upstream.withheld.values().flat_map(|(_, numbers)| numbers).copied().collect();
        upstream.bindings.asking(now);
        upstream.urgent = upstream.bindings.has_overdue(now);
        if upstream.urgent { Urgency::AtOnce } else { Urgency::WhenDue }
    }

    fn on_notice(&mut self, now: Time, _: &mut Links, scope: &Scope, notice: Notice) {
        match notice {
            Notice::Invalidated { key, number } => {
                self.grantor.invalidate(now, &key);
                self.withhold(now, scope.first(), AckSubject::Key(key), number);
            }
            Notice::Event { subscription, path, event } => {
                self.grantor.publish(&subscription, &path, &event)
            }
            Notice::Recheck(key) => self.grantor.recheck_all(&key),
            Notice::Unused(unused) => {
                if let Ok(session) = SessionId::from_bytes(&unused.session) {
                    let bindings = &mut self.partitions[scope.first().index()].bindings;
                    bindings.end_unless_carried(session, unused.moves, JoinNumber(unused.join));
                }
            }
            Notice::Evicted { session, number } => {
                self.partitions[scope.first().index()].bindings.lose(now, session);
                self.evict(session);
                self.withhold(now, scope.first(), AckSubject::Session(session), number);
            }
        }
    }

    fn on_grants(
        &mut self,
        now: Time,
        _: &mut Links,
        scope: &Scope,
        renewal: ReceivedGrants<'_>,
    ) -> Plan {
        let upstream = &mut self.partitions[scope.first().index()];
        let epoch = Epoch(renewal.grants.first().map_or(0, |timed| timed.grant.epoch));
        let failed_over = upstream.bindings.epoch != epoch;
        upstream.bindings.renewed(now, epoch, renewal.roster);
        std::mem::take(&mut upstream.short)
            .into_iter()
            .for_each(|tenure| self.grantor.renew_soon(tenure));
        if failed_over {
            tracing::info!(partition = %scope.first(), %epoch, "checked in with the master");
        }
        Plan::RenewAt(now + RENEW_EVERY)
    }

    fn after_reply(&mut self, now: Time, links: &mut Links) {
        self.pump(now, links);
    }
}

pub(crate) fn go_elsewhere() -> Failure {
    Failure::new(Code::GoElsewhere, "the proxy is stopping")
}

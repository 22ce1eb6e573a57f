//! A master's leases: check-ins, renewals and expiry.
//!
//! A KeepAlive goes through these steps:
//!
//! 1. [`Leases::keep_alive`] admits it, and the grantor holds it.
//! 2. What the next master must know is logged first: the carrier's roster entry (`Enrol`), and the
//!    binding of a direct client's session (`Attach`). Most renewals need neither.
//! 3. When the call is due, [`Leases::ready_to_renew`] has it wait for a confirmation round. A master
//!    that merely believes that it leads may have been deposed, and must grant nothing.
//! 4. [`Leases::grant`] answers it with a lease that counts from the start of that round.
//!
//! No grant is longer than the lease in the carrier's roster entry, which is as long as the next
//! master will wait for that carrier. Carriers expire on partition time, so never during an outage.

mod enrolment;
mod expiry_log;
mod joining;
mod moves;

use std::{collections::BTreeSet, time::Duration};

use rimlock_grantor::{
    AckSubject, Grantor, KnownCarrier, NamedJoin, PartitionTime, Renewal, RequestedLeases,
    Responder, Stretching, respond,
};
use rimlock_partition_map::Path;
use rimlock_proto::{
    CarrierId, Code, Epoch, Failure, Level, PartitionId, Tenure,
    lease::{LONGEST_MOVE_WAIT, LONGEST_PROXY_LEASE, MIN_LEASE, PROXY_CACHE_TERM, SHORT_TERM},
    time::{Time, from_ms, to_ms},
    v1::{Grant, Identity, KeepAliveRequest},
};

pub(super) use self::moves::wait_for_moves;
use self::{expiry_log::ExpiryLog, joining::Joining, moves::SlowProxies};
use super::{
    context::Context,
    lease_record::{LeaseRecord, Limits},
    settings::Settings,
};
use crate::{
    log::{Attach, MayCache, command::What},
    state::{Applied, CacheScope, RosterEntry},
};

/// How soon an overdue carrier is looked at again, if it is waiting for this master.
const EXPIRY_RECHECK: Duration = Duration::from_millis(100);

/// A master keeps every invalidation of a tenure until it has been received, so a carrier never
/// has to empty its cache within one.
const CACHE_GENERATION: u64 = 1;

const TENURE_EXISTS: &str = "the tenure was admitted or found in this same step";

/// A held KeepAlive that waits for a confirmation round.
#[derive(Clone, Copy)]
pub(super) struct DueRenewal {
    tenure: Tenure,
    /// The call's number. A round vouches only for calls that came before it began, so a later call
    /// of the same carrier must not be renewed in this one's place.
    call: u64,
}

impl DueRenewal {
    pub fn is_still_held(&self, grantor: &Grantor<LeaseRecord>) -> bool {
        let held = grantor.get(self.tenure).and_then(KnownCarrier::held);
        held.is_some_and(|held| held.call == self.call)
    }
}

/// What a carrier may be granted now.
struct Offer<'a> {
    limits: Limits,
    entry: &'a RosterEntry,
    joining: Joining,
}

pub(super) struct Leases {
    partition: PartitionId,
    epoch: Epoch,
    settings: Settings,
    /// When to look at each carrier next, which is no later than the end of its lease. A renewal
    /// leaves the time as it is, and an entry may outlive its carrier.
    expiries: BTreeSet<(PartitionTime, CarrierId)>,
    requested: RequestedLeases,
    slow_proxies: SlowProxies,
    expiry_log: ExpiryLog,
}

impl Leases {
    pub fn new(partition: PartitionId, epoch: Epoch, settings: Settings) -> Self {
        Self {
            partition,
            epoch,
            settings,
            expiries: BTreeSet::new(),
            requested: RequestedLeases::default(),
            slow_proxies: SlowProxies::default(),
            expiry_log: ExpiryLog::default(),
        }
    }

    /// Expects every carrier in the roster, since each may hold a lease from an earlier master.
    pub fn inherit_roster(&mut self, cx: &mut Context<'_>) {
        for (id, entry) in cx.state.carriers() {
            let ends = entry.check_in_by.unwrap_or_default();
            let deadline = cx.time + (ends - cx.state.time());
            let identity = entry.identity.clone().unwrap_or_default();
            let cache_deadline = deadline - (entry.longest_lease - Limits::of(entry).cache_span());
            let record =
                LeaseRecord { may_serve_until: cache_deadline, ..LeaseRecord::ending_at(ends) };
            let tenure = cx.grantor.add_expected(id, identity, deadline, cache_deadline, record);
            cx.grantor.await_check_in(tenure, may_have_cached(entry));
            // A master with short cache terms logs those, and yet grants a proxy its whole term.
            // What the proxy caches from now on may be served for that long.
            if entry.identity.as_ref().is_some_and(Identity::is_proxy) {
                cx.grantor.extend_cache_deadline(tenure, cx.time + PROXY_CACHE_TERM);
            }
            self.expiries.insert((ends, id));
        }
    }

    /// The default lease, stretched so that renewals stay under the set rate.
    pub fn default_lease(&self, grantor: &Grantor<LeaseRecord>) -> Duration {
        let Settings { leases, max_renewals, .. } = &self.settings;
        let stretching = Stretching::within(leases, *max_renewals);
        stretching.stretch(leases.default, grantor.carriers().len(), self.requested)
    }

    /// The limits that the carrier's next grant needs in the roster.
    fn wanted_limits(&self, cx: &Context<'_>, carrier: &KnownCarrier<LeaseRecord>) -> Limits {
        let lease = carrier.data.requested.unwrap_or_else(|| self.default_lease(cx.grantor));
        let cache_term = match carrier.cache_term {
            _ if cx.state.level() < Level::new(2) => None,
            Some(_) if self.settings.short_cache_terms => Some(SHORT_TERM),
            term => term,
        };
        Limits { lease, cache_term }
    }

    pub fn keep_alive(
        &mut self,
        cx: &mut Context<'_>,
        call: KeepAliveRequest,
        responder: Responder,
    ) {
        match self.admit(cx, &call) {
            Ok(tenure) => {
                cx.grantor.hold(cx.time, tenure, call, responder);
                self.prepare_grant(cx, tenure);
            }
            Err(failure) => respond(responder, Err(failure)),
        }
    }

    fn admit(&mut self, cx: &mut Context<'_>, call: &KeepAliveRequest) -> Result<Tenure, Failure> {
        // A check-in that was meant for another master says nothing about the carrier's cache now.
        if call.is_check_in() && call.epoch != self.epoch.0 {
            let why = format!("partition {} is in epoch {}", self.partition, self.epoch);
            return Err(Failure::new(Code::NotMaster, why).in_partition(self.partition));
        }
        let id = CarrierId::of(&call.secret)?;
        if cx.grantor.find(id).is_some_and(|(_, carrier)| carrier.data.expiring) {
            return Err(Failure::unavailable(
                "the carrier's lease has run out, and it is being removed",
            ));
        }
        let ends = cx.partition_time() + MIN_LEASE;
        let admitted = cx.grantor.admit(cx.time, call, || LeaseRecord::ending_at(ends))?;
        let tenure = admitted.tenure;
        if admitted.is_new {
            self.expiries.insert((ends, id));
        }
        for key in &admitted.subscribed {
            cx.grantor.recheck(tenure, key);
        }

        let carrier = cx.grantor.get_mut(tenure).expect(TENURE_EXISTS);
        let is_proxy = carrier.is_proxy();
        let requested = if is_proxy {
            self.slow_proxies.note(cx.time, id, from_ms(call.move_wait_ms));
            // A proxy must outlast the leases that it gives, whatever sessions may ask for here.
            Some(from_ms(call.lease_ms).clamp(MIN_LEASE, LONGEST_PROXY_LEASE))
        } else {
            self.settings.leases.requested(call.lease_ms)
        };
        self.requested.set(&mut carrier.data.requested, requested);
        if call.more_holding && admitted.is_new {
            // The carrier gets no grant until it has named all that it caches, which takes time.
            carrier.data.ends = ends + requested.unwrap_or_default();
        }

        // A master of release 0.1.0 lets a proxy cache the absence of any name.
        for path in call.holding.iter().filter_map(|key| Path::parse(&key.path).ok()) {
            if cx.state.is_future_sequential_name(&path) {
                cx.grantor.invalidate_for_directory(cx.time, tenure, &path);
            }
        }

        if let Some(entry) = cx.state.carrier(id) {
            if call.is_check_in() && call.more_holding {
                cx.grantor.await_check_in(tenure, may_have_cached(entry));
            } else if is_proxy && call.leave_in_ms == Some(0) {
                // The proxy has given up its whole cache, so the next master need not wait for it.
                let carrier = id.session().to_bytes();
                cx.propose(What::MayCache(MayCache { carrier, directory: String::new() }));
            }
        }
        Ok(tenure)
    }

    /// Proposes whatever must be in the log before the carrier's held call can have its lease.
    fn prepare_grant(&self, cx: &mut Context<'_>, tenure: Tenure) {
        let carrier = cx.grantor.get(tenure).expect(TENURE_EXISTS);
        if carrier.held().is_none() {
            return;
        }
        let joining = Joining::of(cx.state, self.partition, carrier);
        enrolment::propose_if_needed(cx, tenure, self.wanted_limits(cx, carrier));
        if let Joining::Unbound(join) = joining {
            attach(cx, tenure, join);
        } else if joining.is_unknown_to_client() {
            cx.grantor.renew_soon(tenure);
        }
    }

    /// Moves on the held call of the carrier `id`, whose `Enrol` has applied.
    pub fn enrolled(&self, cx: &mut Context<'_>, id: CarrierId) {
        let Some((tenure, carrier)) = self.extend_after_commit(cx, id) else { return };
        carrier.data.enrolling = None;
        self.resume(cx, tenure);
    }

    /// Moves on the held call of the direct client `id`, whose `Attach` has applied.
    pub fn attached(&self, cx: &mut Context<'_>, id: CarrierId, attach: &Attach, result: &Applied) {
        let Some((tenure, carrier)) = self.extend_after_commit(cx, id) else { return };
        carrier.data.attaching = false;
        match result {
            // A lost session is reported in a grant. Any other refusal, such as that the session
            // has moved on to a proxy, fails the call, if the call is still of the same check-in.
            Applied::Answer(Err(failure))
                if failure.code() != Code::SessionLost && attach.moves == carrier.moves =>
            {
                cx.grantor.fail_held(tenure, failure.clone());
            }
            _ => self.resume(cx, tenure),
        }
    }

    /// Gives a carrier a whole lease in which to call again. Partition time runs while an entry is
    /// slow, and the carrier may have given up on the call that waited for the entry. Returns
    /// `None` if the carrier has been removed meanwhile.
    fn extend_after_commit<'a>(
        &self,
        cx: &'a mut Context<'_>,
        id: CarrierId,
    ) -> Option<(Tenure, &'a mut KnownCarrier<LeaseRecord>)> {
        let time = cx.partition_time();
        let default_lease = self.default_lease(cx.grantor);
        let (tenure, carrier) = cx.grantor.find(id)?;
        let record = &mut carrier.data;
        record.ends = record.ends.max(time + record.requested.unwrap_or(default_lease));
        Some((tenure, carrier))
    }

    /// Makes a call due again if it came due while it had to wait for the log.
    fn resume(&self, cx: &mut Context<'_>, tenure: Tenure) {
        if is_renewing(cx.grantor.get(tenure).expect(TENURE_EXISTS)) {
            cx.grantor.renew_soon(tenure);
        }
        self.prepare_grant(cx, tenure);
    }

    /// Forgets a carrier that has expired or has closed its session.
    pub fn forget(&mut self, cx: &mut Context<'_>, id: CarrierId) {
        self.slow_proxies.forget(id);
        if let Some(mut carrier) = cx.grantor.remove(id) {
            self.requested.set(&mut carrier.data.requested, None);
        }
    }

    /// Returns the renewal for a call that has come due, unless the call must wait for the log.
    pub fn ready_to_renew(&self, cx: &Context<'_>, tenure: Tenure) -> Option<DueRenewal> {
        let carrier = cx.grantor.get(tenure)?;
        let call = carrier.held()?.call;
        self.offer(cx, carrier)?;
        Some(DueRenewal { tenure, call })
    }

    /// What the carrier may be granted, or `None` while a grant must wait for the log.
    fn offer<'a>(
        &self,
        cx: &Context<'a>,
        carrier: &KnownCarrier<LeaseRecord>,
    ) -> Option<Offer<'a>> {
        let entry = cx.state.carrier(carrier.id)?;
        if entry.check_in_by.is_some() || carrier.data.expiring {
            return None;
        }
        let joining = Joining::of(cx.state, self.partition, carrier);
        if matches!(joining, Joining::Unbound(_)) {
            return None;
        }
        let limits = enrolment::allowed(entry, &carrier.data, self.wanted_limits(cx, carrier))?;
        Some(Offer { limits, entry, joining })
    }

    /// Answers a KeepAlive, now that a majority has confirmed the round that began at `round_began`.
    pub fn grant(&self, cx: &mut Context<'_>, round_began: Time, due: DueRenewal) {
        let Some(carrier) = cx.grantor.get(due.tenure) else { return };
        let Some(held) = carrier.held().filter(|held| held.call == due.call) else { return };
        let Some(Offer { limits, entry, joining }) = self.offer(cx, carrier) else { return };
        let lease = limits.lease;
        let lost = matches!(joining, Joining::Lost(_));
        // On the wire a grant counts from the call's arrival, so it includes the time of the hold.
        let lease_ms = if lost { 0 } else { to_ms(round_began + lease - held.arrived) };
        assert!(
            held.arrived + from_ms(lease_ms) <= round_began + entry.longest_lease,
            "a grant follows a round that began after its call came, and is no longer than the \
             lease in the carrier's roster entry"
        );
        let grant = Grant {
            partition: self.partition.0,
            lease_ms,
            join: joining.to_wire(),
            lost,
            epoch: self.epoch.0,
            cache_ms: carrier
                .cache_term
                .map(|it| lease_ms.min(to_ms(round_began + it - held.arrived))),
            cache_generation: CACHE_GENERATION,
        };
        let roster_entry = Some(entry.number);
        let move_wait = self.move_wait_of(cx.time, carrier);
        let renewal =
            Renewal { grants: vec![grant], lease, roster_entry, move_wait, ..Renewal::default() };
        let was_sent = cx.grantor.renew(cx.time, due.tenure, renewal);
        if was_sent && !lost {
            let ends = cx.partition_time() + lease;
            let record = &mut cx.grantor.get_mut(due.tenure).expect(TENURE_EXISTS).data;
            record.ends = record.ends.max(ends);
            record.waited_for_moves = Duration::ZERO;
            record.may_serve_until = record.may_serve_until.max(round_began + limits.cache_span());
        }
    }

    /// How long the sessions of `carrier` may need to move. A direct client's session never moves.
    fn move_wait_of(&self, now: Time, carrier: &KnownCarrier<LeaseRecord>) -> Duration {
        if carrier.is_proxy() {
            self.slow_proxies.move_wait(now, carrier.id)
        } else {
            Duration::ZERO
        }
    }

    /// Proposes the removal of each carrier whose lease has run out.
    pub fn expire_carriers(&mut self, cx: &mut Context<'_>) {
        self.expiry_log.flush(cx.time, self.partition);
        let time = cx.partition_time();
        while let Some(&(due, id)) = self.expiries.first()
            && due <= time
        {
            self.expiries.pop_first();
            let Some((tenure, carrier)) = cx.grantor.find(id) else { continue };
            let record = &carrier.data;
            if record.expiring {
                continue;
            }
            let waits_for_us =
                is_renewing(carrier) || record.enrolling.is_some() || record.attaching;
            let move_wait = self.move_wait_of(cx.time, carrier);
            let move_wait = move_wait.min(LONGEST_MOVE_WAIT - record.waited_for_moves);
            if record.ends + move_wait > time || waits_for_us {
                self.expiries.insert((record.ends.max(time + EXPIRY_RECHECK), id));
            } else if cx.state.carrier(id).is_some() {
                self.expiry_log.expired(cx.time, self.partition, carrier);
                carrier.data.expiring = true;
                cx.grantor.fail_held(tenure, Failure::new(Code::CheckIn, "the lease has run out"));
                cx.propose(What::Expire(id.session().to_bytes()));
            } else {
                // The carrier never reached the roster, so it was never granted anything.
                self.forget(cx, id);
            }
        }
    }
}

fn is_renewing(carrier: &KnownCarrier<LeaseRecord>) -> bool {
    carrier.held().is_some_and(|held| held.is_renewing())
}

/// Proposes to bind a direct client's session to the client itself, unless that is under way.
fn attach(cx: &mut Context<'_>, tenure: Tenure, join: NamedJoin) {
    let carrier = cx.grantor.get_mut(tenure).expect(TENURE_EXISTS);
    if carrier.data.attaching {
        return;
    }
    carrier.data.attaching = true;
    let id = carrier.id.session().to_bytes();
    let attach = Attach {
        carrier: id.clone(),
        session: id,
        join: join.to_wire(),
        moves: carrier.moves,
        identity: Some(carrier.identity.clone()),
    };
    cx.propose(What::Attach(attach));
}

/// The subjects that must wait until the carrier with this roster entry has checked in.
fn may_have_cached(entry: &RosterEntry) -> impl Iterator<Item = AckSubject> {
    let (directories, anywhere) = match &entry.may_cache {
        CacheScope::Directories(directories) => (directories.as_slice(), None),
        CacheScope::Anywhere => (&[][..], Some(AckSubject::Partition)),
    };
    let directories = directories.iter().filter_map(|directory| Path::parse(directory).ok());
    directories.map(AckSubject::Directory).chain(anywhere)
}

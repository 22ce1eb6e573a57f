//! Leases: check-ins, renewals, stretching and expiry.

use std::{collections::BTreeSet, time::Duration};

use rimlock_grantor::{Concern, Lessee, PartitionTime, Renewal, Responder, respond};
use rimlock_partition_map::Path;
use rimlock_proto::{
    CarrierId, Code, Failure, JoinNumber, Outcome, SessionId, Tenure,
    lease::{DEFAULT_MAX_LEASE, LONGEST_LEASE, MIN_LEASE},
    time::{Time, from_ms, to_ms},
    v1::{Grant, KeepAliveRequest},
};

use super::{Now, Reign};
use crate::{
    log::{Attach, Enrol, MayCache, command::What},
    state::{Applied, CacheScope, RosterEntry},
};

/// What the master keeps in memory for a carrier.
#[derive(Default)]
pub(super) struct Lease {
    /// When it expires.
    pub ends: PartitionTime,
    /// The lease that it asked for. Otherwise it has the default, which stretches.
    asked: Option<Duration>,
    /// The longest lease in the `Enrol` that is on its way into the log.
    enrolling: Option<Duration>,
    attaching: bool,
    /// Its removal is on its way into the log.
    pub expiring: bool,
}

#[derive(Default)]
pub(super) struct Roster {
    /// One entry for each carrier, no later than its lease's end.
    expiries: BTreeSet<(PartitionTime, CarrierId)>,
    /// Renewals in a thousand seconds, from the carriers that asked for a lease.
    asked_load: u64,
    asked_count: usize,
}

impl Roster {
    fn ask(&mut self, lease: &mut Lease, asked: Option<Duration>) {
        let load =
            |asked: Option<Duration>| asked.map_or(0, |asked| 1_500_000 / u64::from(to_ms(asked)));
        self.asked_load = self.asked_load + load(asked) - load(lease.asked);
        self.asked_count =
            self.asked_count + usize::from(asked.is_some()) - usize::from(lease.asked.is_some());
        lease.asked = asked;
    }
}

/// How the join that a direct client names stands.
enum Joining {
    Settled {
        join: JoinNumber,
        lost: bool,
    },
    /// It must be attached first.
    Unbound(JoinNumber),
}

impl Reign {
    /// Every carrier in the roster may hold a lease from an earlier master.
    pub(super) fn inherit_roster(&mut self, now: Now<'_>) {
        for (id, carrier) in now.state.carriers() {
            let ends = carrier.check_in_by.unwrap_or_default();
            let deadline = now.time + (ends - now.state.time());
            let identity = carrier.identity.clone().unwrap_or_default();
            let tenure =
                self.grantor.expect(id, identity, deadline, Lease { ends, ..Lease::default() });
            self.grantor.await_check_in(tenure, may_have_cached(carrier));
            self.roster.expiries.insert((ends, id));
        }
    }

    pub(super) fn keep_alive(
        &mut self,
        now: Now<'_>,
        request: KeepAliveRequest,
        responder: Responder,
    ) {
        match self.admit(now, &request) {
            Ok(tenure) => {
                self.grantor.hold(now.time, tenure, request, responder);
                self.log_what_it_needs(now, tenure);
            }
            Err(failure) => respond(responder, Err(failure)),
        }
    }

    fn admit(&mut self, now: Now<'_>, request: &KeepAliveRequest) -> Result<Tenure, Failure> {
        // A check-in that was meant for an earlier master says nothing about the cache now.
        if request.tenure == 0 && request.epoch != self.epoch.0 {
            let failure = Failure::new(
                Code::NotMaster,
                format!("partition {} is in epoch {}", self.partition, self.epoch),
            );
            return Err(failure.in_partition(self.partition));
        }
        let id = CarrierId::of(&request.secret)?;
        if self.grantor.find(id).is_some_and(|(_, lessee)| lessee.data.expiring) {
            return Err(Failure::unavailable(
                "the carrier's lease has run out, and it is being removed",
            ));
        }
        let ends = self.partition_time(now) + MIN_LEASE;
        let admitted =
            self.grantor.admit(now.time, request, || Lease { ends, ..Lease::default() })?;
        let tenure = admitted.tenure;
        if admitted.is_new {
            self.roster.expiries.insert((ends, id));
        }
        admitted.subscribed.iter().for_each(|key| self.grantor.recheck(key, Some(tenure)));
        let Some(lessee) = self.grantor.get_mut(tenure) else { return Ok(tenure) };
        let is_proxy = lessee.is_proxy();
        // A proxy must outlast the leases that it gives, whatever sessions may ask for here.
        let asked = match is_proxy {
            true => Some(from_ms(request.lease_ms).clamp(MIN_LEASE, 2 * LONGEST_LEASE)),
            false => self.settings.leases.asked(request.lease_ms),
        };
        self.roster.ask(&mut lessee.data, asked);
        if request.more_holding && admitted.is_new {
            lessee.data.ends = ends + asked.unwrap_or_default();
        }
        if let Some(carrier) = now.state.carrier(id) {
            if request.tenure == 0 && request.more_holding {
                self.grantor.await_check_in(tenure, may_have_cached(carrier));
            } else if is_proxy && request.leave_in_ms == Some(0) {
                self.propose(
                    now,
                    What::MayCache(MayCache {
                        carrier: id.session().to_bytes(),
                        directory: String::new(),
                    }),
                );
            }
        }
        Ok(tenure)
    }

    /// The default lease, stretched so that renewals stay under the set rate.
    pub fn default_lease(&self) -> Duration {
        let (base, limit) = (self.settings.leases.default, f64::from(self.settings.max_renewals));
        let budget = (limit - self.roster.asked_load as f64 / 1000.0).max(limit / 4.0);
        // A carrier renews after two thirds of its lease.
        let needed = 1.5 * (self.grantor.lessees().len() - self.roster.asked_count) as f64 / budget;
        let longest = DEFAULT_MAX_LEASE.min(self.settings.leases.max).max(base);
        // It goes in steps, since each carrier's new length is logged.
        let mut lease = base;
        while lease < longest && lease.as_secs_f64() < needed {
            lease = (lease * 5 / 4).min(longest);
        }
        from_ms(to_ms(lease))
    }

    fn joining(&self, now: Now<'_>, lessee: &Lessee<Lease>) -> Joining {
        let named =
            lessee.held().filter(|_| !lessee.is_proxy()).and_then(|held| held.join(self.partition));
        let Some(named) = named else {
            return Joining::Settled { join: JoinNumber(0), lost: false };
        };
        match now.state.live_session(lessee.carrier.session(), (named.0 != 0).then_some(named)) {
            Some((_, session)) if session.evicted => Joining::Settled { join: named, lost: true },
            Some((join, session))
                if session.carrier() == Some(lessee.carrier) && session.moves == lessee.moves =>
            {
                Joining::Settled { join, lost: false }
            }
            None if named.0 != 0 => Joining::Settled { join: named, lost: true },
            _ => Joining::Unbound(named),
        }
    }

    /// Logs what must be in the log before the held call can have its lease.
    fn log_what_it_needs(&mut self, now: Now<'_>, tenure: Tenure) {
        let Some(lessee) = self.grantor.get(tenure).filter(|lessee| lessee.held().is_some()) else {
            return;
        };
        let (joining, wanted) =
            (self.joining(now, lessee), lessee.data.asked.unwrap_or_else(|| self.default_lease()));
        let entry = now.state.carrier(lessee.carrier);
        let logged = entry.map_or(Duration::ZERO, |entry| entry.longest_lease);
        // The longest lease falls only once longer grants have run out.
        let longest =
            if lessee.deadline - now.time <= wanted { wanted } else { wanted.max(logged) };
        let enrol = lessee.data.enrolling.is_none()
            && entry.is_none_or(|entry| entry.check_in_by.is_some() || longest != logged);
        let named = lessee.held().and_then(|held| held.join(self.partition)).unwrap_or_default();
        if enrol {
            self.enrol(now, tenure, longest);
        }
        match joining {
            Joining::Unbound(join) => self.attach(now, tenure, join),
            // A client that does not know how its join stands is told at once.
            Joining::Settled { join, lost } if join.0 != 0 && (lost || join != named) => {
                self.grantor.renew_soon(tenure)
            }
            Joining::Settled { .. } => {}
        }
    }

    fn attach(&mut self, now: Now<'_>, tenure: Tenure, join: JoinNumber) {
        let Some(lessee) = self.grantor.get_mut(tenure).filter(|lessee| !lessee.data.attaching)
        else {
            return;
        };
        lessee.data.attaching = true;
        let (id, identity, moves) =
            (lessee.carrier.session().to_bytes(), Some(lessee.identity.clone()), lessee.moves);
        self.propose(
            now,
            What::Attach(Attach {
                carrier: id.clone(),
                session: id,
                join: join.0,
                moves,
                identity,
            }),
        );
    }

    fn enrol(&mut self, now: Now<'_>, tenure: Tenure, longest: Duration) {
        let Some(lessee) = self.grantor.get_mut(tenure) else { return };
        lessee.data.enrolling = Some(longest);
        let (carrier, identity) =
            (lessee.carrier.session().to_bytes(), Some(lessee.identity.clone()));
        self.propose(
            now,
            What::Enrol(Enrol { carrier, longest_lease_ms: to_ms(longest), identity }),
        );
    }

    pub(super) fn roster_command_applied(
        &mut self,
        now: Now<'_>,
        command: &What,
        applied: &Applied,
    ) {
        let id = match command {
            What::Enrol(Enrol { carrier, .. }) | What::MayCache(MayCache { carrier, .. }) => {
                carrier
            }
            What::Attach(attach) if attach.carrier == attach.session => &attach.carrier,
            What::Attach(_) => return self.proxy_attached(applied),
            What::Expire(carrier) | What::CloseSession(carrier) => carrier,
            _ => return,
        };
        let Ok(id) = SessionId::from_bytes(id).map(CarrierId::from) else { return };
        if let What::MayCache(command) = command {
            return self.wake_reads_of_carrier(now, id, &command.directory);
        }
        let time = self.partition_time(now);
        let default_lease = self.default_lease();
        let Some((tenure, lessee)) = self.grantor.find(id) else { return };
        // Partition time runs while an entry is slow, and the carrier may have given up on the call
        // that waited for it. It gets the time that it would have been granted, to call again.
        lessee.data.ends = lessee.data.ends.max(time + lessee.data.asked.unwrap_or(default_lease));
        let stalled = lessee.held().is_some_and(|held| held.is_renewing());
        match (command, applied) {
            (What::Enrol(_), _) => lessee.data.enrolling = None,
            (What::Attach(attach), Applied::Answer(outcome)) => {
                lessee.data.attaching = false;
                if let Some(failure) = has_moved(outcome).filter(|_| attach.moves == lessee.moves) {
                    return self.grantor.end_hold(tenure, failure);
                }
            }
            _ => return self.forget(id),
        }
        if stalled {
            self.grantor.renew_soon(tenure);
        }
        self.log_what_it_needs(now, tenure);
    }

    fn forget(&mut self, id: CarrierId) {
        if let Some(mut lessee) = self.grantor.remove(id) {
            self.roster.ask(&mut lessee.data, None);
        }
    }

    /// The held call's renewal waits for a confirmation: "I am leader" is not enough.
    pub(super) fn renewal_due(&mut self, now: Now<'_>, tenure: Tenure) {
        if let Some(lessee) = self.grantor.get(tenure)
            && let Some(held) = lessee.held()
            && self.terms(now, lessee).is_some()
        {
            self.next_round.renewals.push((tenure, held.call));
        }
    }

    /// What the carrier may be granted, with its roster entry, unless that waits for the log.
    fn terms(
        &self,
        now: Now<'_>,
        lessee: &Lessee<Lease>,
    ) -> Option<(Duration, u64, JoinNumber, bool)> {
        let entry = now
            .state
            .carrier(lessee.carrier)
            .filter(|entry| entry.check_in_by.is_none() && !lessee.data.expiring)?;
        let Joining::Settled { join, lost } = self.joining(now, lessee) else { return None };
        let wanted = lessee.data.asked.unwrap_or_else(|| self.default_lease());
        let length = wanted.min(entry.longest_lease).min(lessee.data.enrolling.unwrap_or(wanted));
        Some((length, entry.number, join, lost))
    }

    /// Answers KeepAlive number `call`, which came before the confirmation that `began`.
    pub(super) fn grant(&mut self, now: Now<'_>, began: Time, tenure: Tenure, call: u64) {
        let Some(lessee) = self.grantor.get(tenure) else { return };
        let Some(held) = lessee.held().filter(|held| held.call == call) else { return };
        let Some((lease, roster, join, lost)) = self.terms(now, lessee) else { return };
        let lease_ms = if lost { 0 } else { to_ms(began + lease - held.arrived) };
        let grant = Grant {
            partition: self.partition.0,
            lease_ms,
            join: join.0,
            lost,
            epoch: self.epoch.0,
        };
        let ends = self.partition_time(now) + lease;
        let renewal = Renewal { grants: vec![grant], lease, roster, ..Renewal::default() };
        if self.grantor.renew(now.time, tenure, renewal)
            && let Some(lessee) = self.grantor.get_mut(tenure).filter(|_| !lost)
        {
            lessee.data.ends = lessee.data.ends.max(ends);
        }
    }

    pub(super) fn expire_carriers(&mut self, now: Now<'_>) {
        let time = self.partition_time(now);
        while let Some(&(due, id)) = self.roster.expiries.first()
            && due <= time
        {
            self.roster.expiries.pop_first();
            let Some((tenure, lessee)) =
                self.grantor.find(id).filter(|(_, lessee)| !lessee.data.expiring)
            else {
                continue;
            };
            // Nobody expires while it is waiting for us.
            let renewing = lessee.held().is_some_and(|held| held.is_renewing());
            let waiting = renewing || lessee.data.enrolling.is_some() || lessee.data.attaching;
            if lessee.data.ends > time || waiting {
                self.roster
                    .expiries
                    .insert((lessee.data.ends.max(time + Duration::from_millis(100)), id));
            } else if now.state.carrier(id).is_some() {
                lessee.data.expiring = true;
                self.grantor.end_hold(tenure, Failure::new(Code::CheckIn, "the lease has run out"));
                self.propose(now, What::Expire(id.session().to_bytes()));
            } else {
                self.forget(id);
            }
        }
    }
}

fn has_moved(outcome: &Outcome) -> Option<Failure> {
    outcome.as_ref().err().filter(|failure| failure.code() != Code::SessionLost).cloned()
}

fn may_have_cached(carrier: &RosterEntry) -> impl Iterator<Item = Concern> {
    let (directories, anywhere) = match &carrier.may_cache {
        CacheScope::Directories(directories) => (directories.as_slice(), None),
        CacheScope::Anywhere => (&[][..], Some(Concern::Partition)),
    };
    let directories = directories.iter().filter_map(|directory| Path::parse(directory).ok());
    directories.map(Concern::Directory).chain(anywhere)
}

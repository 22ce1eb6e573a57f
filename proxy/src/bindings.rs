//! The sessions that this proxy carries in one partition. It is handed the time and does no I/O.
//!
//! The proxy's own lease does not prove that a session exists. So it grants a lease that covers a
//! join number only once the partition has bound the session to the proxy's present roster entry.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use rimlock_grantor::{PartitionClock, PartitionTime};
use rimlock_proto::{
    Code, Epoch, Failure, JoinNumber, SessionId,
    time::Time,
    v1::{AttachReply, Identity},
};

/// The clients' timers run this long past each of the proxy's own renewals.
const CLOCK_SLACK: Duration = Duration::from_millis(1600);

/// A call that the partition's master must get.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Chore {
    Attach { session: SessionId, moves: u64, join: JoinNumber, identity: Identity },
    ReportEnd { session: SessionId, moves: u64, join: JoinNumber, epoch: Epoch },
}

/// What can be said to a client that names a join.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Bound(JoinNumber),
    /// The partition is being asked.
    Pending,
    Lost,
    /// The client must check in again, which raises its move count.
    Stale,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Attaching,
    Bound {
        roster: u64,
    },
    Lost,
    /// Another carrier has had it under a higher move count.
    Moved,
    /// Its end has been reported, so it is never renewed again under this move count.
    Lapsed {
        reporting: bool,
    },
}

struct Binding {
    moves: u64,
    join: JoinNumber,
    stage: Stage,
    lease: Duration,
    ends: PartitionTime,
    /// Its one entry in the timers.
    timer: Option<PartitionTime>,
    /// It got a full lease when the partition last recovered, and has been silent since.
    reprieved: bool,
}

pub(crate) struct Bindings {
    /// Runs only while the proxy itself is running and renewing in this partition.
    clock: PartitionClock,
    /// Its reading when the last KeepAlive left for the master.
    asked_at: PartitionTime,
    headway_until: Time,
    pub epoch: Epoch,
    roster: u64,
    sessions: BTreeMap<SessionId, Binding>,
    timers: BTreeSet<(PartitionTime, SessionId)>,
    /// At most one for each session.
    chores: BTreeMap<SessionId, Chore>,
    chore_order: VecDeque<SessionId>,
}

impl Bindings {
    pub fn new() -> Self {
        Self {
            clock: PartitionClock::new(Time::ZERO, PartitionTime(0)),
            asked_at: PartitionTime(0),
            headway_until: Time::ZERO,
            epoch: Epoch(0),
            roster: 0,
            sessions: BTreeMap::new(),
            timers: BTreeSet::new(),
            chores: BTreeMap::new(),
            chore_order: VecDeque::new(),
        }
    }

    /// Whether the session's last `Attach` was answered, if it has a binding.
    pub fn was_answered(&self, session: SessionId) -> Option<bool> {
        self.sessions.get(&session).map(|binding| binding.stage != Stage::Attaching)
    }

    pub fn carries(&self, session: SessionId) -> bool {
        self.sessions.contains_key(&session)
    }

    /// Whether `Attach`es are being answered, so that one that waits will have its turn.
    pub fn makes_headway(&self, now: Time) -> bool {
        now < self.headway_until
    }

    pub fn has_chores(&self) -> bool {
        !self.chore_order.is_empty()
    }

    pub fn next_chore(&mut self) -> Option<Chore> {
        std::iter::from_fn(|| self.chore_order.pop_front())
            .find_map(|session| self.chores.remove(&session))
    }

    fn add_chore(&mut self, session: SessionId, chore: Chore) {
        if self.chores.insert(session, chore).is_none() {
            self.chore_order.push_back(session);
        }
    }

    /// A client that checked in with call number `moves` names `join`, or asks for one with 0.
    pub fn verdict(
        &mut self,
        session: SessionId,
        moves: u64,
        join: JoinNumber,
        identity: &Identity,
        lease: Duration,
    ) -> Verdict {
        if let Some(binding) = self.sessions.get(&session).filter(|binding| binding.moves >= moves)
        {
            let same = join.0 == 0 || join == binding.join;
            match binding.stage {
                _ if binding.moves > moves => return Verdict::Stale,
                Stage::Moved | Stage::Lapsed { .. } => return Verdict::Stale,
                Stage::Attaching => return Verdict::Pending,
                Stage::Bound { roster } if same && roster == self.roster => {
                    return Verdict::Bound(binding.join);
                }
                // The answer to Attach has overtaken our own renewal.
                Stage::Bound { roster } if same && roster > self.roster => return Verdict::Pending,
                Stage::Lost if join == binding.join => return Verdict::Lost,
                Stage::Bound { .. } | Stage::Lost => {}
            }
        }
        let (ends, timer) = self
            .sessions
            .get(&session)
            .map_or((PartitionTime(0), None), |old| (old.ends, old.timer));
        self.sessions.insert(
            session,
            Binding { moves, join, stage: Stage::Attaching, lease, ends, timer, reprieved: false },
        );
        self.add_chore(session, Chore::Attach { session, moves, join, identity: identity.clone() });
        Verdict::Pending
    }

    /// Whether an `Attach` under this move count is still wanted.
    pub fn is_attaching(&self, session: SessionId, moves: u64) -> bool {
        self.sessions
            .get(&session)
            .is_some_and(|binding| (binding.moves, binding.stage) == (moves, Stage::Attaching))
    }

    /// The master has answered an `Attach`. Only now does the session's time start to run.
    pub fn attached(
        &mut self,
        now: Time,
        session: SessionId,
        moves: u64,
        answer: Result<AttachReply, Failure>,
    ) {
        self.headway_until = now + CLOCK_SLACK;
        let wanted = self.is_attaching(session, moves);
        let Some(binding) = self.sessions.get_mut(&session).filter(|_| wanted) else { return };
        binding.stage = match answer {
            Ok(reply) => {
                binding.join = JoinNumber(reply.join);
                Stage::Bound { roster: reply.roster }
            }
            Err(failure) if failure.code() == Code::SessionLost => Stage::Lost,
            Err(_) => Stage::Moved,
        };
        let lease = binding.lease;
        self.extend(now, session, lease);
    }

    /// The session was granted at most `lease` from `now`.
    pub fn extend(&mut self, now: Time, session: SessionId, lease: Duration) {
        let Some(binding) = self.sessions.get_mut(&session) else { return };
        binding.ends = binding.ends.max(self.clock.read(now) + lease);
        (binding.lease, binding.reprieved) = (lease, false);
        self.arm(session);
    }

    fn arm(&mut self, session: SessionId) {
        if let Some(binding) =
            self.sessions.get_mut(&session).filter(|binding| binding.timer.is_none())
        {
            binding.timer = Some(binding.ends);
            self.timers.insert((binding.ends, session));
        }
    }

    /// The partition has `session` bound to this proxy. If the proxy has no such binding, it has
    /// granted no lease for it, and reports its end at the next renewal.
    pub fn end_unless_carried(&mut self, session: SessionId, moves: u64, join: JoinNumber) {
        self.sessions.entry(session).or_insert(Binding {
            moves,
            join,
            stage: Stage::Lapsed { reporting: false },
            lease: Duration::ZERO,
            ends: PartitionTime(0),
            timer: None,
            reprieved: true,
        });
        self.arm(session);
    }

    /// The partition has evicted the session.
    pub fn lose(&mut self, now: Time, session: SessionId) {
        if let Some(binding) = self.sessions.get_mut(&session) {
            binding.stage = Stage::Lost;
            self.extend(now, session, Duration::ZERO);
        }
    }

    pub fn forget(&mut self, session: SessionId) {
        if let Some(timer) = self.sessions.remove(&session).and_then(|binding| binding.timer) {
            self.timers.remove(&(timer, session));
        }
    }

    /// The first session whose time was up at `time`. Timers of those that renewed are set again.
    fn first_overdue(&mut self, time: PartitionTime) -> Option<SessionId> {
        while let Some(&(due, session)) = self.timers.first().filter(|(due, _)| *due <= time) {
            let binding =
                self.sessions.get_mut(&session).filter(|binding| binding.timer == Some(due));
            let timed = |b: &Binding| {
                !matches!(b.stage, Stage::Attaching | Stage::Lapsed { reporting: true })
            };
            if binding.as_ref().is_some_and(|binding| timed(binding) && binding.ends <= time) {
                return Some(session);
            }
            self.timers.pop_first();
            if let Some(binding) = binding {
                binding.timer = None;
                if timed(binding) {
                    self.arm(session);
                }
            }
        }
        None
    }

    /// Whether some session's time is up. That is acted on at the next renewal.
    pub fn has_overdue(&mut self, now: Time) -> bool {
        self.first_overdue(self.clock.read(now)).is_some()
    }

    /// A KeepAlive is leaving for the master.
    pub fn asking(&mut self, now: Time) {
        self.asked_at = self.clock.read(now);
    }

    /// The proxy's lease was renewed.
    ///
    /// An end is reported only here, for a session whose time was up before the renewal was asked
    /// for. So the partition worked for all of its last lease, and it could have moved.
    pub fn renewed(&mut self, now: Time, epoch: Epoch, roster: u64) {
        if self.epoch.0 == 0 {
            // The time before the first lease was no stall, so the clock needs no rest after it.
            self.clock = PartitionClock::new(now, PartitionTime(0));
        }
        let stopped = self.clock.run_until(now, now + CLOCK_SLACK);
        let recovered = stopped || (epoch, roster) != (self.epoch, self.roster);
        (self.epoch, self.roster) = (epoch, roster);
        if recovered {
            let time = self.clock.read(now);
            for binding in self.sessions.values_mut().filter(|binding| !binding.reprieved) {
                (binding.ends, binding.reprieved) = (binding.ends.max(time + binding.lease), true);
            }
        }
        while let Some(session) = self.first_overdue(self.asked_at) {
            match self.sessions.get_mut(&session) {
                Some(binding)
                    if matches!(binding.stage, Stage::Bound { .. } | Stage::Lapsed { .. }) =>
                {
                    binding.stage = Stage::Lapsed { reporting: true };
                    let (moves, join) = (binding.moves, binding.join);
                    self.add_chore(session, Chore::ReportEnd { session, moves, join, epoch });
                }
                _ => self.forget(session),
            }
        }
    }

    /// A report was `confirmed`, or else must be decided afresh at a later renewal.
    pub fn reported(&mut self, session: SessionId, moves: u64, confirmed: bool) {
        let reporting =
            |b: &&mut Binding| (b.moves, b.stage) == (moves, Stage::Lapsed { reporting: true });
        match self.sessions.get_mut(&session).filter(reporting) {
            Some(_) if confirmed => self.forget(session),
            Some(binding) => {
                binding.stage = Stage::Lapsed { reporting: false };
                self.arm(session);
            }
            None => {}
        }
    }
}

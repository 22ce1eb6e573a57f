//! One partition's bindings, and how sessions are attached. `lapses.rs` adds how they end.

use std::{collections::BTreeSet, time::Duration};

use foldhash::HashMap;
use rimlock_grantor::{NamedJoin, PartitionClock, PartitionTime};
use rimlock_proto::{
    Code, Epoch, Failure, SessionId,
    lease::PROXY_RENEWAL_PERIOD,
    time::Time,
    v1::{AttachReply, Identity},
};

use super::{
    binding::{Binding, RosterEntry, Stage, Verdict},
    calls::{Attach, BindingCall, CallQueue},
    readings::Readings,
};

/// The master counts as within reach for this long after it has answered. The sessions' clock runs
/// as long past each of the proxy's own renewals.
pub(super) const MASTER_SLACK: Duration = Duration::from_millis(1600);

const _: () = assert!(
    PROXY_RENEWAL_PERIOD.as_nanos() < MASTER_SLACK.as_nanos(),
    "the sessions' clock must not stop between two punctual renewals"
);

/// The proxy's bindings in one partition.
pub(crate) struct Bindings {
    /// The sessions' clock, which runs only while the proxy's own lease keeps being renewed, and
    /// while the proxy keeps up with its reading.
    pub(super) clock: PartitionClock,
    /// The reading of `clock` when the proxy's last KeepAlive left for the master.
    pub(super) asked_at: PartitionTime,
    /// The epoch of the proxy's last renewal. It is `None` before the first.
    pub(super) epoch: Option<Epoch>,
    /// The proxy's roster entry, as of its last renewal.
    pub(super) roster: Option<RosterEntry>,
    /// How long a silent session may need to move to the slowest proxy, as of the last renewal.
    pub(super) move_wait: Duration,
    pub(super) readings: Readings,
    pub(super) sessions: HashMap<SessionId, Binding>,
    /// An entry for each binding that has a `timer`.
    pub(super) timers: BTreeSet<(PartitionTime, SessionId)>,
    pub(super) calls: CallQueue,
    /// When the master last renewed the proxy or answered an `Attach`.
    pub(super) master_heard: Option<Time>,
}

impl Bindings {
    pub fn new() -> Self {
        Self {
            clock: PartitionClock::new(Time::ZERO, PartitionTime::default()),
            asked_at: PartitionTime::default(),
            epoch: None,
            roster: None,
            move_wait: Duration::ZERO,
            readings: Readings::default(),
            sessions: HashMap::default(),
            timers: BTreeSet::new(),
            calls: CallQueue::default(),
            master_heard: None,
        }
    }

    /// The epoch of the master that last renewed the proxy's lease.
    pub fn epoch(&self) -> Option<Epoch> {
        self.epoch
    }

    /// Whether the session has a binding, in any stage.
    pub fn carries(&self, session: SessionId) -> bool {
        self.sessions.contains_key(&session)
    }

    /// Whether the session has a binding that no longer waits for an `Attach`.
    pub fn is_past_attaching(&self, session: SessionId) -> bool {
        self.sessions.get(&session).is_some_and(|binding| binding.stage != Stage::Attaching)
    }

    /// Whether an `Attach` under this move count is still wanted.
    pub fn is_attaching(&self, session: SessionId, moves: u64) -> bool {
        let binding = self.sessions.get(&session);
        binding.is_some_and(|binding| binding.moves == moves && binding.stage == Stage::Attaching)
    }

    /// Whether the master is answering, so that an `Attach` that waits will have its turn.
    pub fn reaches_master(&self, now: Time) -> bool {
        self.master_heard.is_some_and(|heard| now < heard + MASTER_SLACK)
    }

    /// Takes the news that the proxy has read all that had reached it.
    pub fn on_swept(&mut self, now: Time) {
        self.clock.swept(now);
    }

    pub fn has_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Takes the call that has waited longest.
    pub fn next_call(&mut self) -> Option<BindingCall> {
        self.calls.pop()
    }

    /// The verdict for a client that checked in with `moves` and names `join`. If no binding
    /// settles the matter, an `Attach` is queued.
    pub fn verdict(
        &mut self,
        session: SessionId,
        moves: u64,
        join: NamedJoin,
        identity: &Identity,
        lease: Duration,
    ) -> Verdict {
        let old = self.sessions.get(&session);
        if let Some(verdict) = old.and_then(|old| old.verdict(moves, join, self.roster)) {
            return verdict;
        }
        let binding = Binding {
            moves,
            join,
            stage: Stage::Attaching,
            bound_to: None,
            lease,
            // The client may still rely on a grant that it got under the old binding.
            ends: old.map(|old| old.ends).unwrap_or_default(),
            timer: old.and_then(|old| old.timer),
            extend_on_recovery: true,
        };
        self.sessions.insert(session, binding);
        let attach = Attach { session, moves, join, identity: identity.clone() };
        self.calls.push(session, BindingCall::Attach(attach));
        Verdict::Pending
    }

    /// Takes the master's final answer to an `Attach`. Only then does the session's time start to
    /// run. The answer is ignored if the binding has changed since the call was queued.
    pub fn on_attach_answered(
        &mut self,
        now: Time,
        session: SessionId,
        moves: u64,
        answer: Result<AttachReply, Failure>,
    ) {
        self.master_heard = Some(now);
        let Some(binding) = self.binding_in(Stage::Attaching, session, moves) else { return };
        match answer {
            Ok(reply) => {
                binding.stage = Stage::Bound;
                binding.join = NamedJoin::from_wire(reply.join);
                binding.bound_to = RosterEntry::from_wire(reply.roster);
            }
            Err(failure) if failure.code() == Code::SessionLost => {
                tracing::debug!(%session, "a session had ended before it could be attached");
                binding.stage = Stage::Lost;
            }
            Err(failure) => {
                let why = &failure.message;
                tracing::debug!(%session, ?why, "an Attach was refused, so its session has moved");
                binding.stage = Stage::Moved;
            }
        }
        let lease = binding.lease;
        self.extend(now, session, lease);
    }

    /// The session's binding, if it is still in `stage` under the move count `moves`.
    pub(super) fn binding_in(
        &mut self,
        stage: Stage,
        session: SessionId,
        moves: u64,
    ) -> Option<&mut Binding> {
        let binding = self.sessions.get_mut(&session)?;
        (binding.moves == moves && binding.stage == stage).then_some(binding)
    }

    /// Records that a session which has a binding is granted at most `lease` from `now`.
    pub fn extend(&mut self, now: Time, session: SessionId, lease: Duration) {
        let binding = self.sessions.get_mut(&session).expect("only a binding's time is extended");
        binding.ends = binding.ends.max(self.clock.read(now) + lease);
        binding.lease = lease;
        binding.extend_on_recovery = true;
        self.ensure_timer(session);
    }

    /// Sets the timer of the session's binding, unless it is set already.
    pub(super) fn ensure_timer(&mut self, session: SessionId) {
        let binding = self.sessions.get_mut(&session).expect("only a binding has a timer");
        if binding.timer.is_none() {
            binding.timer = Some(binding.ends);
            self.timers.insert((binding.ends, session));
        }
    }

    /// Drops the session's binding, if it has one, with no report to the master.
    pub fn forget(&mut self, session: SessionId) {
        if let Some(binding) = self.sessions.remove(&session)
            && let Some(timer) = binding.timer
        {
            self.timers.remove(&(timer, session));
        }
    }
}

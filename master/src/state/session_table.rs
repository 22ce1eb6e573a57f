//! The sessions that have joined the partition, and the indexes that find them.
//!
//! ```text
//!                     its carrier expires,
//!                     or reports its end                    alive_until passes
//! attach ---> Bound  ---------------------->  Unbound  ------------------------->  Ended
//!                    <----------------------
//!                           it moves
//! ```
//!
//! Its client can also close a bound or unbound session, which ends it at once. An ended session
//! stays in the table until its last handle has been closed.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use rimlock_grantor::PartitionTime;
use rimlock_proto::{
    CarrierId, Failure, HandleId, JoinNumber, SessionId,
    v1::{ChangeReply, Identity},
};

use super::{
    dirty::DirtyMark,
    handle::{Handle, HandleRef},
    outputs::EndReason,
};

/// One join of a session. The private fields are the keys of the table's indexes.
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct Session {
    id: SessionId,
    status: Status,
    /// A lease from an earlier carrier may run until this time, so the session does not expire
    /// sooner.
    alive_until: PartitionTime,
    pub identity: Option<Identity>,
    /// The session's move count. A carrier's command with a lower count is out of date.
    pub moves: u64,
    /// Whether an admin has evicted the session. An evicted session cannot move, and ends once it
    /// has been told or its lease has run out.
    pub evicted: bool,
    pub handles: BTreeMap<HandleId, Handle>,
    /// The last change in each slot. An ended session has none.
    pub(super) answers: HashMap<u32, StoredAnswer>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Status {
    /// This carrier renews the session.
    Bound(CarrierId),
    /// No carrier renews the session, so it ends at its `alive_until` unless it moves first.
    Unbound,
    /// The session has ended. If its client has not `closed` it, its locks pass on only after their
    /// lock-delay, which counts from `at`.
    Ended { at: PartitionTime, closed: bool },
}

/// The last change in one slot.
#[derive(Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(super) struct StoredAnswer {
    pub serial: u64,
    /// The answer, or `None` while the change waits for a lock or for its intent.
    pub outcome: Option<Result<ChangeReply, Failure>>,
    pub dirty_mark: DirtyMark,
}

impl Session {
    pub(super) fn new(id: SessionId, status: Status, alive_until: PartitionTime) -> Self {
        Self {
            id,
            status,
            alive_until,
            identity: None,
            moves: 0,
            evicted: false,
            handles: BTreeMap::new(),
            answers: HashMap::default(),
        }
    }

    pub fn id(&self) -> SessionId {
        self.id
    }

    pub(super) fn status(&self) -> Status {
        self.status
    }

    pub(super) fn alive_until(&self) -> PartitionTime {
        self.alive_until
    }

    pub fn carrier(&self) -> Option<CarrierId> {
        match self.status {
            Status::Bound(carrier) => Some(carrier),
            Status::Unbound | Status::Ended { .. } => None,
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.status, Status::Ended { .. })
    }

    /// Whether the session is live and has made no change, so that it holds nothing.
    pub fn is_unused(&self) -> bool {
        !self.has_ended() && self.answers.is_empty()
    }
}

/// A session is **live** until it has ended. No two live sessions have the same id.
///
/// The maps are trees. A hash table of this size would grow in one step, under the partition's lock
/// and on every replica at once, for long enough to start an election.
#[derive(Default)]
#[cfg_attr(test, derive(Debug))]
pub(super) struct SessionTable {
    by_join: BTreeMap<JoinNumber, Box<Session>>,
    indexes: Indexes,
}

/// Each live session is in `live`, and in either `bound` or `unbound`.
#[derive(Debug, Default)]
struct Indexes {
    live: BTreeMap<SessionId, JoinNumber>,
    bound: BTreeSet<(CarrierId, JoinNumber)>,
    /// The unbound sessions by when they end, each with the reason that will be reported.
    unbound: BTreeMap<(PartitionTime, JoinNumber), EndReason>,
}

impl Indexes {
    /// Adds `session`. If it is unbound, `reason` says why.
    fn add(&mut self, join: JoinNumber, session: &Session, reason: EndReason) {
        match session.status {
            Status::Bound(carrier) => drop(self.bound.insert((carrier, join))),
            Status::Unbound => drop(self.unbound.insert((session.alive_until, join), reason)),
            Status::Ended { .. } => return,
        }
        let other = self.live.insert(session.id, join);
        assert!(other.is_none(), "a session has one live join in a partition");
    }

    fn remove(&mut self, join: JoinNumber, session: &Session) {
        let was_indexed = match session.status {
            Status::Bound(carrier) => self.bound.remove(&(carrier, join)),
            Status::Unbound => self.unbound.remove(&(session.alive_until, join)).is_some(),
            Status::Ended { .. } => panic!("a session that has ended never changes its status"),
        };
        assert!(was_indexed, "a live session is indexed as bound or as unbound");
        self.live.remove(&session.id);
    }
}

impl SessionTable {
    pub fn get(&self, join: JoinNumber) -> Option<&Session> {
        self.by_join.get(&join).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, join: JoinNumber) -> Option<&mut Session> {
        self.by_join.get_mut(&join).map(Box::as_mut)
    }

    pub fn handle_mut(&mut self, handle: HandleRef) -> Option<&mut Handle> {
        self.get_mut(handle.join)?.handles.get_mut(&handle.id)
    }

    /// All sessions, in order of their joins.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (JoinNumber, &Session)> {
        self.by_join.iter().map(|(&join, session)| (join, &**session))
    }

    /// The live sessions, in order of their ids.
    pub fn live(&self) -> impl ExactSizeIterator<Item = (SessionId, JoinNumber)> {
        self.indexes.live.iter().map(|(&id, &join)| (id, join))
    }

    pub fn live_join(&self, id: SessionId) -> Option<JoinNumber> {
        self.indexes.live.get(&id).copied()
    }

    pub fn bound_to(&self, carrier: CarrierId) -> impl Iterator<Item = JoinNumber> {
        let all_joins = (carrier, JoinNumber(0))..=(carrier, JoinNumber(u64::MAX));
        self.indexes.bound.range(all_joins).map(|&(_, join)| join)
    }

    pub fn has_unbound(&self) -> bool {
        !self.indexes.unbound.is_empty()
    }

    /// The first unbound session whose time is up at `now`, and why it is unbound.
    pub fn first_overdue(&self, now: PartitionTime) -> Option<(JoinNumber, EndReason)> {
        let (&(alive_until, join), &reason) = self.indexes.unbound.first_key_value()?;
        (alive_until <= now).then_some((join, reason))
    }

    pub fn insert(&mut self, join: JoinNumber, session: Session) {
        self.indexes.add(join, &session, EndReason::NotRenewed);
        let replaced = self.by_join.insert(join, Box::new(session));
        assert!(replaced.is_none(), "a join number is never used twice");
    }

    /// Binds a live session to `carrier`, and keeps it alive at least until `alive_until`.
    pub fn bind(&mut self, join: JoinNumber, carrier: CarrierId, alive_until: PartitionTime) {
        self.reindex(join, EndReason::NotRenewed, |session| {
            session.status = Status::Bound(carrier);
            session.alive_until = session.alive_until.max(alive_until);
        });
    }

    /// Leaves a live session with no carrier.
    pub fn unbind(&mut self, join: JoinNumber, reason: EndReason) {
        self.reindex(join, reason, |session| session.status = Status::Unbound);
    }

    /// Ends a live session.
    pub fn end(&mut self, join: JoinNumber, at: PartitionTime, reason: EndReason) {
        let closed = reason == EndReason::Closed;
        self.reindex(join, reason, |session| session.status = Status::Ended { at, closed });
    }

    /// Forgets the session if it has ended and has no handle left. Returns whether it did so.
    pub fn remove_if_done(&mut self, join: JoinNumber) -> bool {
        let is_done = |session: &Session| session.has_ended() && session.handles.is_empty();
        self.get(join).is_some_and(is_done) && self.by_join.remove(&join).is_some()
    }

    fn reindex(&mut self, join: JoinNumber, reason: EndReason, edit: impl FnOnce(&mut Session)) {
        let session = self.by_join.get_mut(&join).expect("the caller has found the session");
        self.indexes.remove(join, session);
        edit(session);
        self.indexes.add(join, session, reason);
    }

    /// Whether the indexes hold exactly the live sessions, each under its present status.
    pub fn indexes_agree(&self) -> bool {
        let Indexes { live, bound, unbound } = &self.indexes;
        let mut live_sessions = 0;
        for (join, session) in self.iter() {
            let is_indexed = match session.status {
                Status::Bound(carrier) => bound.contains(&(carrier, join)),
                Status::Unbound => unbound.contains_key(&(session.alive_until, join)),
                Status::Ended { .. } => continue,
            };
            if !is_indexed || live.get(&session.id) != Some(&join) {
                return false;
            }
            live_sessions += 1;
        }
        live.len() == live_sessions && bound.len() + unbound.len() == live_sessions
    }
}

/// The indexes follow from the sessions, but for the reasons, which are not replicated.
#[cfg(test)]
impl PartialEq for SessionTable {
    fn eq(&self, other: &Self) -> bool {
        self.by_join == other.by_join
    }
}

//! The commands that enrol and expire carriers, and that bind, move and end sessions.
//!
//! The state holds no lease deadlines. A session lives for as long as it is bound to a carrier in
//! the roster, and it is the master that logs the end of a carrier's lease.

use std::time::Duration;

use rimlock_grantor::PartitionTime;
use rimlock_proto::{
    CarrierId, Code, Failure, JoinNumber, SessionId, time::from_ms, v1::AttachReply,
};

use super::{
    data::State,
    dirty::RecordKey,
    handle::{Handle, HandleRef},
    outputs::{Applied, Effect, EndReason, EndedSession, FollowUp},
    roster::{CacheScope, RosterEntry},
    session_table::{Session, Status},
};
use crate::log::{Attach, Enrol, MayCache, Unbind};

pub(super) fn carrier_id(bytes: &[u8]) -> Result<CarrierId, Failure> {
    SessionId::from_bytes(bytes).map(CarrierId::from)
}

impl State {
    /// Puts a carrier in the roster, or records its check-in or the new length of its lease.
    pub(super) fn enrol(&mut self, enrol: &Enrol) -> Result<(), Failure> {
        let id = carrier_id(&enrol.carrier)?;
        let longest_lease = from_ms(enrol.longest_lease_ms);
        let earlier = self.roster.remove(id);
        let entry = RosterEntry {
            number: earlier.as_ref().map_or(self.meta.version, |earlier| earlier.number),
            longest_lease,
            cache_term: enrol.cache_term_ms.map(from_ms),
            identity: enrol.identity.clone(),
            may_cache: earlier.map_or(CacheScope::NOWHERE, |earlier| earlier.may_cache),
            check_in_by: None,
        };
        self.roster.insert(id, entry);
        self.dirty.insert(RecordKey::Carrier(id));
        if self.has_level_2() {
            let limit = &mut self.meta.lease_limit;
            limit.longest_lease = limit.longest_lease.max(longest_lease);
        }
        Ok(())
    }

    pub(super) fn may_cache(&mut self, command: &MayCache) -> Result<(), Failure> {
        let id = carrier_id(&command.carrier)?;
        // The carrier may have expired while the command waited for the log.
        if self.roster.allow_cache(id, command.directory()) {
            self.dirty.insert(RecordKey::Carrier(id));
        }
        Ok(())
    }

    /// Takes a carrier out of the roster, and unbinds its sessions for `reason`.
    pub(super) fn remove_carrier(&mut self, id: CarrierId, reason: EndReason) {
        if self.roster.remove(id).is_none() {
            return;
        }
        self.dirty.insert(RecordKey::Carrier(id));
        for join in Vec::from_iter(self.sessions.bound_to(id)) {
            self.sessions.unbind(join, reason);
            self.dirty.insert(RecordKey::Session(join));
        }
    }

    /// Binds a session to a carrier, when it joins the partition or moves from another carrier.
    pub(super) fn attach(&mut self, attach: &Attach) -> Result<AttachReply, Failure> {
        let carrier = carrier_id(&attach.carrier)?;
        let id = SessionId::from_bytes(&attach.session)?;
        let Some(roster) = self.carrier(carrier).map(|entry| entry.number) else {
            return Err(Failure::unavailable("the carrier has not checked in"));
        };
        let join = match self.live_session(id, attach.join()) {
            None if attach.join().is_none() => {
                let join = JoinNumber(self.meta.version);
                let session = Session::new(id, Status::Bound(carrier), PartitionTime::default());
                self.sessions.insert(join, session);
                join
            }
            Some((join, session)) if !session.evicted => {
                if attach.moves == session.moves && session.carrier() == Some(carrier) {
                    // This is a retry.
                    return Ok(AttachReply { join: join.0, roster });
                } else if attach.moves <= session.moves {
                    let why = "the session has moved since: check in again";
                    return Err(Failure::new(Code::CheckIn, why));
                }
                // The client trusts its old carrier's last grant until the new one gives another.
                let old_carrier = session.carrier().and_then(|old| self.carrier(old));
                let old_lease = old_carrier.map_or(Duration::ZERO, |old| old.longest_lease);
                self.sessions.bind(join, carrier, self.time() + old_lease);
                join
            }
            _ => return Err(self.session_lost()),
        };
        let session = self.existing_session_mut(join);
        session.moves = attach.moves;
        session.identity.clone_from(&attach.identity);
        Ok(AttachReply { join: join.0, roster })
    }

    /// Takes a carrier's report that it no longer renews a session.
    pub(super) fn unbind(&mut self, unbind: &Unbind) -> Result<(), Failure> {
        let join = JoinNumber(unbind.join);
        let mut is_expiry = false;
        if let Ok(carrier) = carrier_id(&unbind.carrier)
            && let Some(session) = self.session(join)
            && session.carrier() == Some(carrier)
            && session.moves == unbind.moves
        {
            is_expiry = !session.is_unused();
            self.sessions.unbind(join, EndReason::ReportedByProxy);
            self.dirty.insert(RecordKey::Session(join));
        }
        if unbind.fail_unless_expiry && !is_expiry {
            let why = "the session had moved, had ended or was never used";
            return Err(Failure::new(Code::CheckIn, why));
        }
        Ok(())
    }

    /// Marks a session as evicted. It keeps its locks until the master has told it and unbound it.
    pub(super) fn evict(&mut self, id: SessionId) -> Result<(), Failure> {
        let Some((join, session)) = self.live_session(id, None) else {
            return Err(Failure::new(Code::NotFound, format!("there is no session {id}")));
        };
        if !session.evicted {
            self.existing_session_mut(join).evicted = true;
            self.ask_master(FollowUp::Evict(join));
        }
        Ok(())
    }

    pub(super) fn close_session(&mut self, id: SessionId) -> Applied {
        let join = self.sessions.live_join(id);
        if let Some(join) = join {
            self.end_session(join, EndReason::Closed);
        }
        // A direct client is a carrier too, under the same id.
        self.remove_carrier(id.into(), EndReason::NotRenewed);
        join.map_or(Applied::DONE, Applied::Ending)
    }

    /// Ends each session that no carrier renews, once no earlier carrier's lease can still run.
    pub(super) fn end_overdue_sessions(&mut self) {
        while let Some((join, reason)) = self.sessions.first_overdue(self.time()) {
            self.end_session(join, reason);
        }
    }

    /// Ends a live session. Closing a handle can alter a node that others have cached, so the
    /// handles are left for the master to reap one by one, each through the gate.
    fn end_session(&mut self, join: JoinNumber, reason: EndReason) {
        let session = self.session(join).expect("the caller has found the session");
        self.effects.push(Effect::SessionEnded(self.describe_end(session, reason)));
        self.sessions.end(join, self.time(), reason);
        self.dirty.insert(RecordKey::Session(join));
        let session = self.sessions.get_mut(join).expect("the caller has found the session");
        for slot in std::mem::take(&mut session.answers).into_keys() {
            self.dirty.insert(RecordKey::Answer(join, slot));
        }
        for &id in session.handles.keys() {
            self.effects.push(Effect::FollowUp(FollowUp::Reap(HandleRef { join, id })));
        }
        self.remove_session_if_done(join);
    }

    fn describe_end(&self, session: &Session, reason: EndReason) -> EndedSession {
        let is_on_ephemeral_node = |open: &&Handle| {
            let node = self.node(&open.path);
            node.is_some_and(|node| node.ephemeral && node.instance == open.instance)
        };
        EndedSession {
            id: session.id(),
            identity: session.identity.clone(),
            // However an evicted session comes to its end, the eviction was the cause.
            reason: if session.evicted { EndReason::Evicted } else { reason },
            locks: session.handles.values().filter(|open| open.is_holding()).count(),
            ephemeral_handles: session.handles.values().filter(is_on_ephemeral_node).count(),
            counts_as_expiry: reason != EndReason::Closed && !session.is_unused(),
        }
    }

    /// Forgets a session that has ended, once its last handle has been closed.
    pub(super) fn remove_session_if_done(&mut self, join: JoinNumber) {
        if self.sessions.remove_if_done(join) {
            self.dirty.insert(RecordKey::Session(join));
            self.effects.push(Effect::SessionRemoved(join));
        }
    }

    /// A session that the same command has already found, which the next checkpoint will write.
    fn existing_session_mut(&mut self, join: JoinNumber) -> &mut Session {
        self.dirty.insert(RecordKey::Session(join));
        self.sessions.get_mut(join).expect("the command has found the session")
    }
}

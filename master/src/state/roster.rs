//! The roster of carriers, and the sessions that are bound to them.

use std::collections::BTreeMap;

use bytes::Bytes;
use foldhash::HashMap;
use rimlock_grantor::PartitionTime;
use rimlock_proto::{
    CarrierId, Code, Failure, HandleId, JoinNumber, Level, SessionId, time::from_ms,
    v1::AttachReply,
};

use super::{Applied, Chore, DONE, Dirty, Effect, Listed, State};
use crate::log::{
    AnswerRecord, Attach, CarrierRecord, Enrol, HandleRecord, MayCache, SessionRecord, Unbind,
};

/// A carrier that caches in more directories than this is taken to cache in all.
const MAX_DIRECTORIES: usize = 64;

/// One stay of a session in this partition.
#[derive(Default)]
pub(crate) struct Session {
    pub record: SessionRecord,
    /// Its id, until it has ended.
    live: Option<SessionId>,
    pub handles: BTreeMap<HandleId, HandleRecord>,
    /// The last change in each slot.
    pub(super) answers: HashMap<u32, Answer>,
}

#[derive(Default)]
pub(super) struct Answer {
    pub record: AnswerRecord,
    pub listed: Listed,
}

impl Session {
    pub fn id(&self) -> SessionId {
        SessionId::from_bytes(&self.record.id).unwrap_or_default()
    }

    pub fn carrier(&self) -> Option<CarrierId> {
        SessionId::from_bytes(&self.record.carrier).ok().map(CarrierId::from)
    }

    pub fn has_ended(&self) -> bool {
        self.record.ended.is_some()
    }

    /// Whether it lives and has made no change, so that it holds nothing.
    pub fn is_unused(&self) -> bool {
        !self.has_ended() && self.answers.is_empty()
    }
}

impl CarrierRecord {
    pub(crate) fn covers(&self, directory: &str) -> bool {
        self.caches_anything
            || self.directories.binary_search_by(|d| d.as_str().cmp(directory)).is_ok()
    }
}

impl State {
    pub fn carrier(&self, id: CarrierId) -> Option<&CarrierRecord> {
        self.carriers.get(&id)
    }

    pub fn carriers(&self) -> impl Iterator<Item = (CarrierId, &CarrierRecord)> {
        self.carriers.iter().map(|(id, record)| (*id, record))
    }

    /// A session, even one that has ended and is being tidied away.
    pub fn session(&self, join: JoinNumber) -> Option<&Session> {
        self.sessions.get(&join)
    }

    /// The stay that has not ended. `join` is its number, or 0 for any.
    pub fn live_session(&self, id: SessionId, join: JoinNumber) -> Option<(JoinNumber, &Session)> {
        let join = if join.0 == 0 { *self.joins.get(&id)? } else { join };
        Some((join, self.sessions.get(&join).filter(|session| session.live == Some(id))?))
    }

    /// The sessions that have not ended, in no order.
    pub fn live_sessions(&self) -> impl ExactSizeIterator<Item = (SessionId, JoinNumber)> {
        self.joins.iter().map(|(id, join)| (*id, *join))
    }

    /// Each carrier has its longest lease again, unless it has been silent since an earlier takeover.
    pub(super) fn take_over(&mut self) {
        let now = self.time();
        for (id, carrier) in
            self.carriers.iter_mut().filter(|(_, carrier)| carrier.answer_by.is_none())
        {
            carrier.answer_by = Some((now + from_ms(carrier.longest_lease_ms)).0);
            self.dirty.insert(Dirty::Carrier(*id));
        }
        self.unanswered = self.carriers.len();
    }

    pub(super) fn enrol(&mut self, enrol: &Enrol) -> Result<(), Failure> {
        let (id, number) = (SessionId::from_bytes(&enrol.carrier)?.into(), self.meta.version);
        let carrier =
            self.carriers.entry(id).or_insert(CarrierRecord { number, ..Default::default() });
        self.unanswered -= usize::from(carrier.answer_by.take().is_some());
        carrier.longest_lease_ms = enrol.longest_lease_ms;
        carrier.identity.clone_from(&enrol.identity);
        self.dirty.insert(Dirty::Carrier(id));
        if self.level() >= Level::new(2) {
            self.meta.longest_lease_ms = self.meta.longest_lease_ms.max(enrol.longest_lease_ms);
        }
        Ok(())
    }

    pub(super) fn may_cache(&mut self, command: &MayCache) -> Result<(), Failure> {
        let id = SessionId::from_bytes(&command.carrier)?.into();
        let Some(carrier) = self.carriers.get_mut(&id) else { return Ok(()) };
        if command.directory.is_empty() {
            (carrier.directories, carrier.caches_anything) = (Vec::new(), false);
        } else if !carrier.covers(&command.directory) {
            carrier.directories.push(command.directory.clone());
            carrier.directories.sort_unstable();
            if carrier.directories.len() > MAX_DIRECTORIES {
                (carrier.directories, carrier.caches_anything) = (Vec::new(), true);
            }
        }
        self.dirty.insert(Dirty::Carrier(id));
        Ok(())
    }

    pub(super) fn expire(&mut self, id: CarrierId) {
        let Some(carrier) = self.carriers.remove(&id) else { return };
        self.unanswered -= usize::from(carrier.answer_by.is_some());
        self.dirty.insert(Dirty::Carrier(id));
        let bound = self.bound.range((id, JoinNumber(0))..=(id, JoinNumber(u64::MAX)));
        for (_, join) in bound.copied().collect::<Vec<_>>() {
            self.edit_session(join, |session| session.carrier.clear());
        }
    }

    pub(super) fn attach(&mut self, attach: &Attach) -> Result<AttachReply, Failure> {
        let (carrier, id) = (
            SessionId::from_bytes(&attach.carrier)?.into(),
            SessionId::from_bytes(&attach.session)?,
        );
        let roster = self
            .carrier(carrier)
            .ok_or_else(|| Failure::unavailable("the carrier has not checked in"))?
            .number;
        let (join, alive_until) = match self.live_session(id, JoinNumber(attach.join)) {
            None if attach.join == 0 => (JoinNumber(self.meta.version), PartitionTime(0)),
            Some((join, session)) if !session.record.evicted => {
                if attach.moves == session.record.moves && session.carrier() == Some(carrier) {
                    return Ok(AttachReply { join: join.0, roster });
                } else if attach.moves <= session.record.moves {
                    return Err(Failure::new(
                        Code::CheckIn,
                        "the session has moved since: check in again",
                    ));
                }
                // The client trusts its old carrier's last grant until the new one gives another.
                let old = session.carrier().and_then(|old| self.carrier(old));
                (join, self.time() + from_ms(old.map_or(0, |old| old.longest_lease_ms)))
            }
            _ => return Err(self.session_lost()),
        };
        self.sessions.entry(join).or_default();
        self.edit_session(join, |session| {
            (session.id, session.carrier) = (id.to_bytes(), carrier.session().to_bytes());
            (session.moves, session.identity) = (attach.moves, attach.identity.clone());
            session.alive_until = session.alive_until.max(alive_until.0);
        });
        Ok(AttachReply { join: join.0, roster })
    }

    pub(super) fn session_lost(&self) -> Failure {
        Failure::new(
            Code::SessionLost,
            format!("partition {} has ended the session", self.partition),
        )
    }

    pub(super) fn unbind(&mut self, unbind: &Unbind) -> Result<(), Failure> {
        let join = JoinNumber(unbind.join);
        let bound = self.session(join).filter(|session| {
            session.record.carrier == unbind.carrier && session.record.moves == unbind.moves
        });
        let is_expiry = bound.is_some_and(|session| !session.is_unused());
        if bound.is_some() {
            self.edit_session(join, |session| session.carrier.clear());
        }
        if unbind.fail_unless_expiry && !is_expiry {
            let why = "the session had moved, had ended or was never used";
            return Err(Failure::new(Code::CheckIn, why));
        }
        Ok(())
    }

    pub(super) fn evict(&mut self, id: SessionId) -> Result<(), Failure> {
        let unknown = || Failure::new(Code::NotFound, format!("there is no session {id}"));
        let (join, session) = self.live_session(id, JoinNumber(0)).ok_or_else(unknown)?;
        if !session.record.evicted {
            self.edit_session(join, |session| session.evicted = true);
            self.effects.push(Effect::Chore(Chore::Evict(join)));
        }
        Ok(())
    }

    pub(super) fn close_session(&mut self, id: SessionId) -> Applied {
        let join = self.joins.get(&id).copied();
        if let Some(join) = join {
            self.end_session(join, true);
        }
        self.expire(id.into());
        join.map_or(Applied::Answer(DONE), Applied::Ending)
    }

    pub(super) fn end_orphans(&mut self) {
        while let Some(&(until, join)) = self.orphans.first()
            && until <= self.time()
        {
            self.orphans.pop_first();
            if self.session(join).is_some_and(|session| !session.is_unused()) {
                self.effects.push(Effect::SessionExpired);
            }
            self.end_session(join, false);
        }
    }

    /// Marks it ended. Its handles go one by one, each through the gate.
    fn end_session(&mut self, join: JoinNumber, closed: bool) {
        let now = self.meta.time;
        self.edit_session(join, |session| {
            (session.ended, session.closed, session.carrier) = (Some(now), closed, Bytes::new())
        });
        let Some(session) = self.sessions.get_mut(&join) else { return };
        for slot in std::mem::take(&mut session.answers).into_keys() {
            self.dirty.insert(Dirty::Answer(join, slot));
        }
        self.effects.extend(
            session.handles.keys().map(|&handle| Effect::Chore(Chore::Reap((join, handle)))),
        );
        self.drop_session_if_done(join);
    }

    pub(super) fn drop_session_if_done(&mut self, join: JoinNumber) {
        if self
            .session(join)
            .is_some_and(|session| session.has_ended() && session.handles.is_empty())
        {
            self.sessions.remove(&join);
            self.dirty.insert(Dirty::Session(join));
            self.effects.push(Effect::SessionGone(join));
        }
    }

    /// The one way to change a session's record, which keeps the indexes in step with it.
    pub(super) fn edit_session(&mut self, join: JoinNumber, edit: impl FnOnce(&mut SessionRecord)) {
        let Some(session) = self.sessions.get_mut(&join) else { return };
        if self.joins.get(&session.id()) == Some(&join) {
            self.joins.remove(&session.id());
        }
        match session.carrier() {
            Some(carrier) => self.bound.remove(&(carrier, join)),
            None => self.orphans.remove(&(PartitionTime(session.record.alive_until), join)),
        };
        edit(&mut session.record);
        self.dirty.insert(Dirty::Session(join));
        session.live = (!session.has_ended()).then(|| session.id());
        if let Some(id) = session.live {
            self.joins.insert(id, join);
            match session.carrier() {
                Some(carrier) => self.bound.insert((carrier, join)),
                None => self.orphans.insert((PartitionTime(session.record.alive_until), join)),
            };
        }
    }
}

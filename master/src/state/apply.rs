//! Applies a log entry, by handing each of its commands to the code that carries it out.

use std::collections::BTreeMap;

use rimlock_consensus::Damaged;
use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{Epoch, Failure, HandleId, JoinNumber, Reply, SessionId};

use super::{
    data::State,
    dirty::RecordKey,
    handle::{ChangeId, HandleRef},
    levels::{check_entry, named_level},
    outputs::{Applied, Effect, EndReason, FollowUp},
    sessions::carrier_id,
    stamps::Stamp,
    validate::Rejection,
};
use crate::log::{Change, Entry, command::What};

impl State {
    /// Returns what came of each command, or `None` if the entry is out of turn and did nothing. A
    /// deposed master's entry can still commit, and is then out of turn.
    ///
    /// An error means that the replica must stop. Either this program does not understand the
    /// entry, and nothing has changed, or a debug build has found an invariant broken.
    pub fn apply(&mut self, entry: &Entry) -> Result<Option<Vec<Applied>>, Damaged> {
        check_entry(entry)?;
        let epoch = Epoch(entry.epoch);
        let is_takeover = epoch > self.meta.epoch && entry.serial == 0;
        let is_next = epoch == self.meta.epoch && entry.serial == self.meta.serial + 1;
        if !is_takeover && !is_next {
            return Ok(None);
        }
        self.meta.epoch = epoch;
        self.meta.serial = entry.serial;
        self.meta.level = self.meta.level.max(named_level(entry.level));
        self.meta.time = self.meta.time.max(PartitionTime(entry.time));
        self.dirty.insert(RecordKey::Meta);
        if is_takeover {
            self.roster.take_over(self.meta.time, &mut self.dirty);
        }
        let mut results = Vec::with_capacity(entry.commands.len());
        for command in &entry.commands {
            self.meta.version += 1;
            let what = command.what.as_ref().expect("`check_entry` refuses an unknown command");
            results.push(
                self.run(what, entry.wall_time_ms)
                    .unwrap_or_else(|failure| Applied::Answer(Err(failure))),
            );
        }
        self.end_overdue_sessions();
        if cfg!(debug_assertions) && self.is_small() {
            self.check_invariants().map_err(|broken| {
                Damaged(format!("after entry {} of epoch {epoch}, {broken}", entry.serial))
            })?;
        }
        Ok(Some(results))
    }

    fn run(&mut self, command: &What, wall_time_ms: u64) -> Result<Applied, Failure> {
        match command {
            What::Change(change) => return self.apply_change(change, wall_time_ms),
            What::Attach(attach) => {
                return Ok(Applied::Answer(self.attach(attach).map(Reply::Attach)));
            }
            What::CloseSession(id) => return Ok(self.close_session(SessionId::from_bytes(id)?)),
            What::Reap(reap) => {
                let handle = HandleRef { join: JoinNumber(reap.join), id: HandleId(reap.handle) };
                return Ok(self.reap(handle));
            }
            What::EndLockDelay(path) => return Ok(self.end_lock_delay(&Path::parse(path)?)),
            What::Admit(admit) => return self.admit(admit),
            What::Enrol(enrol) => self.enrol(enrol)?,
            What::MayCache(command) => self.may_cache(command)?,
            What::Expire(id) => self.remove_carrier(carrier_id(id)?, EndReason::CarrierExpired),
            What::Unbind(unbind) => self.unbind(unbind)?,
            What::Evict(id) => self.evict(SessionId::from_bytes(id)?)?,
            What::Body(step) => self.change_body(step)?,
            What::Finish(finish) => self.finish_intent(finish)?,
            What::RaiseLeaseLimit(limit) => self.raise_lease_limit((*limit).into()),
        }
        Ok(Applied::DONE)
    }

    /// Applies a client's change, unless it has been applied before. An error is an answer that is
    /// not stored.
    fn apply_change(&mut self, change: &Change, wall_time_ms: u64) -> Result<Applied, Failure> {
        if let Some(earlier) = self.recall(change) {
            return Ok(earlier);
        }
        let path = Path::parse(&change.path)?;
        let id = change.origin.as_ref().map(ChangeId::from_origin).transpose()?;
        let result = match self.validate(&path, id, change) {
            // Older replicas keep no stamps, and every replica must have the same state.
            Ok(valid) if !self.has_level_2() => self.carry_out(valid, Stamp::default()),
            Ok(valid) => {
                let stamp = self.stamper.stamp(wall_time_ms, &change.author);
                self.carry_out(valid, stamp)
            }
            Err(Rejection::Refused(failure)) => Applied::Answer(Err(failure)),
            Err(Rejection::TryAgain(failure)) => return Err(failure),
            Err(Rejection::Blocked) => return Ok(Applied::Blocked),
        };
        if let Some(id) = id {
            self.store_answer(id.join, id.call, &result);
        }
        Ok(result)
    }

    /// The effects of the entries that have applied since the last call.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Every follow-up that is outstanding. A new master has not seen the effects that asked for
    /// them, so it takes them from here.
    pub fn follow_ups(&self) -> Vec<FollowUp> {
        let mut follow_ups = Vec::new();
        let ending = self.sessions.iter().filter(|(_, it)| it.has_ended() || it.evicted);
        for (join, session) in BTreeMap::from_iter(ending) {
            if session.has_ended() {
                let handles = session.handles.keys().map(|&id| HandleRef { join, id });
                follow_ups.extend(handles.map(FollowUp::Reap));
            } else {
                follow_ups.push(FollowUp::Evict(join));
            }
        }
        for (directory, body) in self.directories() {
            if body.intents == 0 && body.ephemeral_directories == 0 {
                continue;
            }
            for (name, node) in &body.children {
                let path = || directory.join(name).expect("a child's name came from its path");
                if node.intent().is_some() {
                    follow_ups.push(FollowUp::Intent(path()));
                }
                if node.is_sweepable() {
                    follow_ups.push(FollowUp::Sweep(path()));
                }
            }
        }
        let locks = self.locks_with_principals_waiting().into_iter().cloned();
        follow_ups.extend(locks.map(FollowUp::CheckWaiters));
        follow_ups
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::{
        Code, PartitionId,
        limits::MAX_HANDLES,
        v1::{CloseRequest, OpenRequest},
    };

    use super::*;
    use crate::log::{Attach, Enrol, Origin, change::Op};

    #[test]
    fn a_handle_past_the_limit_is_refused_by_name_until_another_is_closed() {
        let mut state = State::new(PartitionId(0), true);
        let id = SessionId(1).to_bytes();
        state.meta.version = 1;
        state.enrol(&Enrol { carrier: id.clone(), ..Enrol::default() }).unwrap();
        let attach = Attach { carrier: id.clone(), session: id.clone(), ..Attach::default() };
        let join = state.attach(&attach).unwrap().join;
        let mut serial = 0;
        let mut call = |op, handle| {
            serial += 1;
            let origin = Some(Origin { session: id.clone(), join, slot: 0, serial });
            let change =
                Change { path: "/".into(), origin, handle, op: Some(op), ..Change::default() };
            match state.apply_change(&change, 0).unwrap() {
                Applied::Answer(Ok(Reply::Change(reply))) => Ok(reply.handle),
                Applied::Answer(Err(failure)) => Err(failure),
                other => panic!("{other:?}"),
            }
        };
        let open = || Op::Open(OpenRequest::default());
        let handles = Vec::from_iter((0..MAX_HANDLES).map(|_| call(open(), 0).unwrap()));
        let refusal = call(open(), 0).unwrap_err();
        assert!(refusal.code() == Code::Limit && refusal.message.contains("100000 handles"));
        call(Op::Close(CloseRequest::default()), handles[0]).unwrap();
        call(open(), 0).unwrap();
    }

    /// Opens `/` in a session that already has a handle with the id that the `Open` will get.
    fn open_with_a_colliding_id(level: u32) -> (State, HandleRef, Applied) {
        let mut state = State::new(PartitionId(0), true);
        state.apply(&Entry { epoch: 1, level, ..Entry::default() }).unwrap();
        state.meta.version = 1;
        let session = SessionId(1);
        let id = session.to_bytes();
        state.enrol(&Enrol { carrier: id.clone(), ..Enrol::default() }).unwrap();
        let attach = Attach { carrier: id.clone(), session: id.clone(), ..Attach::default() };
        let join = JoinNumber(state.attach(&attach).unwrap().join);
        let open = |serial, read_only| Change {
            path: "/".into(),
            origin: Some(Origin { session: id.clone(), join: join.0, slot: 0, serial }),
            op: Some(Op::Open(OpenRequest { read_only, ..OpenRequest::default() })),
            ..Change::default()
        };
        state.apply_change(&open(1, false), 0).unwrap();
        // A real collision takes some 2^32 hashes to find, so the first handle is moved to the id.
        let handles = &mut state.sessions.get_mut(join).unwrap().handles;
        let first = handles.remove(&HandleId::of(session, join, 0, 1)).unwrap();
        let planted = HandleRef { join, id: HandleId::of(session, join, 0, 2) };
        handles.insert(planted.id, first);
        let result = state.apply_change(&open(2, true), 0).unwrap();
        (state, planted, result)
    }

    #[test]
    fn an_open_whose_handle_id_is_taken_is_refused_from_level_2() {
        let (state, planted, result) = open_with_a_colliding_id(2);
        let Applied::Answer(Err(refusal)) = result else { panic!("{result:?}") };
        assert!(refusal.message.contains("already has a handle with the id"), "{refusal}");
        assert!(!state.handle(planted).unwrap().read_only, "the first handle is untouched");
    }

    #[test]
    fn at_level_1_such_an_open_replaces_the_handle_as_older_replicas_do() {
        let (state, planted, result) = open_with_a_colliding_id(1);
        assert!(matches!(result, Applied::Answer(Ok(_))), "{result:?}");
        assert!(state.handle(planted).unwrap().read_only);
    }
}

//! Fills a new state from the records of a checkpoint, and rebuilds what follows from them.
//!
//! Records are input. One that cannot be decoded, that lacks a record which it depends on, or that
//! would make a later entry panic is refused as damaged. The private functions here return
//! `None` for such a record.

use prost::Message;
use rimlock_consensus::{Damaged, Record};
use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{Epoch, HandleId, JoinNumber, SessionId, time::from_ms};

use super::{
    data::State,
    dirty::RecordKey,
    handle::{AcquireCall, ChangeId, Claim, DeletedHold, Handle, HandleRef},
    levels::{check_level, named_level},
    meta::Meta,
    node::{Intent, IntentKind, NewNode, Node, share_acl},
    roster::{CacheScope, RosterEntry},
    session_table::{Session, Status, StoredAnswer},
};
use crate::log::{
    AnswerRecord, BodyRecord, CarrierRecord, DeletedHoldRecord, HandleRecord, IntentRecord,
    MetaRecord, NodeRecord, RaiseLeaseLimit, SessionRecord, nonzero,
};

impl State {
    /// Loads records, which must come in order of their keys. They may be spread over many calls.
    pub fn load(&mut self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged> {
        for (key, value) in records {
            let damaged = || Damaged(format!("record {} makes no sense", key.escape_ascii()));
            let parsed_key = RecordKey::parse(&key).ok_or_else(damaged)?;
            self.load_record(parsed_key, &value).ok_or_else(damaged)?;
            // What has just been read need not be written again.
            self.dirty.take();
            // The first record has the level, so a newer checkpoint is refused for its real cause.
            check_level(self.level())?;
        }
        Ok(())
    }

    fn load_record(&mut self, key: RecordKey, value: &[u8]) -> Option<()> {
        match key {
            // The sessions' join numbers have been checked against the version.
            RecordKey::Meta if self.sessions.iter().len() > 0 => return None,
            RecordKey::Meta => self.meta = read_meta(decode(value)?)?,
            RecordKey::Body(path) => {
                let BodyRecord { acl } = decode(value)?;
                self.directories.entry(path).or_default().acl = share_acl(acl.as_ref());
            }
            RecordKey::Carrier(id) => self.roster.insert(id, read_carrier(decode(value)?)),
            RecordKey::Node(path) => self.load_node(&path, decode(value)?)?,
            RecordKey::Session(join) => self.load_session(join, decode(value)?)?,
            RecordKey::Answer(join, slot) => {
                self.sessions.get_mut(join)?.answers.insert(slot, read_answer(decode(value)?));
            }
            RecordKey::Handle(join, id) => {
                self.session(join)?;
                self.add_handle(HandleRef { join, id }, read_handle(decode(value)?)?);
            }
            RecordKey::IntentOutcomes(source) => {
                self.intent_outcomes.insert(source, decode(value)?);
            }
            RecordKey::DeletedHold(path) => {
                let hold = self.read_deleted_hold(&path, decode(value)?)?;
                self.set_deleted_hold(&path, Some(hold));
            }
        }
        Some(())
    }

    /// Loads a node. Its lock's holders and waiters come later, with their handles.
    fn load_node(&mut self, path: &Path, record: NodeRecord) -> Option<()> {
        let stat = record.stat?;
        let inherited = &self.directory(path.split().0)?.acl;
        let acl = if inherited.as_deref() == stat.acl.as_ref() {
            inherited.clone()
        } else {
            share_acl(stat.acl.as_ref())
        };
        let contents = &record.contents;
        let new = NewNode { directory: stat.directory, ephemeral: stat.ephemeral, acl, contents };
        let stamp = self.stamper.stamp(stat.changed_at_ms, &stat.changed_by);
        let mut node = Node::new(stat.instance, new, stamp);
        if node.checksum != stat.checksum {
            return None;
        }
        node.content_generation = counter(stat.content_generation)?;
        node.lock_generation = counter(stat.lock_generation)?;
        node.acl_generation = counter(stat.acl_generation)?;
        node.written_by_holder = stat.written_by_holder;
        node.elected = stat.elected;
        if stat.conflicts > 0 {
            node.lock_mut().conflicts = counter(stat.conflicts)?;
        }
        if let Some(intent) = record.intent {
            node.activity_mut().intent = Some(Box::new(read_intent(intent)?));
        }
        if let Some(until) = record.lock_delay_until.map(PartitionTime) {
            node.lock_mut().delayed_until = Some(until);
            self.lock_delays.insert((until, path.clone()));
        }
        self.put_node(path, node);
        Some(())
    }

    fn read_deleted_hold(&self, path: &Path, record: DeletedHoldRecord) -> Option<DeletedHold> {
        if let Some(until) = record.lock_delay_until {
            return Some(DeletedHold::Delayed(PartitionTime(until)));
        }
        let holder = HandleRef { join: JoinNumber(record.join), id: HandleId(record.handle) };
        (self.handle(holder)?.path == *path).then_some(DeletedHold::Held(holder))
    }

    fn load_session(&mut self, join: JoinNumber, record: SessionRecord) -> Option<()> {
        let id = SessionId::from_bytes(&record.id).ok()?;
        let status = match record.ended {
            Some(at) => Status::Ended { at: PartitionTime(at), closed: record.closed },
            None if record.carrier.is_empty() => Status::Unbound,
            None => Status::Bound(SessionId::from_bytes(&record.carrier).ok()?.into()),
        };
        let mut session = Session::new(id, status, PartitionTime(record.alive_until));
        session.identity = record.identity;
        session.moves = record.moves;
        session.evicted = record.evicted;
        let is_join_reused = join.0 > self.meta.version || self.session(join).is_some();
        let is_live_twice = !session.has_ended() && self.sessions.live_join(id).is_some();
        if is_join_reused || is_live_twice {
            return None;
        }
        self.sessions.insert(join, session);
        Some(())
    }
}

fn decode<T: Message + Default>(value: &[u8]) -> Option<T> {
    T::decode(value).ok()
}

/// Refuses a counter that is so high that counting on could overflow it.
fn counter(value: u64) -> Option<u64> {
    (value <= u64::MAX / 2).then_some(value)
}

fn read_meta(record: MetaRecord) -> Option<Meta> {
    let MetaRecord { longest_lease_ms, locks_from, .. } = record;
    Some(Meta {
        epoch: Epoch(record.epoch),
        serial: counter(record.serial)?,
        time: PartitionTime(record.time),
        version: counter(record.version)?,
        generation: counter(record.generation)?,
        level: named_level(record.level),
        lease_limit: RaiseLeaseLimit { longest_lease_ms, locks_from }.into(),
    })
}

fn read_carrier(record: CarrierRecord) -> RosterEntry {
    RosterEntry {
        number: record.number,
        longest_lease: from_ms(record.longest_lease_ms),
        cache_term: record.cache_term_ms.map(from_ms),
        identity: record.identity,
        may_cache: if record.caches_anything {
            CacheScope::Anywhere
        } else {
            CacheScope::Directories(record.directories)
        },
        check_in_by: record.check_in_by.map(PartitionTime),
    }
}

fn read_intent(record: IntentRecord) -> Option<Intent> {
    Some(Intent {
        number: record.number,
        kind: if record.delete { IntentKind::Delete } else { IntentKind::Put },
        change: record.origin.as_ref().map(ChangeId::from_origin).transpose().ok()?,
        reply: record.reply.unwrap_or_default(),
    })
}

fn read_answer(record: AnswerRecord) -> StoredAnswer {
    let outcome = record.reply.map(Ok).or(record.failure.map(Err));
    StoredAnswer { serial: record.serial, outcome, ..StoredAnswer::default() }
}

fn read_handle(record: HandleRecord) -> Option<Handle> {
    let claim = record.mode().mode().map(|mode| match nonzero(record.place) {
        Some(place) => Claim::Waiting { mode, place },
        None => Claim::Holding(mode),
    });
    let principal = (!record.principal.is_empty()).then(|| record.principal.into());
    Some(Handle {
        path: Path::parse(&record.path).ok()?,
        instance: record.instance,
        lock_delay: from_ms(record.lock_delay_ms),
        read_only: record.read_only,
        claim,
        last_acquire: record.acquire.map(|call| AcquireCall { call, principal }),
    })
}

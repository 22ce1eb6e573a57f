//! Writes the state as the records of a checkpoint. `load` reads them back.
//!
//! A record has the form that `master/proto/log.proto` gives it, in which zero and empty values
//! stand for the `Option`s and enums of the state.

use bytes::Bytes;
use prost::Message;
use rimlock_proto::{Level, time::to_ms, v1::LockMode};

use super::{
    data::State,
    dirty::RecordKey,
    handle::{ChangeId, Claim, DeletedHold, Handle, HandleRef},
    meta::Meta,
    node::{IntentKind, Node},
    roster::{CacheScope, RosterEntry},
    session_table::{Session, Status, StoredAnswer},
};
use crate::log::{
    AnswerRecord, BodyRecord, CarrierRecord, DeletedHoldRecord, HandleRecord, IntentRecord,
    MetaRecord, NodeRecord, RaiseLeaseLimit, SessionRecord,
};

impl State {
    /// The key and the value of each record that has changed since the last call. A record that has
    /// been deleted has no value.
    pub fn take_changes(&mut self) -> Vec<(Vec<u8>, Option<Bytes>)> {
        self.take_changed_keys().iter().map(|key| self.record(key)).collect()
    }

    /// The keys of the records that have changed since the last call, in order.
    pub fn take_changed_keys(&mut self) -> Vec<RecordKey> {
        let mut keys = Vec::from_iter(self.dirty.take());
        keys.sort_unstable();
        keys
    }

    /// The stored form of a record's key, and the record's value if it exists.
    pub fn record(&self, key: &RecordKey) -> (Vec<u8>, Option<Bytes>) {
        (key.to_bytes(), self.encode(key).map(Bytes::from))
    }

    fn encode(&self, key: &RecordKey) -> Option<Vec<u8>> {
        Some(match *key {
            RecordKey::Meta => meta_record(&self.meta).encode_to_vec(),
            RecordKey::Body(ref path) => {
                let acl = self.directories.get(path)?.acl.as_deref().cloned();
                BodyRecord { acl }.encode_to_vec()
            }
            RecordKey::Carrier(id) => carrier_record(self.carrier(id)?).encode_to_vec(),
            RecordKey::Node(ref path) => node_record(self.node(path)?).encode_to_vec(),
            RecordKey::Session(join) => session_record(self.session(join)?).encode_to_vec(),
            RecordKey::Answer(join, slot) => {
                answer_record(self.session(join)?.answers.get(&slot)?).encode_to_vec()
            }
            RecordKey::Handle(join, id) => {
                handle_record(self.handle(HandleRef { join, id })?).encode_to_vec()
            }
            RecordKey::IntentOutcomes(source) => self.intent_outcomes.get(&source)?.encode_to_vec(),
            RecordKey::DeletedHold(ref path) => {
                deleted_hold_record(self.deleted_hold(path)?).encode_to_vec()
            }
        })
    }
}

fn meta_record(meta: &Meta) -> MetaRecord {
    let RaiseLeaseLimit { longest_lease_ms, locks_from } = meta.lease_limit.into();
    MetaRecord {
        epoch: meta.epoch.0,
        serial: meta.serial,
        time: meta.time.0,
        version: meta.version,
        generation: meta.generation,
        level: meta.level.map_or(0, Level::number),
        longest_lease_ms,
        locks_from,
    }
}

fn carrier_record(entry: &RosterEntry) -> CarrierRecord {
    CarrierRecord {
        number: entry.number,
        longest_lease_ms: to_ms(entry.longest_lease),
        cache_term_ms: entry.cache_term.map(to_ms),
        identity: entry.identity.clone(),
        directories: match &entry.may_cache {
            CacheScope::Directories(directories) => directories.clone(),
            CacheScope::Anywhere => Vec::new(),
        },
        caches_anything: entry.may_cache == CacheScope::Anywhere,
        check_in_by: entry.check_in_by.map(|time| time.0),
    }
}

fn node_record(node: &Node) -> NodeRecord {
    NodeRecord {
        stat: Some(node.stat()),
        contents: node.contents.clone(),
        lock_delay_until: node.lock().and_then(|lock| lock.delayed_until).map(|until| until.0),
        intent: node.intent().map(|intent| IntentRecord {
            number: intent.number,
            delete: intent.kind == IntentKind::Delete,
            origin: intent.change.map(ChangeId::to_origin),
            reply: Some(intent.reply.clone()),
        }),
    }
}

fn deleted_hold_record(hold: DeletedHold) -> DeletedHoldRecord {
    match hold {
        DeletedHold::Held(HandleRef { join, id }) => {
            DeletedHoldRecord { join: join.0, handle: id.0, lock_delay_until: None }
        }
        DeletedHold::Delayed(until) => {
            DeletedHoldRecord { lock_delay_until: Some(until.0), ..DeletedHoldRecord::default() }
        }
    }
}

fn session_record(session: &Session) -> SessionRecord {
    let mut record = SessionRecord {
        id: session.id().to_bytes(),
        moves: session.moves,
        identity: session.identity.clone(),
        alive_until: session.alive_until().0,
        evicted: session.evicted,
        ..SessionRecord::default()
    };
    match session.status() {
        Status::Bound(carrier) => record.carrier = carrier.session().to_bytes(),
        Status::Unbound => {}
        Status::Ended { at, closed } => {
            record.ended = Some(at.0);
            record.closed = closed;
        }
    }
    record
}

fn answer_record(answer: &StoredAnswer) -> AnswerRecord {
    let mut record = AnswerRecord { serial: answer.serial, ..AnswerRecord::default() };
    match answer.outcome.clone() {
        Some(Ok(reply)) => record.reply = Some(reply),
        Some(Err(failure)) => record.failure = Some(failure),
        None => {}
    }
    record
}

fn handle_record(handle: &Handle) -> HandleRecord {
    let mut record = HandleRecord {
        path: handle.path.to_string(),
        instance: handle.instance,
        lock_delay_ms: to_ms(handle.lock_delay),
        read_only: handle.read_only,
        acquire: handle.last_acquire.as_ref().map(|acquire| acquire.call),
        principal: handle.principal().unwrap_or_default().to_owned(),
        ..HandleRecord::default()
    };
    match handle.claim {
        Some(Claim::Holding(mode)) => record.set_mode(LockMode::of(mode)),
        Some(Claim::Waiting { mode, place }) => {
            record.set_mode(LockMode::of(mode));
            record.place = place;
        }
        None => {}
    }
    record
}

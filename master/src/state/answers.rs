//! The stored answers that make each change take effect once.
//!
//! A session keeps the last change in each of its slots. A change with the same serial is a retry,
//! and gets the stored answer. A change with a lower serial has been given up, and is refused.

use std::fmt::Display;

use rimlock_proto::{Code, Failure, HandleId, JoinNumber, Reply, Sequencer, v1::ChangeReply};

use super::{
    data::State,
    dirty::RecordKey,
    handle::{ChangeId, Claim, HandleRef},
    outputs::Applied,
};
use crate::log::{Change, SlotSerial, change::Op};

impl State {
    /// How `change` stands, if it has been applied before or never can be. A change that is new, or
    /// that has no session, gives `None`.
    pub fn recall(&self, change: &Change) -> Option<Applied> {
        let id = ChangeId::from_origin(change.origin.as_ref()?).ok()?;
        let Some((_, session)) = self.live_session(id.session, Some(id.join)) else {
            return Some(Applied::Answer(Err(self.session_lost())));
        };
        let last = session.answers.get(&id.call.slot)?;
        if last.serial < id.call.serial {
            return None;
        }
        if last.serial > id.call.serial {
            let failure = Failure::new(Code::Superseded, "a later change has used this slot");
            return Some(Applied::Answer(Err(failure)));
        }
        Some(match &last.outcome {
            Some(outcome) => Applied::Answer(outcome.clone().map(Reply::Change)),
            None if matches!(change.op, Some(Op::Acquire(_))) => {
                self.acquire_result(id.handle(HandleId(change.handle)))
            }
            // The first attempt has become an intent, which is not yet finished.
            None => Applied::Blocked,
        })
    }

    /// Keeps the result of a change for its retries, unless the session has ended or the slot has
    /// gone on to a later change. A change that has no answer yet only takes the slot.
    pub(super) fn store_answer(&mut self, join: JoinNumber, call: SlotSerial, result: &Applied) {
        let Some(session) = self.sessions.get_mut(join).filter(|session| !session.has_ended())
        else {
            return;
        };
        let last = session.answers.entry(call.slot).or_default();
        if last.serial > call.serial {
            return;
        }
        last.serial = call.serial;
        last.outcome = match result {
            Applied::Answer(Ok(Reply::Change(reply))) => Some(Ok(reply.clone())),
            Applied::Answer(Err(failure)) => Some(Err(failure.clone())),
            Applied::Queued(_) | Applied::Intended => None,
            Applied::Answer(Ok(_)) | Applied::Blocked | Applied::Ending(_) => {
                unreachable!("a change that takes its slot is answered, is queued or is an intent")
            }
        };
        self.dirty.insert_once(&mut last.dirty_mark, || RecordKey::Answer(join, call.slot));
    }

    /// Stores the answer to the handle's `Acquire`, whose wait has ended. A retry then gets that
    /// answer, whatever becomes of the lock. Below level 2 a handle does not record its `Acquire`,
    /// so nothing is stored and a retry is told how the handle stands.
    pub(super) fn store_acquire_answer(&mut self, handle: HandleRef) {
        let acquire = self.handle(handle).and_then(|open| open.last_acquire.as_ref());
        if let Some(call) = acquire.map(|acquire| acquire.call)
            && let answer @ Applied::Answer(_) = self.acquire_result(handle)
        {
            self.store_answer(handle.join, call, &answer);
        }
    }

    /// How the handle's request for its lock stands now.
    pub(super) fn acquire_result(&self, handle: HandleRef) -> Applied {
        if !self.is_live(handle.join) {
            return Applied::Answer(Err(self.session_lost()));
        }
        let Some(open) = self.handle(handle) else {
            return Applied::Answer(Err(invalid_handle("the lock", "is closed")));
        };
        if open.is_waiting() {
            return Applied::Queued(handle);
        }
        if let Some(Claim::Holding(mode)) = open.claim
            && let Some(node) = self.node(&open.path)
        {
            let sequencer = Sequencer::new(open.path.as_str(), mode, node.lock_generation);
            let reply = self.reply(Some(node.stat()));
            return Applied::changed(ChangeReply { sequencer: sequencer.to_string(), ..reply });
        }
        let why = "no longer waits: it was released, or the node was deleted";
        Applied::Answer(Err(invalid_handle(&open.path, why)))
    }

    pub(super) fn session_lost(&self) -> Failure {
        let why = format!("partition {} has ended the session", self.partition);
        Failure::new(Code::SessionLost, why)
    }
}

pub(super) fn invalid_handle(subject: impl Display, why: &str) -> Failure {
    Failure::new(Code::InvalidHandle, format!("the handle for {subject} {why}"))
}

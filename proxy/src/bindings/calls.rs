//! The calls about bindings that wait to be sent to a partition's master.

use std::collections::{BTreeMap, VecDeque};

use rimlock_grantor::NamedJoin;
use rimlock_proto::{Epoch, SessionId, v1::Identity};

/// A call about one session's binding.
#[derive(Debug)]
pub(crate) enum BindingCall {
    Attach(Attach),
    ReportEnd(ReportEnd),
}

/// Asks the master to bind a session to the proxy.
#[derive(Debug)]
pub(crate) struct Attach {
    pub session: SessionId,
    pub moves: u64,
    pub join: NamedJoin,
    pub identity: Identity,
}

/// Tells the master that a session's lease has run out.
#[derive(Debug)]
pub(crate) struct ReportEnd {
    pub session: SessionId,
    pub moves: u64,
    pub join: NamedJoin,
    /// The epoch of the renewal that justifies the report. A master of another epoch refuses it.
    pub epoch: Option<Epoch>,
}

/// A first-in, first-out queue with at most one call for each session.
#[derive(Default)]
pub(super) struct CallQueue {
    calls: BTreeMap<SessionId, BindingCall>,
    /// The keys of `calls`, oldest first.
    order: VecDeque<SessionId>,
}

impl CallQueue {
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    /// Queues `call`. If the session has a call waiting, the new call takes that one's place.
    pub fn push(&mut self, session: SessionId, call: BindingCall) {
        if self.calls.insert(session, call).is_none() {
            self.order.push_back(session);
        }
    }

    pub fn pop(&mut self) -> Option<BindingCall> {
        let session = self.order.pop_front()?;
        Some(self.calls.remove(&session).expect("each session in the queue has one call"))
    }
}

//! An open handle, and the names of handles and of changes.

use std::time::Duration;

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{Failure, HandleId, JoinNumber, Mode, SessionId};

use crate::log::{Origin, SlotSerial};

/// Names one handle in one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct HandleRef {
    pub join: JoinNumber,
    pub id: HandleId,
}

/// Names one change of one session. Every retry of the change has the same id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct ChangeId {
    pub session: SessionId,
    pub join: JoinNumber,
    pub call: SlotSerial,
}

impl ChangeId {
    pub fn from_origin(origin: &Origin) -> Result<Self, Failure> {
        Ok(Self {
            session: SessionId::from_bytes(&origin.session)?,
            join: JoinNumber(origin.join),
            call: SlotSerial { slot: origin.slot, serial: origin.serial },
        })
    }

    pub fn to_origin(self) -> Origin {
        let SlotSerial { slot, serial } = self.call;
        Origin { session: self.session.to_bytes(), join: self.join.0, slot, serial }
    }

    /// The handle `id` of the session that makes this change.
    pub fn handle(self, id: HandleId) -> HandleRef {
        HandleRef { join: self.join, id }
    }
}

/// Orders the waiters for a lock. A waiter's place is the version at which it asked.
pub(super) type Place = u64;

/// A handle's part in its node's lock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Claim {
    Holding(Mode),
    Waiting { mode: Mode, place: Place },
}

/// An open handle. It outlives its node, and then holds and awaits nothing.
#[derive(Debug, PartialEq)]
pub(crate) struct Handle {
    pub path: Path,
    /// The instance that was opened. A later node at the same path is not this handle's.
    pub(super) instance: u64,
    /// How long the lock stays unavailable if the session is lost while this handle holds it.
    pub(super) lock_delay: Duration,
    pub(super) read_only: bool,
    /// Only `State::set_claim` alters the claim, so that the totals follow it.
    pub(super) claim: Option<Claim>,
    /// The last request that got the lock or waited for it. It is recorded only from level 2.
    pub(super) last_acquire: Option<AcquireCall>,
}

/// What must be known of an `Acquire` when its wait ends.
#[derive(Debug, PartialEq)]
pub(super) struct AcquireCall {
    /// Where the answer is to be stored.
    pub call: SlotSerial,
    /// The caller, who must pass the write ACL again after a wait. An admin need not, and has none.
    pub principal: Option<Box<str>>,
}

impl Handle {
    pub(super) fn is_holding(&self) -> bool {
        matches!(self.claim, Some(Claim::Holding(_)))
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.claim, Some(Claim::Waiting { .. }))
    }

    /// The caller of the last `Acquire`, if that caller must pass the write ACL after a wait.
    pub(super) fn principal(&self) -> Option<&str> {
        self.last_acquire.as_ref()?.principal.as_deref()
    }
}

/// What keeps a path from being locked, after its node was deleted with its holder's sequencer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DeletedHold {
    /// The handle has yet to let go.
    Held(HandleRef),
    /// The holder was lost, and its lock-delay runs until this time.
    Delayed(PartitionTime),
}

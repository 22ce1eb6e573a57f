//! What applying an entry hands to the master: a result for each command, and effects to act on.

use std::fmt;

use rimlock_partition_map::Path;
use rimlock_proto::{
    JoinNumber, Outcome, Reply, SessionId,
    v1::{ChangeReply, Done, Identity, Stat},
};

use super::handle::HandleRef;

/// What came of one command.
#[derive(Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "nearly every command has an answer")]
pub(crate) enum Applied {
    Answer(Outcome),
    /// Nothing happened, since the node has an unfinished intent. The command must be logged again.
    Blocked,
    /// The change has become an intent, and is answered by [`Effect::IntentFinished`].
    Intended,
    /// The handle is among the lock's waiters, until [`Effect::WaitEnded`].
    Queued(HandleRef),
    /// The session has ended, and its handles are closed until [`Effect::SessionRemoved`].
    Ending(JoinNumber),
}

impl Applied {
    pub(super) const DONE: Self = Self::Answer(Ok(Reply::Done(Done {})));

    pub(super) fn changed(reply: ChangeReply) -> Self {
        Self::Answer(Ok(Reply::Change(reply)))
    }
}

/// Something that a master must act on. The other replicas drop their effects.
#[derive(Debug, PartialEq)]
pub(crate) enum Effect {
    /// The node's watchers must be told. A node that has been deleted has no `stat`.
    Changed {
        path: Path,
        stat: Option<Stat>,
        version: u64,
        scope: ChangeScope,
    },
    /// The handle has left the waiters for its lock, with or without the lock.
    WaitEnded(HandleRef),
    /// The intent on the directory is finished, and `answer` is for the change that began it.
    IntentFinished {
        path: Path,
        answer: Outcome,
    },
    SessionEnded(EndedSession),
    /// The last handle of an ended session has been closed, and the session is forgotten.
    SessionRemoved(JoinNumber),
    FollowUp(FollowUp),
}

/// How much of a node has changed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ChangeScope {
    /// The node was created, written, deleted or given other ACL names.
    Node,
    /// Only the node's lock has changed, which the watchers of its parent seldom care about.
    LockOnly,
}

/// Work that the state leaves to whoever is master, because it needs I/O or must pass the gate.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum FollowUp {
    /// Close a handle of an ended session.
    Reap(HandleRef),
    /// Carry this directory's intent to its body.
    Intent(Path),
    /// Delete this ephemeral directory once it is empty.
    Sweep(Path),
    /// Check the first waiters for this lock against its write ACL.
    CheckWaiters(Path),
    /// Tell the session that it has been evicted, and then unbind it.
    Evict(JoinNumber),
}

/// What an operator would ask about a session that has just ended.
#[derive(Debug, PartialEq)]
pub(crate) struct EndedSession {
    pub id: SessionId,
    pub identity: Option<Identity>,
    pub reason: EndReason,
    /// How many locks the session held in this partition.
    pub locks: usize,
    /// How many handles the session had on ephemeral nodes in this partition.
    pub ephemeral_handles: usize,
    /// Whether the metrics count an expiry: the session had made a change here, and its client did
    /// not close it.
    pub counts_as_expiry: bool,
}

impl EndedSession {
    /// Whether a lock or an ephemeral node was taken from a client that had not given it up.
    pub fn lost_something(&self) -> bool {
        self.reason != EndReason::Closed && self.locks + self.ephemeral_handles > 0
    }
}

/// Why a session ended. The reason is only for the operator, and no decision may depend on it,
/// because replicas can disagree about it: see [`NotRenewed`](Self::NotRenewed).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum EndReason {
    Closed,
    Evicted,
    /// The lease of the session's carrier ran out. A direct client is its own carrier.
    CarrierExpired,
    /// The session's proxy reported that the session's lease had run out.
    ReportedByProxy,
    /// The session lost its carrier, and no more is known. A session that has just moved outlives
    /// its carrier by up to a lease, and a checkpoint from that time does not hold the cause.
    NotRenewed,
}

impl fmt::Display for EndReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed => "its client closed it",
            Self::Evicted => "an admin evicted it",
            Self::CarrierExpired => "its carrier's lease ran out",
            Self::ReportedByProxy => "its proxy reported that its lease ran out",
            Self::NotRenewed => "no carrier renewed it",
        })
    }
}

//! A KeepAlive that a grantor has accepted and has not yet answered.

use rimlock_proto::{JoinNumber, PartitionId, time::Time, v1::Join};

use crate::Responder;

/// A KeepAlive that is waiting for its answer.
pub struct HeldKeepAlive {
    /// The number that the carrier gave the call.
    pub call: u64,
    /// When the call arrived. A grant counts from this time.
    pub arrived: Time,
    pub(crate) joins: Vec<Join>,
    pub(crate) responder: Responder,
    pub(crate) stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The call is due a renewal at this time. A notice may have it answered sooner.
    DueAt(Time),
    /// The master or the proxy has taken the call for a renewal, and will answer it.
    Renewing,
}

/// What a client's KeepAlive says about its session's join in one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NamedJoin {
    /// The session asks to join, or has not yet been told its join number.
    New,
    /// The session has joined under this number.
    Existing(JoinNumber),
}

impl NamedJoin {
    /// Reads a join number from a message, in which 0 asks to join.
    pub fn from_wire(number: u64) -> Self {
        if number == 0 { Self::New } else { Self::Existing(JoinNumber(number)) }
    }

    /// The join number for a message or a log entry.
    pub fn to_wire(self) -> u64 {
        match self {
            Self::New => 0,
            Self::Existing(join) => join.0,
        }
    }
}

impl HeldKeepAlive {
    /// The join that the call names in `partition`. A session that only reads there names none.
    pub fn join(&self, partition: PartitionId) -> Option<NamedJoin> {
        let join = self.joins.iter().find(|join| join.partition == partition.0)?;
        Some(NamedJoin::from_wire(join.number))
    }

    /// Whether the call's renewal is under way.
    pub fn is_renewing(&self) -> bool {
        self.stage == Stage::Renewing
    }
}

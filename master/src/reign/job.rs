//! One command on its way into the log.

use rimlock_grantor::Responder;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{SessionId, Tenure, time::Time, v1::Create};

use super::{capacity::SMALL_VALUE_BYTES, queue::Rank};
use crate::log::{change::Op, command::What};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct JobId(pub u64);

/// One command, from its arrival to its answer.
pub(super) struct Job {
    pub command: What,
    /// The node that it may alter.
    pub path: Option<Path>,
    /// The lock that its sequencer names.
    pub fence: Option<Path>,
    /// The tenure that may cache what it writes.
    pub refill: Tenure,
    /// An evicted session that must have heard first.
    pub evicted: Option<SessionId>,
    pub responder: Option<Responder>,
    /// When the caller is told that it is still waiting.
    pub report_at: Time,
    pub stage: Stage,
    pub marked: Vec<Key>,
    pub bytes: usize,
    /// How much memory it may add to the partition's nodes.
    pub growth: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// An `Acquire` that waits for the holders of the cell that this one was restored from.
    Restore,
    /// Behind another's intent on the node, or a listing that waits for intents to finish.
    Outside,
    /// Waiting for cachers since then.
    Gate(Time),
    Fence,
    Log,
    /// Applied, and waiting for the directory's body.
    Intent,
}

impl Job {
    pub fn new(command: What, path: Option<Path>) -> Self {
        Self {
            bytes: command.encoded_len() + 8,
            command,
            path,
            fence: None,
            refill: Tenure(0),
            evicted: None,
            responder: None,
            report_at: Time::NEVER,
            stage: Stage::Outside,
            marked: Vec::new(),
            growth: 0,
        }
    }

    pub fn answering(self, responder: Responder) -> Self {
        Self { responder: Some(responder), ..self }
    }

    pub fn op(&self) -> Option<&Op> {
        if let What::Change(change) = &self.command { change.op.as_ref() } else { None }
    }

    /// Whether it is a change that is logged only to be refused.
    pub fn is_refused(&self) -> bool {
        matches!(&self.command, What::Change(change) if change.refusal.is_some())
    }

    pub fn rank(&self) -> Rank {
        let What::Change(change) = &self.command else { return Rank::Sessions };
        match &change.op {
            Some(Op::Close(_) | Op::Release(_)) => Rank::Sessions,
            Some(Op::Acquire(_) | Op::TryAcquire(_) | Op::MakeDirectory(_)) => Rank::Locks,
            Some(Op::Open(open)) if open.contents.len() <= SMALL_VALUE_BYTES => Rank::Locks,
            // This is how the winner of an election publishes its value.
            Some(Op::SetContents(write))
                if write.contents.len() <= SMALL_VALUE_BYTES && self.fence == self.path =>
            {
                Rank::Locks
            }
            // A refusal is stored without its operation, and so is small.
            None => Rank::Locks,
            Some(_) => Rank::Data,
        }
    }

    /// The same for every retry of one change.
    pub fn request(&self) -> Option<RequestKey> {
        let What::Change(change) = &self.command else { return None };
        let origin = change.origin.as_ref()?;
        Some((
            SessionId::from_bytes(&origin.session).ok()?,
            origin.join,
            origin.slot,
            origin.serial,
        ))
    }

    /// All that it might alter, whatever the state is by the time that it applies.
    pub fn keys(&self) -> Vec<Key> {
        let Some(path) = self.path.clone() else { return Vec::new() };
        match (&self.command, self.op()) {
            (What::Body(_), _) => vec![Key::Listing(path)],
            (What::Change(change), _) if change.refusal.is_some() => Vec::new(),
            (_, Some(Op::Open(open)))
                if matches!(open.create(), Create::Unspecified | Create::Never) =>
            {
                Vec::new()
            }
            _ => path.parent().map(Key::Listing).into_iter().chain([Key::Node(path)]).collect(),
        }
    }
}

/// A session, with the join number, slot and serial of one of its changes.
pub(super) type RequestKey = (SessionId, u64, u32, u64);

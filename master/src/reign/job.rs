//! A job: one command on its way into the log, with what the gate must know about it.

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{SessionId, Tenure, v1::Create};
use smallvec::SmallVec;

use super::capacity::SMALL_VALUE_BYTES;
use crate::{
    log::{Change, change::Op, command::What},
    state::{Node, State},
};

/// An allowance for the tags and lengths that an entry puts around a command.
const FRAMING_BYTES: usize = 8;

/// A job of at most this size is small. Any change without contents is.
pub(super) const SMALL_JOB_BYTES: usize = 4096;

/// Numbers the jobs of one reign in their order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct JobId(pub u64);

/// The keys of a job. A node and its parent's listing fit without an allocation.
pub(super) type Keys = SmallVec<[Key; 2]>;

pub(super) struct Job {
    pub command: What,
    /// The nodes that the command may alter, which are in one directory. The gate marks them all,
    /// and waits for them all.
    pub paths: SmallVec<[Path; 1]>,
    /// The nodes that the command only looks at. It waits for their intents, and marks none of them.
    pub checked: Vec<Path>,
    /// The directory in which the command creates a file whose name it has yet to choose. The gate
    /// marks its listing. Nobody caches the absence of a name that could be chosen.
    pub adds_child_to: Option<Path>,
    /// The lock that the change's sequencer names.
    pub fence: Option<Path>,
    /// The carrier that may cache what the change writes, once the change has applied.
    pub refill: Option<Tenure>,
    /// A session that must have been told of its eviction before the command is logged.
    pub evicted: Option<SessionId>,
    /// The size of the command in an entry, and what the steps of a transaction cost besides.
    pub bytes: usize,
    /// How much memory the command may add to the partition's nodes.
    pub growth: u64,
    /// Whether the job names a session that the partition does not have. Anybody can make up any
    /// number of those, so they count as one sender and have the last rank.
    pub names_unknown_session: bool,
    /// Whether the job would have the first rank, but its session has had its share of that.
    pub is_demoted: bool,
}

/// A job's priority for the log. An earlier rank goes first, and
/// is the last to be refused under overload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rank {
    /// Commands that keep or end a session, let go of a lock, or finish what has begun.
    Sessions,
    /// The changes that it takes to get a lock or to register a name.
    Locks,
    /// All other changes.
    Data,
}

/// Jobs that keep their order within a rank, and that together get one share of the log and of the
/// gate's room.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Flow {
    Session(SessionId),
    /// The jobs that name a session which the partition does not have.
    UnknownSessions,
    /// The small jobs that have no session.
    Small,
    /// The other jobs that have no session.
    Large,
    /// The queued changes whose sequencers name this lock, which is in another partition.
    Fence(Path),
}

/// Names one change of one session. Every retry of the change has the same key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct RequestKey {
    session: SessionId,
    join: u64,
    slot: u32,
    serial: u64,
}

impl Job {
    /// A job that alters no node.
    pub fn new(command: What) -> Self {
        Self {
            bytes: command.encoded_len() + FRAMING_BYTES,
            command,
            paths: SmallVec::new(),
            checked: Vec::new(),
            adds_child_to: None,
            fence: None,
            refill: None,
            evicted: None,
            growth: 0,
            names_unknown_session: false,
            is_demoted: false,
        }
    }

    /// A job that may alter the node at `path`.
    pub fn on(path: Path, command: What) -> Self {
        let mut job = Self::new(command);
        job.paths.push(path);
        job
    }

    pub fn change(&self) -> Option<&Change> {
        if let What::Change(change) = &self.command { Some(change) } else { None }
    }

    pub fn op(&self) -> Option<&Op> {
        self.change()?.op.as_ref()
    }

    /// The job's path, if it has exactly one.
    pub fn only_path(&self) -> Option<&Path> {
        if let [path] = self.paths.as_slice() { Some(path) } else { None }
    }

    /// The first of the job's paths whose node has an unfinished intent.
    pub fn path_with_intent(&self, state: &State) -> Option<&Path> {
        let mut paths = self.paths.iter().chain(&self.checked);
        paths.find(|path| state.node(path).and_then(Node::intent).is_some())
    }

    /// Whether the job is a change that is logged only to be refused.
    pub fn is_refused(&self) -> bool {
        self.change().is_some_and(|change| change.refusal.is_some())
    }

    pub fn rank(&self) -> Rank {
        if self.names_unknown_session {
            return Rank::Data;
        }
        if self.is_demoted {
            return Rank::Locks;
        }
        let Some(change) = self.change() else { return Rank::Sessions };
        match &change.op {
            Some(Op::Close(_) | Op::Release(_)) => Rank::Sessions,
            Some(Op::Acquire(_) | Op::TryAcquire(_) | Op::MakeDirectory(_)) => Rank::Locks,
            Some(Op::Open(open)) if open.contents.len() <= SMALL_VALUE_BYTES => Rank::Locks,
            Some(Op::CreateSequential(create))
                if create.ephemeral && create.contents.len() <= SMALL_VALUE_BYTES =>
            {
                Rank::Locks
            }
            // The winner of an election publishes its value by writing to the lock's own file.
            Some(Op::SetContents(write))
                if write.contents.len() <= SMALL_VALUE_BYTES
                    && self.paths.as_slice() == self.fence.as_slice() =>
            {
                Rank::Locks
            }
            // A refusal is stored without its operation, and so is small.
            None => Rank::Locks,
            Some(_) => Rank::Data,
        }
    }

    pub fn is_small(&self) -> bool {
        self.bytes <= SMALL_JOB_BYTES
    }

    /// The flow of whoever has sent the job.
    pub fn sender(&self) -> Flow {
        match self.session() {
            _ if self.names_unknown_session => Flow::UnknownSessions,
            Some(session) => Flow::Session(session),
            None if self.is_small() => Flow::Small,
            None => Flow::Large,
        }
    }

    /// The session in whose name a client has sent the job.
    pub fn session(&self) -> Option<SessionId> {
        match &self.command {
            What::CloseSession(id) => SessionId::from_bytes(id).ok(),
            _ => Some(self.request_key()?.session),
        }
    }

    /// The key by which a retry finds this job. Only a change from a session has one.
    pub fn request_key(&self) -> Option<RequestKey> {
        let origin = self.change()?.origin.as_ref()?;
        Some(RequestKey {
            session: SessionId::from_bytes(&origin.session).ok()?,
            join: origin.join,
            slot: origin.slot,
            serial: origin.serial,
        })
    }

    /// Every key that the job might make stale, whatever the state is by the time that it applies.
    pub fn keys(&self) -> Keys {
        let mut keys = Keys::new();
        if !self.may_outdate_caches() {
            return keys;
        }
        keys.extend(self.adds_child_to.clone().map(Key::Listing));
        for path in &self.paths {
            if matches!(self.command, What::Body(_)) {
                keys.push(Key::Listing(path.clone()));
                continue;
            }
            // A job's nodes are siblings, so the first names the listing of them all.
            if keys.is_empty() {
                keys.extend(path.parent().map(Key::Listing));
            }
            keys.push(Key::Node(path.clone()));
        }
        keys
    }

    fn may_outdate_caches(&self) -> bool {
        match (&self.command, self.op()) {
            // Nobody can have cached a directory's entry during its intent.
            (What::Finish(_), _) => false,
            _ if self.is_refused() => false,
            (_, Some(Op::Open(open))) => matches!(open.create(), Create::IfMissing | Create::Must),
            _ => true,
        }
    }
}

//! The state's fields, the ways to read them, and the smallest steps that alter nodes.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use rimlock_grantor::PartitionTime;
use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    CarrierId, Epoch, JoinNumber, Level, Mode, PartitionId, SessionId,
    v1::{ChangeReply, Stat},
};

use super::{
    dirty::{DirtyRecords, RecordKey},
    handle::{Claim, DeletedHold, Handle, HandleRef},
    meta::{FIRST_GENERATION, Meta},
    node::{Directory, NewNode, Node},
    outputs::{ChangeScope, Effect, FollowUp},
    roster::{Roster, RosterEntry},
    session_table::{Session, SessionTable},
    stamps::{Stamp, Stamper},
};
use crate::log::IntentOutcomesRecord;

/// One replica's copy of a partition's state.
pub(crate) struct State {
    pub(super) partition: PartitionId,

    // These fields are what a checkpoint stores.
    pub(super) meta: Meta,
    pub(super) roster: Roster,
    pub(super) sessions: SessionTable,
    /// The bodies of directories, with their children.
    pub(super) directories: HashMap<Path, Directory>,
    /// What the bodies here have answered, by the partition that the intents came from.
    pub(super) intent_outcomes: BTreeMap<PartitionId, IntentOutcomesRecord>,
    /// The holds that have outlasted their nodes.
    pub(super) deleted_holds: BTreeMap<Path, DeletedHold>,

    // These fields follow from the stored ones.
    /// The paths whose lock-delay runs, by when it is over.
    pub(super) lock_delays: BTreeSet<(PartitionTime, Path)>,
    pub(super) totals: Totals,
    pub(super) stamper: Stamper,

    // These fields collect output until the replica's driver takes it.
    pub(super) dirty: DirtyRecords,
    pub(super) effects: Vec<Effect>,
}

/// Sums over the whole partition, for the metrics and the limit on memory.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub nodes: usize,
    /// The bytes of the nodes' names and contents.
    pub bytes: usize,
    pub holders: usize,
    pub waiters: usize,
}

impl Totals {
    /// The sum that counts the handles with such a claim.
    pub(super) fn of_claim(&mut self, claim: Claim) -> &mut usize {
        match claim {
            Claim::Holding(_) => &mut self.holders,
            Claim::Waiting { .. } => &mut self.waiters,
        }
    }
}

/// What there is at one path. It lets several checks share one look-up.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub path: &'a Path,
    /// The body of the directory that the node is in, or would be created in.
    pub parent: Option<&'a Directory>,
    pub node: Option<&'a Node>,
}

impl State {
    /// The state of a new partition. Exactly one partition of a cell has `/`.
    pub fn new(partition: PartitionId, has_root: bool) -> Self {
        let mut state = Self {
            partition,
            meta: Meta { generation: FIRST_GENERATION, ..Meta::default() },
            roster: Roster::default(),
            sessions: SessionTable::default(),
            directories: HashMap::default(),
            intent_outcomes: BTreeMap::new(),
            lock_delays: BTreeSet::new(),
            deleted_holds: BTreeMap::new(),
            totals: Totals::default(),
            stamper: Stamper::default(),
            dirty: DirtyRecords::default(),
            effects: Vec::new(),
        };
        if has_root {
            let root = NewNode { directory: true, ..NewNode::default() };
            state.directories.insert(Path::root(), Directory::default());
            state.put_node(&Path::root(), Node::new(FIRST_GENERATION, root, Stamp::default()));
        }
        state
    }

    /// The state of a new partition of the cell that has `map`.
    pub fn blank(map: &PartitionMap, partition: PartitionId) -> Self {
        Self::new(partition, map.of_node(&Path::root()) == partition)
    }

    pub fn epoch(&self) -> Epoch {
        self.meta.epoch
    }

    /// The partition time that the last entry was stamped with.
    pub fn time(&self) -> PartitionTime {
        self.meta.time
    }

    /// The number of commands that have applied. It orders replies against events.
    pub fn version(&self) -> u64 {
        self.meta.version
    }

    /// The highest feature level of the entries that have applied. Every replica has the same at
    /// the same entry, so it decides which rules apply and which commands a master may log.
    pub fn level(&self) -> Level {
        self.meta.level.unwrap_or(Level::FIRST)
    }

    /// Whether the rules of feature level 2 apply:
    ///
    /// - The longest lease and the wait after a restore are recorded.
    /// - The answer to an `Acquire` that has waited is stored.
    /// - A waiter must pass the lock's write ACL again when its turn comes.
    /// - A node's write or read name stands in for a missing change name.
    /// - An `Open` is refused if its handle's id is already in its session's table.
    /// - Transactions and sequential names are logged, and nodes have stamps.
    /// - An exclusive holder's sequencer can delete the locked node.
    pub fn has_level_2(&self) -> bool {
        self.level() >= Level::new(2)
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// Whether a timer is counting down, so that time must be logged for a successor to resume.
    pub fn is_counting_down(&self) -> bool {
        self.roster.awaited_check_ins() > 0
            || self.sessions.has_unbound()
            || !self.lock_delays.is_empty()
    }

    /// The nodes whose lock-delay is over at `time`.
    pub fn lock_delays_over(&self, time: PartitionTime) -> impl Iterator<Item = &Path> {
        self.lock_delays.iter().take_while(move |(until, _)| *until <= time).map(|(_, path)| path)
    }

    pub fn carrier(&self, id: CarrierId) -> Option<&RosterEntry> {
        self.roster.get(id)
    }

    pub fn carriers(&self) -> impl Iterator<Item = (CarrierId, &RosterEntry)> {
        self.roster.iter()
    }

    /// The session with this join number, even if it has ended and only its handles remain.
    pub fn session(&self, join: JoinNumber) -> Option<&Session> {
        self.sessions.get(join)
    }

    /// The session `id`, if it has not ended. With a `join`, only that join of the session counts.
    pub fn live_session(
        &self,
        id: SessionId,
        join: Option<JoinNumber>,
    ) -> Option<(JoinNumber, &Session)> {
        let join = join.or_else(|| self.sessions.live_join(id))?;
        let session = self.sessions.get(join)?;
        (session.id() == id && !session.has_ended()).then_some((join, session))
    }

    /// The sessions that have not ended, in no order.
    pub fn live_sessions(&self) -> impl ExactSizeIterator<Item = (SessionId, JoinNumber)> {
        self.sessions.live()
    }

    pub(super) fn is_live(&self, join: JoinNumber) -> bool {
        self.session(join).is_some_and(|session| !session.has_ended())
    }

    pub fn handle(&self, handle: HandleRef) -> Option<&Handle> {
        self.session(handle.join)?.handles.get(&handle.id)
    }

    pub fn holds_exclusively(&self, handle: HandleRef) -> bool {
        self.handle(handle).is_some_and(|open| open.claim == Some(Claim::Holding(Mode::Exclusive)))
    }

    /// The body of the directory at `path`, if it is in this partition.
    pub fn directory(&self, path: &str) -> Option<&Directory> {
        self.directories.get(path)
    }

    /// The bodies in this partition, in order of their paths.
    pub fn directories(&self) -> impl Iterator<Item = (&Path, &Directory)> {
        BTreeMap::from_iter(&self.directories).into_iter()
    }

    pub fn node(&self, path: &Path) -> Option<&Node> {
        let (directory, name) = path.split();
        self.directories.get(directory)?.children.get(name)
    }

    pub(super) fn look_up<'a>(&'a self, path: &'a Path) -> Lookup<'a> {
        let (directory, name) = path.split();
        let parent = self.directories.get(directory);
        Lookup { path, parent, node: parent.and_then(|body| body.children.get(name)) }
    }

    /// The node at `path`, which the next checkpoint will then write.
    pub(super) fn node_mut(&mut self, path: &Path) -> Option<&mut Node> {
        let (directory, name) = path.split();
        let node = self.directories.get_mut(directory)?.children.get_mut(name)?;
        self.dirty.insert_once(&mut node.dirty_mark, || RecordKey::Node(path.clone()));
        Some(node)
    }

    /// As [`node_mut`](Self::node_mut), for a node that the same command has already found.
    pub(super) fn existing_node_mut(&mut self, path: &Path) -> &mut Node {
        self.node_mut(path).expect("the command has found the node, and has not deleted it")
    }

    /// Puts `node` at `path`, and returns the node that it replaces. The body of its directory must
    /// be in this partition.
    pub(super) fn put_node(&mut self, path: &Path, node: Node) -> Option<Node> {
        let replaced = self.take_node(path);
        let (directory, name) = path.split();
        let body = self.directories.get_mut(directory).expect("a node goes into an existing body");
        self.totals.nodes += 1;
        self.totals.bytes += name.len() + node.contents.len();
        body.intents += usize::from(node.intent().is_some());
        body.ephemeral_directories += usize::from(node.directory && node.ephemeral);
        body.children.insert(name.into(), node);
        replaced
    }

    /// Takes the node out of its directory and out of the totals. Its handles are left as they are.
    pub(super) fn take_node(&mut self, path: &Path) -> Option<Node> {
        let (directory, name) = path.split();
        self.dirty.insert(RecordKey::Node(path.clone()));
        let body = self.directories.get_mut(directory)?;
        let node = body.children.remove(name)?;
        self.totals.nodes -= 1;
        self.totals.bytes -= name.len() + node.contents.len();
        body.intents -= usize::from(node.intent().is_some());
        body.ephemeral_directories -= usize::from(node.directory && node.ephemeral);
        Some(node)
    }

    /// Has the watchers of `path` told that its node is now as in `stat`, or is gone.
    ///
    /// Every rise of a node's generations is announced, so this is also where the partition's
    /// highest generation is kept up with them.
    pub(super) fn announce(&mut self, path: &Path, stat: Option<Stat>, scope: ChangeScope) {
        if let Some(stat) = &stat {
            let highest =
                stat.content_generation.max(stat.lock_generation).max(stat.acl_generation);
            self.meta.generation = self.meta.generation.max(highest);
        }
        let version = self.meta.version;
        self.effects.push(Effect::Changed { path: path.clone(), stat, version, scope });
    }

    pub(super) fn ask_master(&mut self, follow_up: FollowUp) {
        self.effects.push(Effect::FollowUp(follow_up));
    }

    /// The reply to a change that has left its node as in `stat`.
    pub(super) fn reply(&self, stat: Option<Stat>) -> ChangeReply {
        let version = self.meta.version;
        ChangeReply { stat, partition: self.partition.0, version, ..ChangeReply::default() }
    }
}

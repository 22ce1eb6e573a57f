//! A partition's replicated state. Applying the log reads no clock and does no I/O, so every
//! replica comes to the same.

mod admission;
mod backup;
mod changes;
mod directories;
mod levels;
mod locks;
mod node;
mod records;
mod rights;
mod roster;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use admission::Candidates;
use foldhash::HashMap;
pub(crate) use node::{Directory, HandleRef, Node};
use records::{Dirty, DirtyList, Listed};
pub(crate) use rights::{RequiredAcls, Wish};
use rimlock_consensus::Damaged;
use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{
    CarrierId, Epoch, Failure, HandleId, JoinNumber, Outcome, PartitionId, Reply, SessionId, v1,
};
pub(crate) use roster::Session;

use crate::log::{CarrierRecord, Entry, MetaRecord, StepsRecord, command::What};

/// What came of one command.
#[derive(Debug, PartialEq)]
pub(crate) enum Applied {
    Answer(Outcome),
    /// Nothing happened, since the node has an unfinished intent.
    Blocked,
    /// The change is now an intent, and is answered when that is finished.
    Intended,
    /// The handle is among the lock's waiters.
    Queued(HandleRef),
    /// The session has ended, and its handles are being closed.
    Ending(JoinNumber),
}

const DONE: Outcome = Ok(Reply::Done(v1::Done {}));

/// What a master must act on. Other replicas drop these.
#[derive(Debug, PartialEq)]
pub(crate) enum Effect {
    /// A node is now like this. Its parent's watchers seldom care if only its lock changed.
    Changed {
        path: Path,
        stat: Option<v1::Stat>,
        version: u64,
        only_lock: bool,
    },
    /// The handle no longer waits for its lock.
    Woken(HandleRef),
    Finished {
        path: Path,
        answer: Outcome,
    },
    SessionExpired,
    SessionGone(JoinNumber),
    Chore(Chore),
}

/// Work that the state leaves to whoever is master.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Chore {
    /// Close a handle of an ended session.
    Reap(HandleRef),
    /// Carry this directory's intent to its body.
    Intent(Path),
    /// Delete this ephemeral directory once it is empty.
    Sweep(Path),
    /// Check the first waiters for this lock against its write ACL.
    CheckWaiters(Path),
    /// Tell the session, then end it.
    Evict(JoinNumber),
}

/// Figures for metrics.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub nodes: usize,
    pub bytes: usize,
    pub holders: usize,
    pub waiters: usize,
}

pub(crate) struct State {
    partition: PartitionId,
    meta: MetaRecord,
    carriers: BTreeMap<CarrierId, CarrierRecord>,
    sessions: HashMap<JoinNumber, Session>,
    /// The bodies of directories, with their children.
    directories: HashMap<Path, Directory>,
    steps: BTreeMap<PartitionId, StepsRecord>,

    // The rest follows from the above.
    /// Sessions that have not ended.
    joins: HashMap<SessionId, JoinNumber>,
    bound: BTreeSet<(CarrierId, JoinNumber)>,
    /// Sessions that nobody renews, by when they end.
    orphans: BTreeSet<(PartitionTime, JoinNumber)>,
    lock_delays: BTreeSet<(PartitionTime, Path)>,
    /// Carriers that have not checked in since a takeover.
    unanswered: usize,
    totals: Totals,
    dirty: DirtyList,
    effects: Vec<Effect>,
}

impl State {
    /// The state of a new partition. One partition of a cell has `/`.
    pub fn new(partition: PartitionId, has_root: bool) -> Self {
        let mut state = Self {
            partition,
            meta: MetaRecord { generation: 1, ..MetaRecord::default() },
            carriers: BTreeMap::new(),
            sessions: HashMap::default(),
            directories: HashMap::default(),
            steps: BTreeMap::new(),
            joins: HashMap::default(),
            bound: BTreeSet::new(),
            orphans: BTreeSet::new(),
            lock_delays: BTreeSet::new(),
            unanswered: 0,
            totals: Totals::default(),
            dirty: DirtyList::default(),
            effects: Vec::new(),
        };
        if has_root {
            state.directories.insert(Path::root(), Directory::default());
            state.insert_node(&Path::root(), Node::new(1, true, false, None));
        }
        state
    }

    /// Returns what came of each command, or `None` if the entry is out of turn and did nothing.
    /// An entry that this program does not understand is an error, and changes nothing.
    pub fn apply(&mut self, entry: &Entry) -> Result<Option<Vec<Applied>>, Damaged> {
        levels::check_entry(entry)?;
        let takeover = entry.serial == 0 && entry.epoch > self.meta.epoch;
        if !takeover && (entry.epoch, entry.serial) != (self.meta.epoch, self.meta.serial + 1) {
            return Ok(None);
        }
        self.meta.level = self.meta.level.max(entry.level);
        (self.meta.epoch, self.meta.serial) = (entry.epoch, entry.serial);
        self.meta.time = self.meta.time.max(entry.time);
        self.dirty.insert(Dirty::Meta);
        if takeover {
            self.take_over();
        }
        let applied = entry.commands.iter().map(|command| {
            self.meta.version += 1;
            let what = command.what.as_ref().expect("the entry's commands were checked");
            self.run(what).unwrap_or_else(|failure| Applied::Answer(Err(failure)))
        });
        let applied = applied.collect();
        self.end_orphans();
        Ok(Some(applied))
    }

    fn run(&mut self, command: &What) -> Result<Applied, Failure> {
        match command {
            What::Change(change) => return self.change(change),
            What::Attach(attach) => {
                return self.attach(attach).map(|reply| Applied::Answer(Ok(Reply::Attach(reply))));
            }
            What::CloseSession(id) => return Ok(self.close_session(SessionId::from_bytes(id)?)),
            What::Reap(reap) => {
                return Ok(self.reap((JoinNumber(reap.join), HandleId(reap.handle))));
            }
            What::Settle(path) => return Ok(self.settle(&Path::parse(path)?)),
            What::Admit(admit) => return self.admit(admit),
            What::Enrol(enrol) => self.enrol(enrol)?,
            What::MayCache(command) => self.may_cache(command)?,
            What::Expire(id) => self.expire(SessionId::from_bytes(id)?.into()),
            What::Unbind(unbind) => self.unbind(unbind)?,
            What::Evict(id) => self.evict(SessionId::from_bytes(id)?)?,
            What::Body(step) => self.change_body(step)?,
            What::Finish(finish) => self.finish(finish)?,
            What::LeaseLimit(limit) => self.raise_lease_limit(limit),
        }
        Ok(Applied::Answer(DONE))
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Every chore that is outstanding, for a new master.
    pub fn chores(&self) -> Vec<Chore> {
        let mut chores = Vec::new();
        let going = self.sessions.iter().filter(|(_, s)| s.has_ended() || s.record.evicted);
        for (&join, session) in BTreeMap::from_iter(going) {
            if session.has_ended() {
                chores.extend(session.handles.keys().map(|&handle| Chore::Reap((join, handle))));
            } else {
                chores.push(Chore::Evict(join));
            }
        }
        for (directory, body) in
            self.directories().filter(|(_, body)| body.intents + body.ephemeral_directories > 0)
        {
            for (name, node) in &body.children {
                let path = || directory.join(name).ok();
                chores.extend(node.intent().and_then(|_| path()).map(Chore::Intent));
                chores.extend(node.is_sweepable().then(path).flatten().map(Chore::Sweep));
            }
        }
        chores.extend(self.locks_with_principals_waiting().into_iter().map(Chore::CheckWaiters));
        chores
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.meta.epoch)
    }

    pub fn time(&self) -> PartitionTime {
        PartitionTime(self.meta.time)
    }

    pub fn version(&self) -> u64 {
        self.meta.version
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// Whether a timer is counting down, so that time must be logged for a successor to resume.
    pub fn is_counting_down(&self) -> bool {
        self.unanswered > 0 || !self.orphans.is_empty() || !self.lock_delays.is_empty()
    }

    /// The nodes whose lock-delay is over at `time`.
    pub fn lock_delays_over(&self, time: PartitionTime) -> impl Iterator<Item = &Path> {
        self.lock_delays.iter().take_while(move |(until, _)| *until <= time).map(|(_, path)| path)
    }

    pub fn directory(&self, path: &str) -> Option<&Directory> {
        self.directories.get(path)
    }

    /// The bodies here, in order of their paths.
    pub fn directories(&self) -> impl Iterator<Item = (&Path, &Directory)> {
        BTreeMap::from_iter(&self.directories).into_iter()
    }

    pub fn node(&self, path: &Path) -> Option<&Node> {
        let (directory, name) = path.split();
        self.directories.get(directory)?.children.get(name)
    }

    /// The node, to be changed.
    fn node_mut(&mut self, path: &Path) -> Option<&mut Node> {
        let (directory, name) = path.split();
        let node = self.directories.get_mut(directory)?.children.get_mut(name)?;
        self.dirty.insert_once(&mut node.listed, || Dirty::Node(path.clone()));
        Some(node)
    }

    fn insert_node(&mut self, path: &Path, node: Node) {
        self.take_node(path);
        let (directory, name) = path.split();
        if let Some(body) = self.directories.get_mut(directory) {
            self.totals.nodes += 1;
            self.totals.bytes += name.len() + node.contents.len();
            body.intents += usize::from(node.intent().is_some());
            body.ephemeral_directories += usize::from(node.directory && node.ephemeral);
            body.children.insert(name.into(), node);
        }
    }

    fn take_node(&mut self, path: &Path) -> Option<Node> {
        let (directory, name) = path.split();
        self.dirty.insert(Dirty::Node(path.clone()));
        let body = self.directories.get_mut(directory)?;
        let node = body.children.remove(name)?;
        self.totals.nodes -= 1;
        self.totals.bytes -= name.len() + node.contents.len();
        body.intents -= usize::from(node.intent().is_some());
        body.ephemeral_directories -= usize::from(node.directory && node.ephemeral);
        Some(node)
    }

    /// Announces the node as it is now, and keeps the highest generation above all of its own.
    fn changed(&mut self, path: &Path, only_lock: bool) {
        let stat = self.node(path).map(Node::stat);
        if let Some(stat) = &stat {
            let highest =
                stat.content_generation.max(stat.lock_generation).max(stat.acl_generation);
            self.meta.generation = self.meta.generation.max(highest);
        }
        self.effects.push(Effect::Changed {
            path: path.clone(),
            stat,
            version: self.meta.version,
            only_lock,
        });
    }
}

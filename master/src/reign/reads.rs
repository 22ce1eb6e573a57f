//! Linearizable reads, and leave to cache them.

use std::{collections::BTreeMap, ops::Bound, time::Duration};

use foldhash::{HashMap, HashSet};
use prost::Message;
use rimlock_grantor::{Responder, respond};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    CarrierId, Failure, Reply, Request, Sequencer, Tenure,
    limits::{CALL_HOLD, PAGE_BYTES},
    time::Time,
    v1::{CheckSequencerReply, Child, ReadDirReply, ReadReply},
};

use super::{Now, Reign, overloaded};
use crate::{
    log::{MayCache, command::What},
    state::Node,
};

const MAX_READS: usize = 256 * 1024;
const MAX_PAGE_CHILDREN: usize = 2048;
/// A listing of a few bytes makes a page, so without this a flood would take all memory and time.
const MAX_LISTED_PER_TICK: usize = 128 * MAX_PAGE_CHILDREN;
/// This many cachers reading one key during one change are a flood.
const FLOOD: u32 = 32;
/// How long a flood is held, how long a read waits for the right to cache, and how long a listing
/// keeps new intents out of its directory.
const BRIEF: Duration = Duration::from_millis(100);

pub(super) struct Read {
    key: Key,
    kind: Kind,
    tenure: Tenure,
    responder: Responder,
    arrived: Time,
}

enum Kind {
    Node { contents: bool },
    Page { contents: bool, after: String },
    Check(Sequencer),
}

/// What a confirmed read waits for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Wait {
    /// The end of an intent on this node, or on a child for a listing.
    Intent(Key),
    /// The roster entry that lets this carrier cache it.
    Roster(CarrierId),
    /// The change that the key is marked for.
    Change(Key),
}

#[derive(Default)]
pub(super) struct Parked {
    reads: BTreeMap<Wait, Vec<Read>>,
    count: usize,
    /// Children put in pages since the last tick.
    listed: usize,
    /// Uncacheable reads of each marked key.
    floods: HashMap<Key, u32>,
    /// Directories on their way into the roster.
    enrolling: HashSet<(CarrierId, String)>,
}

impl Parked {
    /// Whether a listing of the parent of `path` has just started to wait. A stream of intents
    /// would starve it.
    pub fn has_new_listing(&self, now: Time, path: &Path) -> bool {
        let reads =
            path.parent().and_then(|parent| self.reads.get(&Wait::Intent(Key::Listing(parent))));
        reads.and_then(|reads| reads.first()).is_some_and(|read| now < read.arrived + BRIEF)
    }

    fn park(&mut self, wait: Wait, read: Read) {
        self.count += 1;
        self.reads.entry(wait).or_default().push(read);
    }

    fn take(&mut self, wait: &Wait) -> Vec<Read> {
        let reads = self.reads.remove(wait).unwrap_or_default();
        self.count -= reads.len();
        reads
    }
}

impl Reign {
    pub(super) fn read(&mut self, now: Now<'_>, request: Request, responder: Responder) {
        match parse(request) {
            _ if self.next_round.reads.len() + self.parked.count >= MAX_READS => {
                respond(responder, Err(overloaded("reads")));
            }
            Ok((key, kind, tenure)) => {
                self.next_round.reads.push(Read {
                    key,
                    kind,
                    tenure: Tenure(tenure),
                    responder,
                    arrived: now.time,
                });
            }
            Err(failure) => respond(responder, Err(failure)),
        }
    }

    /// Answers a read that has been confirmed, unless it must wait.
    pub(super) fn serve(&mut self, now: Now<'_>, read: Read) {
        if read.responder.is_closed() {
            return;
        }
        if matches!(read.key, Key::Listing(_)) && self.parked.listed >= MAX_LISTED_PER_TICK {
            return respond(read.responder, Err(overloaded("listings")));
        }
        let (key, waited) = (&read.key, now.time - read.arrived);
        let unfinished = match key {
            Key::Node(path) => now.state.node(path).and_then(Node::intent).is_some(),
            Key::Listing(path) => {
                now.state.directory(path.as_str()).is_some_and(|body| body.intents > 0)
            }
        };
        if unfinished && waited < CALL_HOLD {
            return self.parked.park(Wait::Intent(key.clone()), read);
        } else if unfinished {
            let why = format!(
                "{} waits for a change to a directory, which needs another partition",
                key.path()
            );
            return respond(read.responder, Err(Failure::unavailable(why)));
        }
        if self.grantor.may_cache(now.time, read.tenure) {
            // A read never waits for a slow disk: until the roster has the directory, the reply is
            // uncacheable. A quick disk is worth the wait, which spares the carrier a second read.
            if let Some(carrier) = self.enrol_directory(now, read.tenure, key.directory())
                && waited.max(self.last_commit_took) < BRIEF
            {
                return self.parked.park(Wait::Roster(carrier), read);
            }
            if waited < BRIEF && self.grantor.is_marked(key) {
                let count = self.parked.floods.entry(key.clone()).or_default();
                *count = count.saturating_add(1);
                if *count > FLOOD {
                    return self.parked.park(Wait::Change(key.clone()), read);
                }
            }
        }
        let cache_from = self.allow_cache(now, read.tenure, key);
        let reply = self.look_up(now, key.path(), &read.kind, cache_from);
        if let Reply::ReadDir(page) = &reply {
            self.parked.listed += page.children.len();
        }
        respond(read.responder, Ok(reply));
    }

    /// Starts to log that the carrier may cache in `directory`, and returns it, if that is needed.
    fn enrol_directory(
        &mut self,
        now: Now<'_>,
        tenure: Tenure,
        directory: &str,
    ) -> Option<CarrierId> {
        let id = self.grantor.get(tenure)?.carrier;
        now.state
            .carrier(id)
            .filter(|entry| entry.check_in_by.is_none() && !entry.may_cache.covers(directory))?;
        if self.parked.enrolling.insert((id, directory.to_owned())) {
            self.propose(
                now,
                What::MayCache(MayCache {
                    carrier: id.session().to_bytes(),
                    directory: directory.to_owned(),
                }),
            );
        }
        Some(id)
    }

    /// No reply is cacheable until a successor would know to wait for its cacher.
    pub(super) fn allow_cache(&mut self, now: Now<'_>, tenure: Tenure, key: &Key) -> u64 {
        let entry = self.grantor.get(tenure).and_then(|lessee| now.state.carrier(lessee.carrier));
        match entry {
            Some(entry)
                if entry.check_in_by.is_none() && entry.may_cache.covers(key.directory()) =>
            {
                self.grantor.allow_cache(now.time, tenure, key)
            }
            _ => 0,
        }
    }

    fn look_up(&self, now: Now<'_>, path: &Path, kind: &Kind, cache_from: u64) -> Reply {
        let (partition, version) = (self.partition.0, now.state.version());
        let contents_of = |node: &Node, wanted: bool| {
            if wanted { node.contents.clone() } else { Default::default() }
        };
        match kind {
            Kind::Check(sequencer) => {
                let valid =
                    now.state.node(path).is_some_and(|node| node.stat().is_held_by(sequencer));
                Reply::Check(CheckSequencerReply { valid })
            }
            Kind::Node { contents } => {
                let node = now.state.node(path);
                let contents = node.map(|node| contents_of(node, *contents)).unwrap_or_default();
                Reply::Read(ReadReply {
                    stat: node.map(Node::stat),
                    contents,
                    partition,
                    version,
                    cache_from,
                })
            }
            Kind::Page { contents, after } => {
                let body = now.state.directory(path.as_str());
                let mut page = ReadDirReply {
                    found: body.is_some(),
                    read_acl: body
                        .and_then(|body| body.acl.as_ref())
                        .map(|acl| acl.read.clone())
                        .unwrap_or_default(),
                    partition,
                    version,
                    cache_from,
                    ..Default::default()
                };
                let range = (Bound::Excluded(after.as_str()), Bound::Unbounded);
                let mut bytes = 0;
                for (name, node) in
                    body.into_iter().flat_map(|body| body.children.range::<str, _>(range))
                {
                    page.more = bytes >= PAGE_BYTES || page.children.len() >= MAX_PAGE_CHILDREN;
                    if page.more {
                        break;
                    }
                    let child = Child {
                        name: name.to_string(),
                        stat: Some(node.stat()),
                        contents: contents_of(node, *contents),
                        denied: false,
                    };
                    bytes += child.encoded_len();
                    page.children.push(child);
                }
                Reply::ReadDir(page)
            }
        }
    }

    fn wake_reads(&mut self, now: Now<'_>, wait: &Wait) {
        self.parked.take(wait).into_iter().for_each(|read| self.serve(now, read));
    }

    pub(super) fn wake_reads_of_key(&mut self, now: Now<'_>, key: Key) {
        if self.parked.floods.remove(&key).is_some() {
            self.wake_reads(now, &Wait::Change(key));
        }
    }

    /// The intent on the directory at `path` is finished.
    pub(super) fn wake_reads_of_directory(&mut self, now: Now<'_>, path: &Path) {
        self.wake_reads(now, &Wait::Intent(Key::Node(path.clone())));
        self.wake_reads(now, &Wait::Intent(Key::Listing(path.parent().unwrap_or_else(Path::root))));
    }

    pub(super) fn wake_reads_of_carrier(
        &mut self,
        now: Now<'_>,
        carrier: CarrierId,
        directory: &str,
    ) {
        self.parked.enrolling.remove(&(carrier, directory.to_owned()));
        self.wake_reads(now, &Wait::Roster(carrier));
    }

    /// Looks again at the reads that have waited, some of which may now have waited long enough.
    pub(super) fn tick_reads(&mut self, now: Now<'_>) {
        (self.parked.count, self.parked.listed) = (0, 0);
        for read in std::mem::take(&mut self.parked.reads).into_values().flatten() {
            self.serve(now, read);
        }
        // Without a majority no round ends, and a caller deserves to hear why.
        let stuck = |read: &mut Read| now.time >= read.arrived + CALL_HOLD;
        let rounds = self.round.iter_mut().map(|(_, round)| round).chain([&mut self.next_round]);
        for read in rounds.flat_map(|round| round.reads.extract_if(.., stuck)) {
            let why = format!("the master of partition {} cannot reach a majority", self.partition);
            respond(read.responder, Err(Failure::unavailable(why)));
        }
        let grantor = &self.grantor;
        let is_held = |&(tenure, call): &(Tenure, u64)| {
            grantor.get(tenure).and_then(|l| l.held()).is_some_and(|held| held.call == call)
        };
        self.next_round.renewals.retain(is_held);
    }
}

fn parse(request: Request) -> Result<(Key, Kind, u64), Failure> {
    Ok(match request {
        Request::GetContentsAndStat(read) => {
            (Key::Node(Path::parse(&read.path)?), Kind::Node { contents: true }, read.tenure)
        }
        Request::GetStat(read) => {
            (Key::Node(Path::parse(&read.path)?), Kind::Node { contents: false }, read.tenure)
        }
        Request::ReadDir(read) => {
            let kind = Kind::Page { contents: read.with_contents, after: read.after };
            (Key::Listing(Path::parse(&read.path)?), kind, read.tenure)
        }
        Request::CheckSequencer(check) => {
            let sequencer = check
                .sequencer
                .parse::<Sequencer>()
                .map_err(|error| Failure::invalid(error.to_string()))?;
            (Key::Node(Path::parse(sequencer.path())?), Kind::Check(sequencer), 0)
        }
        _ => return Err(Failure::invalid("that call is not a read")),
    })
}

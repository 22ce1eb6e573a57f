//! Linearizable reads, and the right to cache their replies.
//!
//! A read first waits for a confirmation round that begins after it came, which proves that no
//! other master had taken over by then. It is then served from the state, unless it is parked for
//! one of the reasons in [`Wait`]. A parked read is served again when that reason ends, and at
//! every tick. It needs no second round.

mod query;

use std::{collections::BTreeMap, time::Duration};

use foldhash::{HashMap, HashSet};
use rimlock_grantor::{AckSubject, Responder, respond};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    CarrierId, Failure, PartitionId, Reply, Request, Tenure, limits::CALL_HOLD, time::Time,
};

use self::query::{MAX_PAGE_CHILDREN, Query};
use super::context::{Context, overloaded};
use crate::log::{MayCache, command::What};

const MAX_READS: usize = 256 * 1024;
/// A request of a few bytes makes a whole page, so without this bound a flood of listings would
/// take all memory and time.
const MAX_LISTED_PER_TICK: usize = 128 * MAX_PAGE_CHILDREN;
/// More cachers' reads than this, of one key during one change, are a flood.
const FLOOD_READS: u32 = 32;
/// How long a flood is held, how long a read waits for the right to cache, and how long a listing
/// keeps new intents out of its directory.
const BRIEF_WAIT: Duration = Duration::from_millis(100);

/// A read that has not been answered.
pub(super) struct Read {
    query: Query,
    responder: Responder,
    arrived: Time,
}

impl Read {
    /// Whether the caller has been held for as long as a call may be.
    pub fn is_overdue(&self, now: Time) -> bool {
        now >= self.arrived + CALL_HOLD
    }

    pub fn fail(self, failure: Failure) {
        respond(self.responder, Err(failure));
    }
}

/// What a parked read waits for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Wait {
    /// The end of an intent on this node, or on a child in this listing.
    Intent(Key),
    /// The `MayCache` command that lets this carrier cache the reply.
    Roster(CarrierId),
    /// The change that the key is marked for. Only a flood waits for it, since each of its callers
    /// would get an uncacheable reply and come straight back.
    Change(Key),
}

pub(super) struct Reads {
    partition: PartitionId,
    parked: BTreeMap<Wait, Vec<Read>>,
    /// How many reads `parked` has in all.
    parked_count: usize,
    /// How many children have been put in pages since the last tick.
    listed: usize,
    /// How many cachers have read each key since it was marked.
    marked_reads: HashMap<Key, u32>,
    /// The carriers and directories whose `MayCache` is on its way into the log.
    proposed_directories: HashSet<(CarrierId, String)>,
    /// How long the last entry took to commit, which tells whether the next is worth waiting for.
    last_commit_took: Duration,
}

impl Reads {
    pub fn new(partition: PartitionId) -> Self {
        Self {
            partition,
            parked: BTreeMap::new(),
            parked_count: 0,
            listed: 0,
            marked_reads: HashMap::default(),
            proposed_directories: HashSet::default(),
            last_commit_took: Duration::ZERO,
        }
    }

    /// Returns the read that must now wait for a round, or refuses the call. `unconfirmed` reads are
    /// waiting for that round already.
    pub fn admit(
        &self,
        now: Time,
        unconfirmed: usize,
        request: Request,
        responder: Responder,
    ) -> Option<Read> {
        let query = if unconfirmed + self.parked_count >= MAX_READS {
            Err(overloaded("reads"))
        } else {
            Query::parse(request)
        };
        match query {
            Ok(query) => Some(Read { query, responder, arrived: now }),
            Err(failure) => {
                respond(responder, Err(failure));
                None
            }
        }
    }

    /// Answers a read whose round has been confirmed, or parks it.
    pub fn serve(&mut self, cx: &mut Context<'_>, read: Read) {
        if read.responder.is_closed() {
            return;
        }
        let key = &read.query.key;
        if matches!(key, Key::Listing(_)) && self.listed >= MAX_LISTED_PER_TICK {
            return read.fail(overloaded("listings"));
        }
        if read.query.meets_intent(cx.state) {
            if !read.is_overdue(cx.time) {
                return self.park(Wait::Intent(key.clone()), read);
            }
            let path = key.path();
            let why =
                format!("{path} waits for a change to a directory, which needs another partition");
            return read.fail(Failure::unavailable(why));
        }
        let mut right = None;
        if let Some(tenure) = read.query.cacher {
            if let Some(wait) = self.wait_to_cache(cx, tenure, &read) {
                return self.park(wait, read);
            }
            right = cx.allow_cache(tenure, key);
        }
        let reply = read.query.reply(cx, self.partition, right);
        if let Reply::ReadDir(page) = &reply {
            self.listed += page.children.len();
        }
        respond(read.responder, Ok(reply));
    }

    /// What the read should wait for, if a brief wait may make its reply cacheable.
    fn wait_to_cache(&mut self, cx: &mut Context<'_>, tenure: Tenure, read: &Read) -> Option<Wait> {
        let key = &read.query.key;
        if !cx.grantor.may_cache(cx.time, tenure, cx.grantor.term_for(cx.time, key)) {
            return None;
        }
        let may_wait = cx.time - read.arrived < BRIEF_WAIT;
        // A read never waits for a slow disk: until the roster has the directory, the reply is
        // uncacheable. A quick disk is worth the wait, which spares the carrier a second read.
        let unlisted_carrier = self.propose_directory(cx, tenure, key.directory());
        if let Some(carrier) = unlisted_carrier
            && may_wait
            && self.last_commit_took < BRIEF_WAIT
        {
            return Some(Wait::Roster(carrier));
        }
        // A change that waits for a silent cacher is not worth waiting for.
        let awaits_cachers = || cx.grantor.awaits_ack(&AckSubject::Key(key.clone()));
        if may_wait && cx.grantor.is_marked(key) && !awaits_cachers() {
            let count = self.marked_reads.entry(key.clone()).or_default();
            *count = count.saturating_add(1);
            if *count > FLOOD_READS {
                return Some(Wait::Change(key.clone()));
            }
        }
        None
    }

    /// Has `directory` added to the carrier's roster entry. Returns the carrier if the entry lacks
    /// the directory, and `None` if there is nothing to wait for.
    fn propose_directory(
        &mut self,
        cx: &mut Context<'_>,
        tenure: Tenure,
        directory: &str,
    ) -> Option<CarrierId> {
        let id = cx.grantor.get(tenure)?.id;
        let entry = cx.state.carrier(id)?;
        if entry.check_in_by.is_some() || entry.may_cache.covers(directory) {
            return None;
        }
        if self.proposed_directories.insert((id, directory.to_owned())) {
            let carrier = id.session().to_bytes();
            cx.propose(What::MayCache(MayCache { carrier, directory: directory.to_owned() }));
        }
        Some(id)
    }

    /// Whether a listing of the parent of `path` has just begun to wait for intents. The gate then
    /// holds new intents back, because a stream of them would starve the listing.
    pub fn has_new_listing(&self, now: Time, path: &Path) -> bool {
        let Some(parent) = path.parent() else { return false };
        let listings = self.parked.get(&Wait::Intent(Key::Listing(parent)));
        listings.and_then(|reads| reads.first()).is_some_and(|it| now < it.arrived + BRIEF_WAIT)
    }

    pub fn entry_committed(&mut self, took: Duration) {
        self.last_commit_took = took;
    }

    /// Serves the reads that waited for a change to `key`, which has applied.
    pub fn key_unmarked(&mut self, cx: &mut Context<'_>, key: Key) {
        if self.marked_reads.remove(&key).is_some() {
            self.wake(cx, &Wait::Change(key));
        }
    }

    /// Serves the reads that waited for the intent on the directory at `path`.
    pub fn intent_finished(&mut self, cx: &mut Context<'_>, path: &Path) {
        self.wake(cx, &Wait::Intent(Key::Node(path.clone())));
        self.wake(cx, &Wait::Intent(Key::Listing(path.parent().unwrap_or_else(Path::root))));
    }

    /// Serves the reads that waited for the carrier's `MayCache`, which has applied.
    pub fn directory_logged(&mut self, cx: &mut Context<'_>, carrier: CarrierId, directory: &str) {
        self.proposed_directories.remove(&(carrier, directory.to_owned()));
        self.wake(cx, &Wait::Roster(carrier));
    }

    /// Looks again at every parked read, since some may have waited long enough.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        debug_assert_eq!(self.parked_count, self.parked.values().map(Vec::len).sum::<usize>());
        self.listed = 0;
        self.parked_count = 0;
        for read in std::mem::take(&mut self.parked).into_values().flatten() {
            self.serve(cx, read);
        }
    }

    fn park(&mut self, wait: Wait, read: Read) {
        self.parked_count += 1;
        self.parked.entry(wait).or_default().push(read);
    }

    fn wake(&mut self, cx: &mut Context<'_>, wait: &Wait) {
        let reads = self.parked.remove(wait).unwrap_or_default();
        self.parked_count -= reads.len();
        for read in reads {
            self.serve(cx, read);
        }
    }
}

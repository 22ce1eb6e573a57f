//! What is true of the whole state between any two entries, and the check that it is.
//!
//! - **Locks.** A lock has one exclusive holder or only shared ones. Its holders and waiters are
//!   exactly the handles that claim it. Its first waiter waits for a reason. While a deleted
//!   node's hold stays on a path, no later node there is locked.
//! - **Nodes.** An ephemeral node counts its handles, and an ephemeral file exists only while a
//!   handle or its lock keeps it alive. Only a directory has an intent.
//! - **Generations.** A node's generations lie between its instance and the partition's highest
//!   generation, which is below 2^53. Only a directory's ACL generation can be ahead of that.
//! - **Sessions.** A bound session's carrier is in the roster. An unbound session still has time
//!   left. An ended session has handles left to close, and no stored answers.
//! - **Numbers.** Join numbers, places, and the numbers of intents and roster entries are versions
//!   that have been reached, so that none is given out again.
//! - **Derived data.** Every total, count and index equals what the stored data gives.
//!
//! A debug build checks all of this after each entry while the state is small, which covers the
//! simulation and nearly every test. It reports a breach as damage and does not panic, because a
//! damaged checkpoint can be the cause as well as a bug.

use std::collections::BTreeMap;

use rimlock_partition_map::Path;
use rimlock_proto::{JoinNumber, Mode, limits::MAX_HANDLES};

use super::{
    data::{State, Totals},
    handle::{Claim, DeletedHold, Handle, HandleRef},
    lock::Lock,
    node::{Directory, Node},
    roster::{CacheScope, MAX_DIRECTORIES},
    session_table::{Session, Status},
};

/// Generations stay below this, so that JSON tools keep them exact.
pub(crate) const GENERATION_LIMIT: u64 = 1 << 53;
/// A state with more nodes, bodies, carriers, sessions and handles than this is not checked after
/// each entry. The check visits all of them, so building a large state would take quadratic time.
const MAX_CHECKED_ITEMS: usize = 200;

/// Returns the formatted description of a broken invariant, unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($description:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($description)+));
        }
    };
}

/// What the check has counted so far, to compare with what the state keeps.
#[derive(Default)]
struct Tally<'a> {
    totals: Totals,
    lock_delays: usize,
    /// The number of handles on each ephemeral node, by the node's directory and name.
    open_handles: BTreeMap<(&'a str, &'a str), usize>,
}

impl State {
    /// Whether the state is small enough to be checked after each entry.
    pub(super) fn is_small(&self) -> bool {
        let items = self.totals.nodes
            + self.directories.len()
            + self.roster.iter().len()
            + self.sessions.iter().len();
        let handles = self.sessions.iter().map(|(_, session)| session.handles.len());
        items <= MAX_CHECKED_ITEMS && items + handles.sum::<usize>() <= MAX_CHECKED_ITEMS
    }

    /// Checks every invariant. The error describes one that is broken.
    pub fn check_invariants(&self) -> Result<(), String> {
        ensure!(self.meta.generation < GENERATION_LIMIT, "the generations have reached 2^53");
        self.check_roster()?;
        self.check_intent_outcomes()?;
        let mut tally = Tally::default();
        for (join, session) in self.sessions.iter() {
            self.check_session(join, session).map_err(|why| format!("join {join} {why}"))?;
            for (&id, handle) in &session.handles {
                self.check_handle(HandleRef { join, id }, handle, &mut tally)
                    .map_err(|why| format!("a handle of join {join} on {} {why}", handle.path))?;
            }
        }
        ensure!(self.sessions.indexes_agree(), "the indexes of the sessions are wrong");
        for (path, body) in &self.directories {
            self.check_body(path, body, &mut tally)?;
        }
        self.check_deleted_holds(&mut tally)?;
        self.check_lock_delays(tally.lock_delays)?;
        let sums = tally.totals;
        ensure!(self.totals == sums, "the totals are {:?}, and the sums {sums:?}", self.totals);
        Ok(())
    }

    fn check_deleted_holds(&self, tally: &mut Tally) -> Result<(), String> {
        for (path, hold) in self.deleted_holds() {
            let node = self.node(path);
            // A directory keeps its lock until the intent that deletes it is finished.
            let is_free = node.and_then(Node::lock).is_none_or(|lock| lock.holders.is_empty());
            let is_going = node.and_then(Node::intent).is_some();
            ensure!(is_free || is_going, "{path} is locked, while a deleted node's hold stays");
            match hold {
                DeletedHold::Held(holder) => {
                    ensure!(self.handle(holder).is_some(), "the hold on {path} has no handle");
                }
                DeletedHold::Delayed(_) => tally.lock_delays += 1,
            }
        }
        Ok(())
    }

    /// Whether `number` can have been taken from the version.
    fn is_past_version(&self, number: u64) -> bool {
        (1..=self.meta.version).contains(&number)
    }

    fn check_roster(&self) -> Result<(), String> {
        let mut awaited = 0;
        for (id, entry) in self.carriers() {
            ensure!(self.is_past_version(entry.number), "carrier {id} has a future number");
            if let CacheScope::Directories(directories) = &entry.may_cache {
                ensure!(
                    directories.len() <= MAX_DIRECTORIES && directories.is_sorted_by(|a, b| a < b),
                    "the directories of carrier {id} are too many, or out of order"
                );
            }
            awaited += usize::from(entry.check_in_by.is_some());
        }
        ensure!(awaited == self.roster.awaited_check_ins(), "the awaited check-ins are miscounted");
        Ok(())
    }

    fn check_intent_outcomes(&self) -> Result<(), String> {
        for (source, outcomes) in &self.intent_outcomes {
            ensure!(
                !outcomes.refused.iter().any(|intent| outcomes.done.contains(intent)),
                "an intent of partition {source} is both done and refused"
            );
            let mut kept = outcomes.done.iter().chain(&outcomes.refused);
            ensure!(
                kept.all(|&intent| intent >= outcomes.finished_below),
                "the outcome of a finished intent of partition {source} is still kept"
            );
        }
        Ok(())
    }

    fn check_session(&self, join: JoinNumber, session: &Session) -> Result<(), String> {
        ensure!(self.is_past_version(join.0), "has a future number");
        ensure!(session.handles.len() <= MAX_HANDLES, "has too many handles");
        match session.status() {
            Status::Bound(carrier) => {
                ensure!(self.carrier(carrier).is_some(), "has a carrier that is not in the roster");
            }
            Status::Unbound => {
                ensure!(session.alive_until() > self.time(), "should have expired");
            }
            Status::Ended { at, .. } => {
                ensure!(at <= self.time(), "ended in the future");
                ensure!(session.answers.is_empty(), "has ended, and still has stored answers");
                ensure!(!session.handles.is_empty(), "has ended, and should have been removed");
            }
        }
        Ok(())
    }

    fn check_handle<'a>(
        &self,
        name: HandleRef,
        handle: &'a Handle,
        tally: &mut Tally<'a>,
    ) -> Result<(), String> {
        ensure!(handle.instance <= self.meta.generation, "is for a future instance");
        let node = self.node(&handle.path).filter(|node| node.instance == handle.instance);
        if node.is_some_and(|node| node.ephemeral) {
            *tally.open_handles.entry(handle.path.split()).or_default() += 1;
        }
        let Some(claim) = handle.claim else { return Ok(()) };
        *tally.totals.of_claim(claim) += 1;
        ensure!(!handle.read_only, "is read-only, and claims the lock");
        let is_in_lock = node.and_then(Node::lock).is_some_and(|lock| match claim {
            Claim::Holding(_) => lock.holders.contains(&name),
            Claim::Waiting { place, .. } => {
                lock.waiters.get(&place).is_some_and(|waiter| waiter.handle == name)
            }
        });
        ensure!(is_in_lock, "has a claim that its node's lock does not know of");
        Ok(())
    }

    fn check_body(&self, path: &Path, body: &Directory, tally: &mut Tally) -> Result<(), String> {
        let mut intents = 0;
        let mut ephemeral_directories = 0;
        for (name, node) in &body.children {
            let location = (path.as_str(), &**name);
            let handles = tally.open_handles.get(&location).copied().unwrap_or(0);
            self.check_node(location, node, handles)
                .map_err(|why| format!("the node {name:?} in {path} {why}"))?;
            intents += usize::from(node.intent().is_some());
            ephemeral_directories += usize::from(node.directory && node.ephemeral);
            tally.totals.nodes += 1;
            tally.totals.bytes += name.len() + node.contents.len();
            let is_delayed = node.lock().is_some_and(|lock| lock.delayed_until.is_some());
            tally.lock_delays += usize::from(is_delayed);
        }
        ensure!(
            body.intents == intents && body.ephemeral_directories == ephemeral_directories,
            "the intents or the ephemeral directories in {path} are miscounted"
        );
        Ok(())
    }

    /// Checks the node at `location`, a directory and a name, on which so many `handles` count.
    fn check_node(
        &self,
        location: (&str, &str),
        node: &Node,
        handles: usize,
    ) -> Result<(), String> {
        let given = node.instance..=self.meta.generation;
        // A directory's ACL generation raises the partition's highest only once its intent has been
        // carried out. Until then, or if the body refuses the intent, it stays ahead.
        let is_acl_ahead = node.directory && node.acl_generation > self.meta.generation;
        ensure!(
            given.contains(&node.content_generation)
                && given.contains(&node.lock_generation)
                && (given.contains(&node.acl_generation) || is_acl_ahead),
            "has a generation below its instance, or above the partition's highest"
        );
        let counted = node.activity.as_ref().map_or(0, |activity| activity.open_handles);
        ensure!(counted == handles, "counts {counted} handles, and has {handles}");
        ensure!(node.directory || !node.is_abandoned(), "is ephemeral, and nothing keeps it alive");
        if let Some(intent) = node.intent() {
            ensure!(node.directory, "is a file with an intent");
            ensure!(self.is_past_version(intent.number), "has an intent with a future number");
        }
        if node.written_by_holder {
            let mode = node.lock().and_then(|lock| lock.mode);
            ensure!(mode == Some(Mode::Exclusive), "was written by a holder that it does not have");
            ensure!(node.elected, "was written by its holder, and is not a leader's value");
        }
        match node.lock() {
            Some(lock) => self.check_lock(location, lock),
            None => Ok(()),
        }
    }

    fn check_lock(&self, location: (&str, &str), lock: &Lock) -> Result<(), String> {
        let claim_of = |name| {
            let handle = self.handle(name).filter(|handle| handle.path.split() == location);
            handle.and_then(|handle| handle.claim)
        };
        ensure!(lock.mode.is_none() == lock.holders.is_empty(), "has a mode or holders, not both");
        if lock.mode == Some(Mode::Exclusive) {
            ensure!(lock.holders.len() == 1, "has several holders of its exclusive lock");
            ensure!(lock.delayed_until.is_none(), "is held exclusively during its lock-delay");
        }
        for &holder in &lock.holders {
            let claim = lock.mode.map(Claim::Holding);
            ensure!(claim_of(holder) == claim, "has a holder whose handle disagrees");
        }
        for (&place, waiter) in &lock.waiters {
            let claim = Some(Claim::Waiting { mode: waiter.mode, place });
            ensure!(claim_of(waiter.handle) == claim, "has a waiter whose handle disagrees");
            ensure!(self.is_past_version(place), "has a waiter with a future place");
        }
        if let Some((_, first)) = lock.first_waiter()
            && lock.admits(first.mode)
            && self.is_live(first.handle.join)
            && !self.deleted_holds().any(|(path, _)| path.split() == location)
        {
            let may_await_acl_check = self.handle(first.handle).and_then(Handle::principal);
            ensure!(may_await_acl_check.is_some(), "has a waiter that should have got the lock");
        }
        Ok(())
    }

    /// Checks the index of lock-delays against the nodes, of which so many are `delayed`.
    fn check_lock_delays(&self, delayed: usize) -> Result<(), String> {
        let is_on_node = |(until, path): &(_, Path)| {
            let lock = self.node(path).and_then(Node::lock);
            lock.is_some_and(|lock| lock.delayed_until == Some(*until))
                || self.deleted_hold(path) == Some(DeletedHold::Delayed(*until))
        };
        ensure!(
            self.lock_delays.len() == delayed && self.lock_delays.iter().all(is_on_node),
            "the index of the lock-delays is wrong"
        );
        Ok(())
    }
}

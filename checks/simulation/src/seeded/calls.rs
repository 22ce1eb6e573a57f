//! Checks of reads and writes against the history.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use rimlock_client::{Entry, Error, Sequencer, Stat};
use rimlock_proto::{Code, Level, Outcome, Reply, Request, v1};

use super::{Promise, Run, Verdict, ensure};
use crate::{
    History, Node,
    history::{at, changes},
};

/// Every write so far. Its contents are its place in the list.
#[derive(Default)]
pub(super) struct Calls(Vec<Write>);

struct Write {
    path: String,
    fence: Option<Sequencer>,
    began: Duration,
    /// None if the caller never heard.
    ended: Option<(Duration, Result<Stat, Error>)>,
}

fn numbers(stat: &v1::Stat) -> [u64; 4] {
    [stat.instance, stat.content_generation, stat.lock_generation, stat.acl_generation]
}

pub(super) fn upholds(node: Option<&Node>, sequencer: &Sequencer) -> bool {
    node.is_some_and(|node| node.stat.is_held_by(sequencer))
}

fn shows(node: &Node, stat: &Stat, contents: Option<&Bytes>) -> bool {
    let (truth, lock) = (&node.stat, node.stat.lock().mode());
    let seen = [stat.instance, stat.content_generation, stat.lock_generation, stat.acl_generation];
    node.intent.is_none()
        && (numbers(truth), lock, truth.conflicts) == (seen, stat.lock, stat.conflicts)
        && (truth.checksum, truth.written_by_holder) == (stat.checksum, stat.written_by_holder)
        && contents.is_none_or(|contents| *contents == node.contents)
}

impl Run {
    fn count_read(&self, began: Duration) {
        let mut tally = self.tally.lock();
        tally.reads += 1;
        tally.hits += u64::from(began == self.cell.now());
    }

    /// A read that `began` then has just given this node, or its absence.
    pub(super) fn check_read(
        &self,
        began: Duration,
        path: &str,
        seen: Option<(&Stat, Option<&Bytes>)>,
    ) -> Verdict {
        self.count_read(began);
        let history = self.cell.history();
        let versions = history.versions(path);
        let stood =
            changes(versions, began).chain([began]).any(|time| match (at(versions, time), seen) {
                (Some(node), Some((stat, contents))) => shows(node, stat, contents),
                (node, seen) => node.is_none() && seen.is_none(),
            });
        ensure(stood, Promise::NeverStale, || {
            format!("a read of {path} from {began:.6?} gave {seen:?}, not {:?}", versions.last())
        })
    }

    /// The same for a listing.
    pub(super) fn check_listing(
        &self,
        began: Duration,
        path: &str,
        seen: Option<&[Entry]>,
    ) -> Verdict {
        self.count_read(began);
        let history = self.cell.history();
        let stood_at = |time| {
            let Some(seen) = seen else { return !history.has_body_at(path, time) };
            let children = history.children(path);
            let children: Vec<_> =
                children.filter_map(|(name, v)| Some((name, at(v, time)?))).collect();
            let same = |((name, node), entry): (&(&str, &Node), &Entry)| {
                *name == entry.name && shows(node, &entry.stat, entry.contents.as_ref())
            };
            history.has_body_at(path, time)
                && children.len() == seen.len()
                && children.iter().zip(seen).all(same)
        };
        let body = history.bodies.get(path).into_iter().flat_map(|body| changes(body, began));
        let children = history.children(path).flat_map(|(_, versions)| changes(versions, began));
        ensure(
            [began].into_iter().chain(body).chain(children).any(stood_at),
            Promise::NeverStale,
            || format!("a listing of {path} from {began:.6?} gave {seen:?}"),
        )
    }

    /// A call that `began` then has just said that it made the node at `path`, or deleted it.
    pub(super) fn check_made(&self, began: Duration, path: &str) -> Verdict {
        let changed = changes(self.cell.history().versions(path), began).next().is_some();
        ensure(changed, Promise::Once, || format!("{path} was not changed since {began:.6?}"))
    }

    /// Records a write that `call` makes of the contents that it is given.
    pub(super) async fn write<F: Future<Output = Result<Stat, Error>>>(
        &self,
        path: &str,
        fence: Option<&Sequencer>,
        call: impl FnOnce(String) -> F,
    ) -> Result<(), Error> {
        let number = {
            let (writes, began) = (&mut self.calls.lock().0, self.cell.now());
            writes.push(Write { path: path.to_owned(), fence: fence.cloned(), began, ended: None });
            writes.len() - 1
        };
        let result = call(number.to_string()).await;
        self.tally.lock().writes += u64::from(result.is_ok());
        self.calls.lock().0[number].ended = Some((self.cell.now(), result.clone()));
        result.map(drop)
    }

    /// Every final answer to one change must be the same, whether or not it reaches the caller.
    pub(super) fn compare_answers(self: &Arc<Self>) {
        let (run, mut answers) = (Arc::downgrade(self), BTreeMap::<_, Outcome>::new());
        let mut newest_asks = BTreeMap::new();
        // At the first level, an `Acquire` that had to wait has no stored answer.
        let stores_waits = self.cell.plan().level > Level::FIRST;
        self.cell.tap(move |message| {
            if let Request::Acquire(ask) | Request::TryAcquire(ask) = message.request
                && let Some(v1::Context { id: Some(id), handle, .. }) = &ask.context
                && !stores_waits
            {
                let newest = newest_asks.entry((id.secret.clone(), *handle)).or_insert(0);
                *newest = id.serial.max(*newest);
                // A stray copy of a wait is told of its handle's later hold, and nobody listens.
                if id.serial < *newest && matches!(message.request, Request::Acquire(_)) {
                    return;
                }
            }
            let mut answer = match message.answer {
                Some(Ok(Reply::Change(reply))) => {
                    Ok(Reply::Change(v1::ChangeReply { cache_from: 0, ..reply.clone() }))
                }
                Some(Err(no)) if no.code < Code::Unavailable.into() => Err(no.clone()),
                _ => return,
            };
            let mut request = message.request.clone();
            // Without one, it is answered from how the lock stands by then.
            let waits = !stores_waits && matches!(request, Request::Acquire(_));
            let Some(id) = request.as_change().and_then(|(_, context)| context.id.take()) else {
                return;
            };
            match &mut answer {
                Ok(Reply::Change(reply)) if waits => (reply.stat, reply.version) = (None, 0),
                Err(released) if waits && released.code() == Code::InvalidHandle => return,
                _ => {}
            }
            let first = answers.entry((id.secret, id.serial)).or_insert_with(|| answer.clone());
            if *first != answer
                && let Some(run) = run.upgrade()
            {
                run.judge(Err((Promise::Once, format!("{message}, but at first {first:?}"))));
            }
        });
    }

    /// Goes over the whole history once it is complete.
    pub(super) fn check_calls(&self) -> Verdict {
        let (history, writes) = (self.cell.history(), &self.calls.lock().0);
        let mut landed = BTreeMap::new();
        for (path, versions) in &history.nodes {
            check_numbers(path, versions)?;
            let mut newest_fences = BTreeMap::new();
            for (time, node) in versions.iter().filter_map(|(time, n)| Some((*time, n.as_ref()?))) {
                let Ok(number) = String::from_utf8_lossy(&node.contents).parse::<usize>() else {
                    continue;
                };
                let generation = node.stat.content_generation;
                let first = *landed.entry(number).or_insert((time, generation));
                ensure(first.1 == generation, Promise::Once, || {
                    format!("write {number} to {path} landed at {:.6?} and {time:.6?}", first.0)
                })?;
                if let Some(fence) = writes[number].fence.as_ref().filter(|_| first.0 == time) {
                    let newest = newest_fences.entry(fence.path()).or_insert(0);
                    *newest = fence.generation().max(*newest);
                    ensure(
                        self.may_land(&history, &writes[number], time, *newest),
                        Promise::OneHolder,
                        || format!("write {number} to {path} landed at {time:.6?} under {fence}"),
                    )?;
                }
            }
        }
        let mut acknowledged = BTreeSet::new();
        for (number, write) in writes.iter().enumerate() {
            let Some((ended, result)) = &write.ended else { continue };
            let (path, landed) = (&write.path, landed.get(&number));
            let what =
                || format!("write {number} to {path} gave {result:?}, and landed: {landed:?}");
            match result {
                Ok(stat) => {
                    let new = acknowledged.insert((path, stat.content_generation));
                    ensure(new, Promise::NumbersOnlyRise, what)?;
                    // A later command of the same entry may have hidden it.
                    let seen =
                        |time| history.node_at(path, time).map(|n| n.stat.content_generation);
                    let during = |time: Duration| (write.began..=*ended).contains(&time);
                    let hidden = |time| {
                        during(time) && seen(time).is_none_or(|g| g > stat.content_generation)
                    };
                    let took_effect = match landed {
                        Some(&(time, generation)) => {
                            during(time) && generation == stat.content_generation
                        }
                        None => changes(history.versions(path), write.began).any(hidden),
                    };
                    ensure(took_effect, Promise::Once, what)?;
                }
                Err(Error::OutcomeUnknown(_)) => {}
                Err(_) => ensure(landed.is_none(), Promise::Once, what)?,
            }
        }
        Ok(())
    }

    /// In the lock's own partition the hold must stand. Elsewhere no later holder may have written.
    fn may_land(&self, history: &History, write: &Write, time: Duration, newest: u64) -> bool {
        let Some(fence) = &write.fence else { return true };
        let local = self.cell.partition_of(fence.path()) == self.cell.partition_of(&write.path);
        let checked = if local { time - Duration::from_nanos(1) } else { write.began };
        fence.generation() == newest && upholds(history.node_at(fence.path(), checked), fence)
    }
}

fn check_numbers(path: &str, versions: &[(Duration, Option<Node>)]) -> Verdict {
    let (mut last, mut deleted) = (None::<&Node>, false);
    for (time, node) in versions {
        if let (Some(old), Some(new)) = (last, node) {
            let (before, after) = (numbers(&old.stat), numbers(&new.stat));
            let reborn = deleted || before[0] != after[0];
            let written = old.contents != new.contents;
            let locked = new.stat.lock != 0 && new.stat.lock != old.stat.lock;
            let must_rise = [reborn, reborn || written, reborn || locked, reborn];
            let fine =
                |n: usize| (before[n] + u64::from(must_rise[n])..1 << 53).contains(&after[n]);
            ensure((0..4).all(fine), Promise::NumbersOnlyRise, || {
                format!("{path} went from {before:?} to {after:?} at {time:.6?}")
            })?;
        }
        (last, deleted) = (node.as_ref().or(last), node.is_none());
    }
    Ok(())
}

//! Checks that each change takes effect once, that fences hold, and that generations only rise.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rimlock_client::Error;
use rimlock_proto::{Code, Level, Outcome, Reply, Request, v1};

use super::run::{Run, Write, Written};
use crate::{
    history::{History, Node, changes},
    report::{Finding, Promise, Verdict, ensure},
};

/// Generations stay below this, so that JSON tools keep them exact.
const GENERATION_LIMIT: u64 = 1 << 53;

/// The commit in which a write's contents first appeared.
#[derive(Clone, Copy, Debug)]
struct Landing {
    time: Duration,
    generation: u64,
}

/// The landings, by the number of the write.
type Landings = BTreeMap<usize, Landing>;

impl Run {
    /// Checks that a call which has just made or deleted `path` did change the path since the call
    /// `began`.
    pub(super) fn check_changed(&self, began: Duration, path: &str) -> Verdict {
        let changed = changes(self.cell.history().versions(path), began).next().is_some();
        ensure(changed, Promise::Once, || format!("{path} was not changed since {began:.6?}"))
    }

    /// From here on, checks that every final answer to one change is the same, whether or not the
    /// answer reaches the caller.
    pub(super) fn compare_answers(self: &Arc<Self>) {
        let run = Arc::downgrade(self);
        let mut answers = BTreeMap::<_, Outcome>::new();
        let mut newest_asks = BTreeMap::new();
        // At the first level, an `Acquire` that had to wait has no stored answer.
        let stores_waits = self.cell.plan().level > Level::FIRST;
        self.cell.network().observe(move |message| {
            if let Request::Acquire(ask) | Request::TryAcquire(ask) = message.request
                && let Some(v1::Context { id: Some(id), handle, .. }) = &ask.context
                && !stores_waits
            {
                let newest = newest_asks.entry((id.secret.clone(), *handle)).or_insert(0);
                *newest = id.serial.max(*newest);
                // A late copy of an `Acquire` is told of its handle's later hold, but no caller
                // waits for that answer.
                if id.serial < *newest && matches!(message.request, Request::Acquire(_)) {
                    return;
                }
            }
            let mut answer = match message.answer {
                Some(Ok(Reply::Change(reply))) => Ok(Reply::Change(v1::ChangeReply {
                    cache_from: 0,
                    term_ms: None,
                    ..reply.clone()
                })),
                Some(Err(no)) if no.code < Code::Unavailable.into() => Err(no.clone()),
                _ => return,
            };
            let mut request = message.request.clone();
            // Without a stored answer, a retry is answered from the lock's state at the time.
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
                run.judge(Err(Finding {
                    promise: Promise::Once,
                    what: format!("{message}, but at first {first:?}"),
                }));
            }
        });
    }

    /// Checks every write against the complete history.
    pub(super) fn check_writes(&self) -> Verdict {
        let history = self.cell.history();
        let writes = self.writes.lock();
        let landings = self.check_landings(&history, &writes)?;
        Self::check_outcomes(&history, &writes, &landings)
    }

    /// Finds where each write landed, and checks that none landed twice or past its fence.
    fn check_landings(&self, history: &History, writes: &[Write]) -> Result<Landings, Finding> {
        let mut landed = BTreeMap::new();
        for (path, versions) in &history.nodes {
            check_numbers(path, versions)?;
            let mut newest_fences = BTreeMap::new();
            for (time, node) in versions.iter().filter_map(|(time, n)| Some((*time, n.as_ref()?))) {
                let Ok(number) = String::from_utf8_lossy(&node.contents).parse::<usize>() else {
                    continue;
                };
                let generation = node.stat.content_generation;
                let first = *landed.entry(number).or_insert(Landing { time, generation });
                ensure(first.generation == generation, Promise::Once, || {
                    format!("write {number} to {path} landed at {:.6?} and {time:.6?}", first.time)
                })?;
                if first.time == time
                    && let Some(fence) = &writes[number].fence
                {
                    let newest = newest_fences.entry(fence.path()).or_insert(0);
                    *newest = fence.generation().max(*newest);
                    ensure(
                        self.may_land(history, &writes[number], time, *newest),
                        Promise::OneHolder,
                        || format!("write {number} to {path} landed at {time:.6?} under {fence}"),
                    )?;
                }
            }
        }
        Ok(landed)
    }

    /// Checks that each write's result agrees with whether and when the write landed.
    fn check_outcomes(history: &History, writes: &[Write], landings: &Landings) -> Verdict {
        let mut acknowledged = BTreeSet::new();
        for (number, write) in writes.iter().enumerate() {
            let Some((ended, result)) = &write.ended else { continue };
            let path = &write.path;
            let landed = landings.get(&number);
            let what =
                || format!("write {number} to {path} gave {result:?}, and landed: {landed:?}");
            match result {
                Ok(Written { path, generation: written }) => {
                    let new = acknowledged.insert((path, written));
                    ensure(new, Promise::NumbersOnlyRise, what)?;
                    // A later command of the same entry may have overwritten or deleted the file.
                    let seen =
                        |time| history.node_at(path, time).map(|n| n.stat.content_generation);
                    let during = |time: Duration| (write.began..=*ended).contains(&time);
                    let hidden = |time| during(time) && seen(time).is_none_or(|g| g > *written);
                    let took_effect = match landed {
                        Some(&Landing { time, generation }) => {
                            during(time) && generation == *written && seen(time) == Some(generation)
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

    /// Whether a fenced write may land at `time`. No later holder may have written. The lock must
    /// be held at the commit if it is in the write's partition, and otherwise when the write began.
    fn may_land(&self, history: &History, write: &Write, time: Duration, newest: u64) -> bool {
        let Some(fence) = &write.fence else { return true };
        let local = self.cell.partition_of(fence.path()) == self.cell.partition_of(&write.path);
        let checked = if local { time - Duration::from_nanos(1) } else { write.began };
        fence.generation() == newest
            && history
                .node_at(fence.path(), checked)
                .is_some_and(|node| node.stat.is_held_by(fence))
    }
}

/// Checks that a path's instance and generations never fall, and rise whenever they must.
fn check_numbers(path: &str, versions: &[(Duration, Option<Node>)]) -> Verdict {
    let mut last = None::<&Node>;
    let mut deleted = false;
    for (time, node) in versions {
        if let (Some(old), Some(new)) = (last, node) {
            let before = numbers(&old.stat);
            let after = numbers(&new.stat);
            let recreated = deleted || before[0] != after[0];
            let written = old.contents != new.contents;
            let locked = new.stat.lock != 0 && new.stat.lock != old.stat.lock;
            let must_rise = [recreated, recreated || written, recreated || locked, recreated];
            let fine = |n: usize| {
                (before[n] + u64::from(must_rise[n])..GENERATION_LIMIT).contains(&after[n])
            };
            ensure((0..4).all(fine), Promise::NumbersOnlyRise, || {
                format!("{path} went from {before:?} to {after:?} at {time:.6?}")
            })?;
        }
        last = node.as_ref().or(last);
        deleted = node.is_none();
    }
    Ok(())
}

fn numbers(stat: &v1::Stat) -> [u64; 4] {
    [stat.instance, stat.content_generation, stat.lock_generation, stat.acl_generation]
}

//! Checks of what users believe: that they hold a lock, keep a node alive, or know its last state.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_client::{Client, Event, EventKind, Handle, Lock, Mode, Status, Watch};
use rimlock_proto::Level;

use super::{Climate, Promise, Run, Verdict, calls::upholds, ensure, user::User};
use crate::{Death, History, history::at};

/// Timers tick, and ending a session takes a few messages and an entry.
const PROMPTLY: Duration = Duration::from_millis(300);

/// A user's belief lasts until it drops the other reference.
type Held<T> = Vec<(Arc<User>, Weak<T>)>;

#[derive(Default)]
pub(super) struct Beliefs {
    pub locks: Held<Lock>,
    pub ephemerals: Held<(Client, Handle)>,
    pub mirrors: Held<Mutex<Mirror>>,
}

fn living<T>(held: &mut Held<T>) -> Vec<(Arc<User>, Arc<T>)> {
    held.retain(|(user, thing)| user.process.death().is_none() && thing.strong_count() > 0);
    held.iter().filter_map(|(user, thing)| Some((user.clone(), thing.upgrade()?))).collect()
}

/// A watched node, rebuilt from nothing but the events.
#[derive(Debug)]
pub(super) struct Mirror {
    path: String,
    began: Duration,
    /// The content generation, which tells instances apart too.
    node: Option<u64>,
    locked: bool,
    /// The generation is unknown until there has been an event.
    children: BTreeMap<String, Option<u64>>,
}

impl Mirror {
    pub fn new(path: &str, watch: &Watch, began: Duration) -> Self {
        Self {
            path: path.to_owned(),
            began,
            node: watch.stat().map(|stat| stat.content_generation),
            locked: watch.stat().is_some_and(|stat| stat.lock.is_some()),
            children: watch.children().map(|name| (name.to_owned(), None)).collect(),
        }
    }

    pub fn take(&mut self, event: &Event, history: &History) -> Verdict {
        let generation = event.stat.as_ref().map(|stat| stat.content_generation);
        let name = event.path.rsplit('/').next().unwrap_or_default();
        match event.kind {
            EventKind::Created | EventKind::Deleted => {
                (self.node, self.locked) = (generation, false)
            }
            EventKind::ContentsChanged => self.node = generation,
            EventKind::LockAcquired => self.locked = true,
            EventKind::LockReleased => self.locked = false,
            EventKind::ChildAdded | EventKind::ChildChanged => {
                self.children.insert(name.to_owned(), generation);
            }
            EventKind::ChildRemoved => drop(self.children.remove(name)),
            _ => {}
        }
        // A state that was replaced within its own entry shows only as a later one, or as none.
        let last = history.versions(&event.path).last().map(|(_, node)| node.as_ref());
        let reached = |generation| {
            last.is_some_and(|node| node.is_none_or(|n| n.stat.content_generation >= generation))
        };
        ensure(generation.is_none_or(reached), Promise::NoSilentLoss, || {
            format!("{event:?} came before its change")
        })
    }

    fn is_true(&self, history: &History) -> bool {
        let stat = history.node(&self.path).map(|node| &node.stat);
        let children = history.children(&self.path).filter_map(|(name, versions)| {
            let generation = |time| at(versions, time).map(|node| node.stat.content_generation);
            let known = self.children.get(name).map(|known| known.or(generation(self.began)));
            (known != generation(Duration::MAX).map(Some)).then_some(name)
        });
        self.node == stat.map(|stat| stat.content_generation)
            && self.locked == stat.is_some_and(|stat| stat.lock != 0)
            && children.count() == 0
    }
}

impl Run {
    /// Holds at every moment, even of a user that is paused.
    pub(super) fn check_beliefs(&self, history: &History) -> Verdict {
        let mut locks = living(&mut self.beliefs.lock().locks);
        // The old cell's holders may go on for as long as one of this cell's could.
        let plan = self.cell.plan();
        let too_soon =
            plan.restored && self.cell.now() < plan.master.leases.max + Duration::from_secs(1);
        ensure(!too_soon || locks.is_empty(), Promise::OneHolder, || {
            format!("{} has a lock just after the restore", locks[0].0)
        })?;
        locks.retain(|(_, lock)| lock.status() == Status::Safe);
        for (place, (user, lock)) in locks.iter().enumerate() {
            let held = lock.sequencer();
            let rival = |(_, other): &(_, Arc<Lock>)| {
                other.sequencer().path() == held.path() && held.mode() == Mode::Exclusive
            };
            let stands =
                upholds(history.node(held.path()), held) && !locks[..place].iter().any(rival);
            ensure(stands, Promise::OneHolder, || format!("{user} takes {held} for safe"))?;
        }
        for (user, open) in living(&mut self.beliefs.lock().ephemerals) {
            let (client, path) = (&open.0, open.1.path());
            ensure(
                history.node(path).is_some() || client.status() != Status::Safe,
                Promise::NoSilentLoss,
                || format!("{user} is safe, but its ephemeral {path} is gone"),
            )?;
        }
        Ok(())
    }

    /// Holds once everything has come right.
    pub(super) fn check_settled(&self) -> Verdict {
        let history = self.cell.history();
        self.check_beliefs(&history)?;
        let users = self.users.lock().clone();
        for user in users.iter().filter(|user| user.process.death().is_none()) {
            let doing = user.state.lock().doing;
            ensure(doing.is_empty(), Promise::Recovery, || format!("{user} is still {doing}"))?;
        }
        let levels = &history.levels;
        ensure(levels.values().all(|&level| level == Level::CURRENT), Promise::Recovery, || {
            format!("the partitions are at the levels {levels:?}")
        })?;
        let torn = history.torn_directory();
        ensure(torn.is_none(), Promise::Recovery, || format!("the directory {torn:?} is torn"))?;
        for stay in history.stays().filter(|stay| stay.ended.is_none()) {
            let owns = |user: &Arc<User>| {
                user.process.death().is_none() && user.state.lock().session == stay.session
            };
            ensure(users.iter().any(owns), Promise::TheDeadLetGo, || format!("{stay:?} lives on"))?;
        }
        let beliefs = &mut *self.beliefs.lock();
        let (locks, ephemerals) = (living(&mut beliefs.locks), living(&mut beliefs.ephemerals));
        for (user, lock) in &locks {
            ensure(lock.status() == Status::Safe, Promise::NoSilentLoss, || {
                format!("{user} has heard neither safe nor expired of {}", lock.sequencer())
            })?;
        }
        for (path, node) in
            history.nodes.keys().filter_map(|path| Some((path, history.node(path)?)))
        {
            let locked = locks.iter().any(|(_, lock)| lock.sequencer().path() == path);
            // A holder has the node open too.
            let kept = locked || ephemerals.iter().any(|(_, open)| open.1.path() == path);
            ensure(
                (locked || node.stat.lock == 0) && (kept || !node.stat.ephemeral),
                Promise::TheDeadLetGo,
                || format!("nobody holds {path}, which is still {:?}", node.stat),
            )?;
        }
        for (user, mirror) in living(&mut beliefs.mirrors) {
            let mirror = mirror.lock();
            ensure(mirror.is_true(&history), Promise::NoSilentLoss, || {
                format!("the watch of {user} has stopped at {mirror:?}")
            })?;
        }
        Ok(())
    }

    /// Sessions ended no sooner and no later than they should have.
    pub(super) fn check_ends(&self) -> Verdict {
        let (history, plan) = (self.cell.history(), self.cell.plan());
        let proxy_lease = plan.proxy.leases.max + Duration::from_secs(2);
        for user in self.users.lock().iter() {
            let state = user.state.lock();
            for stay in history.stays().filter(|stay| stay.session == state.session) {
                let Some(ended) = stay.ended else { continue };
                let Some(died) = state.died.filter(|&died| died < ended) else {
                    // A master may log a join and die before its answer. The client then has no
                    // lease to hurry for, and joins again.
                    let may_end = self.climate == Climate::Storm || !stay.used;
                    ensure(may_end, Promise::LocksOutliveOutages, || {
                        format!("{user} lost {stay:?}")
                    })?;
                    continue;
                };
                let leases = if user.process.death() == Some(Death::Closed) { 1 } else { 2 };
                let limit = match self.climate {
                    Climate::Deaths => died + leases * user.longest_lease,
                    // A late KeepAlive, two leases, a dead proxy's lease, and one for fail-overs.
                    _ => self.calm_at + 2 * self.lease + 3 * user.longest_lease + proxy_lease,
                };
                ensure(ended <= limit + PROMPTLY, Promise::TheDeadLetGo, || {
                    format!("{user} died at {died:.3?}, and had {stay:?}")
                })?;
            }
        }
        Ok(())
    }
}

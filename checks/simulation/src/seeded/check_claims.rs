//! Checks the users' claims against the history, and that everything recovers after the faults.

use std::{sync::Arc, time::Duration};

use rimlock_client::{Lock, Mode, Status};
use rimlock_proto::{
    Level,
    lease::{LONGEST_PROBE_GAP, as_counted_by_carrier, proxy_lease},
};

use super::{
    run::{FaultProfile, Run, longest_default_at_proxy},
    user::User,
};
use crate::{
    history::History,
    process::Crash,
    report::{Finding, Promise, Verdict, ensure},
};

/// How late a session may end, since timers tick and the end takes a few messages and an entry.
const SESSION_END_SLACK: Duration = Duration::from_millis(300);

impl Run {
    /// Checks the claims that must be true at every moment, even those of a paused user.
    pub(super) fn check_claims(&self, history: &History) -> Verdict {
        let mut locks = self.claims.lock().locks.current();
        // The old cell's holders may go on for as long as one of this cell's could.
        let plan = self.cell.plan();
        let longest_hold = as_counted_by_carrier(proxy_lease(plan.master.leases.max));
        let too_soon = plan.restored && self.cell.now() < longest_hold;
        ensure(!too_soon || locks.is_empty(), Promise::OneHolder, || {
            format!("{} has a lock just after the restore", locks[0].0)
        })?;
        locks.retain(|(_, lock)| lock.status() == Status::Safe);
        for (place, (user, lock)) in locks.iter().enumerate() {
            let held = lock.sequencer();
            let rival = |(_, other): &(_, Arc<Lock>)| {
                other.sequencer().path() == held.path() && held.mode() == Mode::Exclusive
            };
            // A holder that has deleted its node keeps everybody else from locking the path.
            let stands = match history.node(held.path()).filter(|node| node.stat.lock != 0) {
                Some(node) => node.stat.is_held_by(held),
                None => self.claims.lock().deleted_with.contains(held),
            };
            let stands = stands && !locks[..place].iter().any(rival);
            ensure(stands, Promise::OneHolder, || format!("{user} takes {held} for safe"))?;
        }
        for (user, open) in self.claims.lock().ephemerals.current() {
            let client = &open.client;
            let path = open.handle.path();
            ensure(
                history.node(path).is_some() || client.status() != Status::Safe,
                Promise::NoSilentLoss,
                || format!("{user} is safe, but its ephemeral {path} is gone"),
            )?;
        }
        Ok(())
    }

    /// Checks all that must be true once the cell and the users have recovered.
    pub(super) fn check_recovered(&self) -> Verdict {
        let history = self.cell.history();
        self.check_claims(&history)?;
        let users = self.users.lock().clone();
        for user in users.iter().filter(|user| user.process.is_alive()) {
            if let Some(doing) = user.state.lock().doing {
                return Err(Finding {
                    promise: Promise::Recovery,
                    what: format!("{user} is still {doing}"),
                });
            }
        }
        let levels = &history.levels;
        ensure(levels.values().all(|&level| level == Level::CURRENT), Promise::Recovery, || {
            format!("the partitions are at the levels {levels:?}")
        })?;
        let torn = history.torn_directory();
        ensure(torn.is_none(), Promise::Recovery, || format!("the directory {torn:?} is torn"))?;
        for join in history.joins().filter(|join| join.ended.is_none()) {
            let owns = |user: &Arc<User>| {
                user.process.is_alive() && user.state.lock().session.as_ref() == Some(&join.session)
            };
            ensure(users.iter().any(owns), Promise::TheDeadLetGo, || format!("{join:?} lives on"))?;
        }
        let claims = &mut *self.claims.lock();
        let locks = claims.locks.current();
        let ephemerals = claims.ephemerals.current();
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
            let kept = locked || ephemerals.iter().any(|(_, open)| open.handle.path() == path);
            ensure(
                (locked || node.stat.lock == 0) && (kept || !node.stat.ephemeral),
                Promise::TheDeadLetGo,
                || format!("nobody holds {path}, which is still {:?}", node.stat),
            )?;
        }
        for (user, model) in claims.watches.current() {
            let model = model.lock();
            ensure(model.matches(&history), Promise::NoSilentLoss, || {
                format!("the watch of {user} has stopped at {model:?}")
            })?;
        }
        for (user, model) in claims.trees.current() {
            let model = model.lock();
            ensure(model.matches(&history), Promise::NoSilentLoss, || {
                format!("the tree watch of {user} has stopped at {model:?}")
            })?;
        }
        Ok(())
    }

    /// When a session that `user` has left behind must have ended, whatever the faults. This allows
    /// for a late KeepAlive, two leases, a dead proxy's lease, and one more lease for fail-overs.
    pub(super) fn latest_session_end(&self, user: &User) -> Duration {
        let plan = self.cell.plan();
        let proxy_lease = proxy_lease(plan.proxy.leases.max.max(longest_default_at_proxy(plan)));
        self.faults_end_at + 2 * self.lease + 3 * user.longest_lease + proxy_lease
    }

    /// Checks that each session ended no sooner and no later than it should have.
    pub(super) fn check_session_ends(&self) -> Verdict {
        let history = self.cell.history();
        for user in self.users.lock().iter() {
            let state = user.state.lock();
            for join in history.joins().filter(|join| state.session.as_ref() == Some(&join.session))
            {
                let Some(ended) = join.ended else { continue };
                let Some(died) = state.died.filter(|&died| died < ended) else {
                    // A master may log a join and die before its answer. The client then has no
                    // lease to hurry for, and joins again.
                    let may_end = self.profile == FaultProfile::Storm || !join.used;
                    ensure(may_end, Promise::LocksOutliveOutages, || {
                        format!("{user} lost {join:?}")
                    })?;
                    continue;
                };
                let leases = if user.process.crash() == Some(Crash::Closed) { 1 } else { 2 };
                let limit = match self.profile {
                    FaultProfile::Deaths => died + leases * user.longest_lease,
                    FaultProfile::Outages => self.latest_session_end(user),
                    // A proxy may have been behind when it died.
                    FaultProfile::Storm => self.latest_session_end(user) + LONGEST_PROBE_GAP,
                };
                ensure(ended <= limit + SESSION_END_SLACK, Promise::TheDeadLetGo, || {
                    format!("{user} died at {died:.3?}, and had {join:?}")
                })?;
            }
        }
        Ok(())
    }
}

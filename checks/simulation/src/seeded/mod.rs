//! Random work under random faults, with the promises checked.
//!
//! A seed picks a cell, some users and a fault profile. The users work while the faults last. Then
//! the faults stop, and the cell must recover. Reads are checked as they return, the users' claims
//! after every commit, and writes at the end.

mod accounts;
mod check_children;
mod check_claims;
mod check_reads;
mod check_writes;
mod child_work;
mod claims;
mod faults;
mod new_users;
mod paths;
mod run;
mod tree_model;
mod user;
mod watch_model;
mod workload;

use std::{sync::Arc, time::Duration};

use rimlock_grantor::LeasePolicy;
use rimlock_proto::{Level, lease::proxy_lease};
use run::{LONG_LEASE, Run, has_long_leases};

pub use crate::report::{Counts, Promise, Report, Violation};
use crate::{
    cell::{Cell, Plan},
    history::History,
    report::{Finding, Verdict, ensure},
    rng::SeededRng,
};

/// How long the cell and the users have to recover once the faults have stopped.
const RECOVERY_LIMIT: Duration = Duration::from_secs(40);
/// In a cell with long leases, how long they have once every dead user's session must have ended.
const RECOVERY_AFTER_LEASES: Duration = Duration::from_secs(10);
/// One seed in so many has long leases.
const LONG_LEASES_EVERY: u64 = 16;
/// How often a run looks whether all have recovered.
const RECOVERY_POLL: Duration = Duration::from_millis(250);

/// The cell that `seed` stands for.
pub fn plan(seed: u64) -> Plan {
    let rng = SeededRng::new(!seed);
    let mut plan = Plan::new(seed);
    let lease = Duration::from_secs(*rng.pick(&[2, 2, 3]));
    plan.partitions = *rng.pick(&[1, 2, 2, 3]);
    plan.master.leases = LeasePolicy { default: lease, max: 2 * lease };
    plan.master.max_renewals = *rng.pick(&[2, 5000, 5000]);
    plan.proxy.leases = LeasePolicy { default: lease, max: lease };
    plan.level = if rng.chance(0.25) { Level::FIRST } else { Level::CURRENT };
    plan.restored = rng.chance(0.15);
    plan.master.short_cache_terms = rng.chance(0.1);
    plan.proxy.shards = *rng.pick(&[1, 2, 2, 3]);
    if rng.chance(0.25) {
        plan.proxy.max_renewals = 1;
        plan.proxy.longest_stretched = 2 * lease;
    }
    // These seeds are few, since they last several times as long as the others.
    if seed.is_multiple_of(LONG_LEASES_EVERY) {
        plan.master.leases.max = LONG_LEASE;
        plan.master.max_renewals = 5000;
        plan.proxy.leases.max = *rng.pick(&[lease, LONG_LEASE, LONG_LEASE]);
    }
    plan
}

/// Runs one seed.
pub fn run(plan: Plan) -> Result<Report, Violation> {
    let panicked = |what| Err(Violation { seed: plan.seed, promise: Promise::NoPanic, what });
    let script = |cell: Arc<Cell>| async move {
        let run = Run::new(cell);
        let check_commit =
            |history: &History| run.check_bank(history).and(run.check_claims(history)).err();
        tokio::select! {
            biased;
            () = run.violated.wait_for(|| run.violation.get().map(drop)) => {}
            verdict = run.cell.committed(check_commit) => {
                run.judge(Err(verdict));
            }
            verdict = run.execute() => run.judge(verdict),
        }
        let report = Report { counts: *run.counts.lock(), fingerprint: run.cell.fingerprint() };
        run.violation.get().cloned().map_or(Ok(report), Err)
    };
    Cell::run(plan, script).unwrap_or_else(panicked)
}

impl Run {
    /// Starts the users, injects the faults, waits for recovery, and makes the final checks.
    async fn execute(self: &Arc<Self>) -> Verdict {
        self.cell.trace(format_args!("{:?} until {:.3?}", self.profile, self.faults_end_at));
        self.compare_answers();
        for _ in 0..3 + self.rng.below(3) {
            self.add_user();
        }
        self.inject_faults().await;
        // A dead user's long lease may keep a lock for longer, but it must not hold up a write.
        // At the first level the roster records no cache terms, so a new master waits for leases.
        let is_long = has_long_leases(self.cell.plan());
        let writer = (is_long && self.cell.plan().level > Level::FIRST).then(|| self.add_user());
        let writes_by = self.faults_end_at + RECOVERY_LIMIT;
        let ends = self.users.lock().iter().map(|user| self.latest_session_end(user)).max();
        // A restored cell grants no lock for its longest lease, and that time stops in an outage.
        let locks_from = self.faults_end_at + proxy_lease(LONG_LEASE);
        let ends = ends.max(self.cell.plan().restored.then_some(locks_from));
        let all_by =
            ends.filter(|_| is_long).map_or(writes_by, |ends| ends + RECOVERY_AFTER_LEASES);
        let all_by = all_by.max(writes_by);
        while let Err(finding) = self.check_recovered() {
            if let Some(writer) = writer.as_ref().filter(|_| self.cell.now() > writes_by) {
                ensure(writer.state.lock().has_written_again, Promise::Recovery, || {
                    format!("{writer} came when the faults ended, and has yet to write")
                })?;
            }
            if self.cell.now() > all_by {
                return Err(finding);
            }
            self.cell.sleep(RECOVERY_POLL).await;
        }
        self.check_writes()?;
        self.check_sequential_names()?;
        self.check_session_ends()?;
        for (partition, log) in self.cell.logs().iter().enumerate() {
            if let Some(server) = log.divergent_replica() {
                let what = format!("s{server} has another state of partition {partition}");
                return Err(Finding { promise: Promise::Recovery, what });
            }
        }
        Ok(())
    }
}

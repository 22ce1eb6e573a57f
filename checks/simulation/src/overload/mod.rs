//! A crowd of sessions against a CPU that has enough time for their renewals, and for only a
//! fraction of what else they offer.
//!
//! A seed picks a [`Scenario`]. The sessions start in a healthy cell. Then the load and the shortage
//! begin together, and one holder dies. Two leases after both have ended, the checks are made.

mod checks;
mod load;
mod member;
mod scenario;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use checks::{check_back_to_normal, check_nothing_lost, release_deadline};
use futures_util::future::join_all;
use load::Load;
use member::{DIRECTORY, HEALTHY, Holds, Member, POPULAR};
use rimlock_proto::{lease::LONGEST_BACKOFF, limits::LONGEST_RETRY_AFTER};
pub use scenario::{Crowd, Scenario};

use crate::{
    cell::{Cell, Plan},
    network::NetworkConditions,
    process::{Crash, Process},
    report::{Finding, Promise, Violation, ensure},
    rng::SeededRng,
};

/// How many sessions hold a lock, and make no call.
const QUIET_HOLDERS: usize = 3;
/// Service must be back to normal this many leases after the end of the overload.
const RECOVERY_LEASES: u32 = 2;
/// Under short leases that takes longer, since a refused caller may stay away for this long. It may
/// then have to check in, and make its call.
const LONGEST_STAY_AWAY: Duration =
    LONGEST_RETRY_AFTER.saturating_add(LONGEST_BACKOFF.saturating_mul(2));

/// An overload run that kept every promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// How many of the crowd's reads, writes and new sessions succeeded during the overload.
    pub done: u64,
    /// The longest that a message waited for a slow CPU.
    pub longest_wait: Duration,
    /// How long the holder that died kept its lock.
    pub dead_held_for: Duration,
    /// Whether that lock was freed before the overload ended.
    pub freed_under_load: bool,
    /// A hash of the run's timing, which is the same each time for the same seed.
    pub fingerprint: u64,
}

/// The cell that `seed` stands for.
pub fn plan(seed: u64) -> Plan {
    let Scenario { lease, calls_per_sweep, .. } = Scenario::of(seed);
    let mut plan = Plan { calls_per_sweep, ..Plan::new(seed) };
    plan.master.leases.default = lease;
    plan.proxy.leases.default = lease;
    plan.proxy.leases.max = lease;
    plan
}

/// Runs one seed.
pub fn run(plan: Plan) -> Result<Report, Violation> {
    let seed = plan.seed;
    let scenario = Scenario::of(seed);
    let script = move |cell: Arc<Cell>| async move {
        execute(&cell, scenario).await.map_err(|Finding { promise, what }| {
            let what = format!("at {:.3?}, {what}, in {scenario:?}", cell.now());
            Violation { seed, promise, what }
        })
    };
    Cell::run(plan, script)
        .unwrap_or_else(|what| Err(Violation { seed, promise: Promise::NoPanic, what }))
}

async fn execute(cell: &Arc<Cell>, scenario: Scenario) -> Result<Report, Finding> {
    cell.trace(format_args!("{scenario:?}"));
    let rng = cell.rng.fork();
    let network = cell.network();
    network.set_conditions(NetworkConditions { udp: scenario.udp, ..network.conditions() });
    let writer = cell.client(&cell.start_process("writer"), "s0,s1,s2").connect().await;
    let writer = writer.expect(HEALTHY);
    writer.mkdir(DIRECTORY).await.expect(HEALTHY);
    writer.put(POPULAR, "old").await.expect(HEALTHY);
    let mut members = gather(cell, scenario, &rng).await;
    let mortal = members.pop().expect("there are holders");

    // The lease before the load gives the watches time to start.
    let begins = cell.now() + scenario.lease;
    let load = Arc::new(Load {
        cell: cell.clone(),
        scenario,
        span: begins..begins + scenario.shortage,
        under_way: 0.into(),
        done: 0.into(),
    });
    load.start(&members[..scenario.sessions], &writer, &rng).await;
    let died = begins + rng.duration(Duration::ZERO..scenario.lease);
    let crash = *rng.pick(&[Crash::Closed, Crash::Silent]);
    let freed = tokio::spawn(kill_holder(cell.clone(), mortal, died, crash));
    let longest_wait = slow_down(&load).await;

    cell.sleep((RECOVERY_LEASES * scenario.lease).max(LONGEST_STAY_AWAY)).await;
    check_nothing_lost(&members, &cell.history())?;
    check_back_to_normal(&load, &members, &writer).await?;
    let deadline = release_deadline(&load, died, crash, longest_wait);
    let freed = cell.within(deadline.saturating_sub(cell.now()), freed).await.and_then(Result::ok);
    ensure(freed.is_some_and(|freed| freed <= deadline), Promise::TheDeadLetGo, || {
        format!("a holder died at {died:.3?}, and had its lock past {deadline:.3?}")
    })?;
    // A grantor whose clock has waited would end a session only now.
    cell.sleep(scenario.lease).await;
    check_nothing_lost(&members, &cell.history())?;
    let freed = freed.unwrap_or(deadline);
    Ok(Report {
        done: load.done.load(Relaxed),
        longest_wait,
        dead_held_for: freed - died,
        freed_under_load: freed < load.span.end,
        fingerprint: cell.fingerprint(),
    })
}

/// Starts the crowd's sessions, then the quiet holders, and last the holder that is to die. They
/// start at random times within a lease, so that their renewals are spread out.
async fn gather(cell: &Cell, scenario: Scenario, rng: &SeededRng) -> Vec<Arc<Member>> {
    let hosts = Vec::from_iter((0..scenario.hosts).map(|n| cell.start_process(&format!("c{n}"))));
    let crowd = (0..scenario.sessions).map(|n| {
        let has_file = matches!(scenario.crowd, Crowd::Movers(_)) || n % 3 == 0;
        let holds = if has_file { Holds::Ephemeral } else { Holds::Nothing };
        (hosts[n % hosts.len()].clone(), format!("member{n}"), holds)
    });
    // The first holder shares its connections with the crowd, and the others have their own.
    let holders = (0..=QUIET_HOLDERS).map(|n| {
        let name = format!("holder{n}");
        (if n == 0 { hosts[0].clone() } else { cell.start_process(&name) }, name, Holds::Lock)
    });
    let join = |(process, name, holds)| {
        let delay = rng.duration(Duration::ZERO..scenario.lease);
        async move {
            cell.sleep(delay).await;
            Member::join(cell, process, scenario.endpoints, name, holds).await
        }
    };
    let joins = Vec::from_iter(crowd.chain(holders).map(join));
    join_all(joins).await
}

/// Kills `holder` at `time`, and returns when its lock was freed.
async fn kill_holder(
    cell: Arc<Cell>,
    holder: Arc<Member>,
    time: Duration,
    crash: Crash,
) -> Duration {
    cell.sleep_until(time).await;
    holder.process.kill(crash);
    cell.committed(|history| holder.has_lost_lock(history).then(|| cell.now())).await
}

/// Keeps the crowd's grantors short of CPU for as long as the load lasts. Returns the longest that
/// a message waited.
async fn slow_down(load: &Load) -> Duration {
    let Load { cell, scenario, span, .. } = load;
    let slow: Vec<Arc<Process>> = match scenario.crowd {
        Crowd::Direct => vec![cell.server(cell.log_of(POPULAR).master())],
        _ => vec![cell.proxy(0), cell.proxy(1)],
    };
    cell.sleep_until(span.start).await;
    for process in &slow {
        process.slow_down(scenario.step());
    }
    if let Crowd::Movers(crash) = scenario.crowd {
        cell.kill_proxy(1, crash);
    }
    cell.sleep_until(span.end).await;
    for process in &slow {
        process.slow_down(Duration::ZERO);
    }
    slow.iter().map(|process| process.cpu.longest_wait()).max().unwrap_or_default()
}

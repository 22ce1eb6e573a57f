//! When operations start: on a schedule of their own, or each after the last.

use std::{sync::Arc, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::sync::Semaphore;

use super::{Generator, Member, RETRY_PAUSE, ops::Choice};
use crate::{
    clock::{SECOND, nanos},
    history::Outcome,
    measure::Count,
};

/// Past it the schedule waits, and the wait counts towards latency.
const MAX_UNDER_WAY: usize = 20_000;
const LONGEST_NAP: Duration = Duration::from_millis(50);

/// Starts the open loop, if the workload has one.
pub fn start(generator: &Arc<Generator>) {
    let plan = &generator.plan;
    let Some(rate) = plan.load.rate.filter(|_| !plan.load.mix.is_empty()) else { return };
    let rate = rate * plan.clients.len() as f64 / plan.settings.clients.count as f64;
    let (schedule, runtime) = (generator.clone(), tokio::runtime::Handle::current());
    // Tokio's timers are a millisecond late, and that would be counted against the cell.
    generator.load.spawn_blocking(move || open_loop(&schedule, rate, &runtime));
}

fn open_loop(generator: &Generator, rate: f64, runtime: &tokio::runtime::Handle) {
    let (plan, clock) = (&generator.plan, generator.plan.clock);
    let mut rng = StdRng::seed_from_u64(generator.seed(plan.clients.start));
    let room = Arc::new(Semaphore::new(MAX_UNDER_WAY));
    let end_ns = generator.zero_ns.get().unwrap_or(&0) + nanos(plan.settings.duration.0);
    let mut due_ns = clock.now();
    loop {
        // Poisson arrivals, as from many clients that know nothing of each other.
        due_ns += (-(1.0 - rng.random::<f64>()).ln() / rate * 1e9) as u64;
        if due_ns >= end_ns {
            return;
        }
        let choice = Choice::draw(&plan.load, &mut rng);
        let member = &generator.members[rng.random_range(0..generator.members.len())];
        let permit = loop {
            let early = clock.until(due_ns);
            let stopped = generator.stop.is_cancelled();
            if stopped && !early.is_zero() {
                return;
            } else if stopped && clock.now() > end_ns + SECOND {
                // A schedule that is only a moment behind at the end may finish.
                break None;
            } else if !early.is_zero() {
                std::thread::sleep(early.min(LONGEST_NAP));
            } else if let Ok(permit) = room.clone().try_acquire_owned() {
                break Some(permit);
            } else {
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        let Some(permit) = permit else {
            generator.record(|tick| {
                tick.count(Count::NeverSent);
                tick.call(choice.op.name(), Outcome::Refused, clock.now().saturating_sub(due_ns));
            });
            continue;
        };
        // A client that is still starting has no calls to make.
        let Some(member) = member.get().cloned() else { continue };
        let call = async move {
            member.generator.record(|tick| tick.lag(clock.now() - due_ns));
            choice.perform(&member, due_ns).await;
            drop(permit);
        };
        generator.load.spawn_on(call, runtime);
    }
}

/// Starts one client's closed loop, and the first client's probes.
pub fn start_member(member: &Arc<Member>) {
    let generator = &member.generator;
    let plan = &generator.plan;
    // These begin only at `go`, and must not hold up the wait for the clients to start.
    let at_go = |task: std::pin::Pin<Box<dyn Future<Output = ()> + Send>>| {
        let generator = generator.clone();
        tokio::spawn(async move {
            generator.go.cancelled().await;
            generator.load.spawn(task);
        });
    };
    if plan.load.rate.is_none() && !plan.load.mix.is_empty() {
        at_go(Box::pin(closed_loop(member.clone())));
    }
    if let Some(every) = plan.settings.workload.probe.filter(|_| member.number == 0) {
        plan.layout.probes().for_each(|path| at_go(Box::pin(probe(member.clone(), path, every.0))));
    }
}

async fn closed_loop(member: Arc<Member>) {
    let generator = &member.generator;
    let load = &generator.plan.load;
    let mut rng = StdRng::seed_from_u64(generator.seed(member.number));
    // The clients must not march in step.
    let mut think = load.think.mul_f64(rng.random());
    while generator.rest(think).await {
        let worked = Choice::draw(load, &mut rng).perform(&member, member.caller.clock.now()).await;
        think = if worked { load.think } else { load.think.max(RETRY_PAUSE) };
    }
}

/// Writes to one partition without cease, so that the history shows how long it was down.
async fn probe(member: Arc<Member>, path: String, every: Duration) {
    while member.generator.rest(every).await {
        let started = member.caller.clock.now();
        member.measure("probe", started, &member.caller.put(&member.client(), &path, 0).await);
    }
}

impl Generator {
    /// Returns whether the load goes on.
    pub async fn rest(&self, span: Duration) -> bool {
        if span.is_zero() {
            // A cache hit never waits, and KeepAlives need their turn.
            tokio::task::yield_now().await;
        } else {
            self.stop.run_until_cancelled(tokio::time::sleep(span)).await;
        }
        !self.stop.is_cancelled()
    }
}

//! Takes a run through the phases of its `[overload]`, by ordering the rate of the main clients.
//!
//! The proxies are throttled throughout. The workload's own rate gives the baseline, a ramp finds
//! the capacity, the overload follows, and the workload's own rate then returns until latency is
//! back to normal.

use anyhow::Result;

use crate::{
    campaign::{EVENT, Load, Overload, Settings},
    cell::Cell,
    check::{Promise, Violation},
    clock::{Clock, Window},
    measure::Role,
    protocol::Order,
    results::{Phases, Ramp, RampStep, recovery, useful_rate},
};

/// The generators have this long to report a second, before anything is decided from it.
const REPORT_SECONDS: u64 = 1;

struct Driver<'a> {
    cell: &'a mut Cell,
    clock: Clock,
    window: Window,
    /// How many generators the main clients have.
    generators: usize,
    /// How many of the followed calls one operation causes, if none merge.
    calls_per_operation: f64,
}

/// Returns once latency is back to normal, and shortens `window` to end there. Returns a violation
/// if no capacity was found in time for the overload to fit in the window.
pub async fn perform(
    overload: &Overload,
    settings: &Settings,
    load: &Load,
    cell: &mut Cell,
    clock: Clock,
    window: &mut Window,
) -> Result<Result<Phases, Violation>> {
    let watchers_per_file = (settings.clients.count * load.watches) as f64 / load.files as f64;
    let calls_per_operation = if overload.call == EVENT { watchers_per_file } else { 1.0 };
    let normal_rate = load.rate().expect("an overload has an open loop") * calls_per_operation;
    cell.tally.lock().followed = Some(overload.call.clone());
    cell.with_role(Role::Proxy).try_for_each(|proxy| proxy.throttle(Some(overload.share)))?;
    let generators = settings.clients.processes;
    let mut driver = Driver { cell, clock, window: *window, generators, calls_per_operation };
    let phases = driver.go_through_phases(overload, normal_rate).await;
    window.seconds = driver.window.seconds;
    cell.with_role(Role::Proxy).try_for_each(|proxy| proxy.throttle(None))?;
    Ok(phases)
}

impl Driver<'_> {
    async fn go_through_phases(
        &mut self,
        given: &Overload,
        normal_rate: f64,
    ) -> Result<Phases, Violation> {
        let lasting = given.lasting.0.as_secs();
        let baseline = 0..given.baseline.0.as_secs();
        let mut ramp = Ramp::default();
        let mut rate = normal_rate;
        let mut measured = baseline.clone();
        let start = loop {
            let now = measured.end + REPORT_SECONDS;
            self.sleep_until(now).await;
            let useful_per_second = useful_rate(&self.cell.tally.lock(), measured);
            let next = ramp.after(RampStep { offered_per_second: rate, useful_per_second });
            if now + lasting > self.window.seconds || (next.is_none() && ramp.capacity() == 0.0) {
                self.window.seconds = now;
                return Err(no_capacity(&ramp, now));
            }
            let Some(next) = next else { break now };
            rate = next;
            self.offer(rate).await;
            // The capacity is the best of the steps, so steps that were short would overstate it.
            measured = now..now + baseline.end;
        };

        let overload = start..start + lasting;
        self.offer(ramp.capacity() * given.factor).await;
        self.sleep_until(overload.end).await;
        self.offer(normal_rate).await;
        for now in overload.end + 1..=self.window.seconds {
            self.sleep_until(now).await;
            let reported = overload.end..now - REPORT_SECONDS;
            if recovery(&self.cell.tally.lock(), baseline.clone(), reported).is_some() {
                self.window.seconds = now;
                break;
            }
        }
        Ok(Phases { baseline, ramp, overload, calls_per_operation: self.calls_per_operation })
    }

    async fn sleep_until(&self, second: u64) {
        self.clock.sleep_until(self.window.time_after(second)).await;
    }

    /// Has the main clients offer this many of the followed calls a second.
    async fn offer(&mut self, rate: f64) {
        let order = Order::Rate(rate / self.calls_per_operation);
        for generator in self.cell.with_role(Role::Generator).take(self.generators) {
            generator.order(order).await;
        }
    }
}

fn no_capacity(ramp: &Ramp, seconds: u64) -> Violation {
    Violation {
        promise: Promise::Completes,
        subject: "the search for the capacity".to_owned(),
        evidence: vec![format!(
            "the best rate in {seconds} s was {:.0} a second: raise the duration or the rate",
            ramp.capacity()
        )],
    }
}

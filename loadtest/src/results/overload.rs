//! The decisions and the figures of an overload: what the capacity is, how much useful work was
//! done beyond it, and when latency was back to normal.
//!
//! Times are whole seconds of the window. A **rate** is in calls of the followed name, of which one
//! operation can cause several, as a write causes an event for each watcher.

use std::ops::Range;

use serde::Serialize;

use crate::measure::{CallCounts, Tally};

/// Each step of the ramp offers this many times as much as the step before.
const RAMP_FACTOR: f64 = 1.5;
/// A step has found room only if it does this many times the useful work of the best step so far.
const LEAST_GAIN: f64 = 1.1;
/// The ramp ends after this many steps in a row that found no room. One could be mere noise.
const FLAT_STEPS: usize = 2;
/// A second is normal if its 99th percentile is at most this many times that of the baseline.
const NORMAL_FACTOR: f64 = 2.0;
/// Latency is back to normal at the first of this many normal seconds in a row.
const NORMAL_SECONDS: u64 = 5;

/// The search for the capacity, which raises the offered rate until useful work stops rising.
#[derive(Clone, Default)]
pub struct Ramp {
    steps: Vec<RampStep>,
    flat_steps: usize,
}

#[derive(Clone, Copy, Serialize)]
pub struct RampStep {
    pub offered_per_second: f64,
    pub useful_per_second: f64,
}

impl Ramp {
    /// Records a step, and returns the rate to offer next, or `None` once the capacity is known.
    pub fn after(&mut self, step: RampStep) -> Option<f64> {
        let found_room = step.useful_per_second > self.capacity() * LEAST_GAIN;
        self.flat_steps = if found_room { 0 } else { self.flat_steps + 1 };
        self.steps.push(step);
        (self.flat_steps < FLAT_STEPS).then_some(step.offered_per_second * RAMP_FACTOR)
    }

    /// The best useful rate of any step.
    pub fn capacity(&self) -> f64 {
        self.steps.iter().map(|step| step.useful_per_second).fold(0.0, f64::max)
    }
}

/// When each part of an overload took place.
pub struct Phases {
    pub baseline: Range<u64>,
    pub ramp: Ramp,
    pub overload: Range<u64>,
    /// How many of the followed calls one operation causes, if none merge.
    pub calls_per_operation: f64,
}

#[derive(Clone, Serialize)]
pub struct OverloadResult {
    pub ramp: Vec<RampStep>,
    pub capacity_per_second: f64,
    pub from: u64,
    pub until: u64,
    /// The rate that the generators really offered during the overload.
    pub offered_per_second: f64,
    pub useful_per_second: f64,
    pub baseline_p99_ms: Option<f64>,
    pub overload_p99_ms: Option<f64>,
    /// This is `None` if latency was not back to normal by the end of the run.
    pub recovery_seconds: Option<u64>,
}

impl OverloadResult {
    /// `end` is the length of the window.
    pub fn of(phases: &Phases, tally: &Tally, end: u64) -> Self {
        let Phases { baseline, ramp, overload, calls_per_operation } = phases;
        let sent: u64 = tally.by_second.range(overload.clone()).map(|(_, it)| it.sent).sum();
        let p99 = |seconds: &Range<u64>| calls(tally, seconds.clone()).latencies.quantile_ms(0.99);
        Self {
            ramp: ramp.steps.clone(),
            capacity_per_second: ramp.capacity(),
            from: overload.start,
            until: overload.end,
            offered_per_second: sent as f64 * calls_per_operation / length(overload),
            useful_per_second: useful_rate(tally, overload.clone()),
            baseline_p99_ms: p99(baseline),
            overload_p99_ms: p99(overload),
            recovery_seconds: recovery(tally, baseline.clone(), overload.end..end),
        }
    }
}

fn length(seconds: &Range<u64>) -> f64 {
    (seconds.end - seconds.start) as f64
}

fn calls(tally: &Tally, seconds: Range<u64>) -> CallCounts {
    let mut sum = CallCounts::default();
    for (_, second) in tally.by_second.range(seconds) {
        sum.add(&second.followed);
    }
    sum
}

/// Returns how many of the followed calls succeeded in each of these seconds, on average.
pub fn useful_rate(tally: &Tally, seconds: Range<u64>) -> f64 {
    calls(tally, seconds.clone()).done as f64 / length(&seconds)
}

/// Returns how far into the seconds `after` the followed calls were as in the `baseline` again. A
/// second in which a call failed, or in which none ended, is not normal.
pub fn recovery(tally: &Tally, baseline: Range<u64>, after: Range<u64>) -> Option<u64> {
    let bound_ms = calls(tally, baseline).latencies.quantile_ms(0.99)? * NORMAL_FACTOR;
    let is_normal = |second| {
        tally.by_second.get(&second).is_some_and(|second| {
            let p99 = second.followed.latencies.quantile_ms(0.99);
            second.followed.failed() == 0 && p99.is_some_and(|ms| ms <= bound_ms)
        })
    };
    let starts_normal_stretch = |&from: &u64| {
        from + NORMAL_SECONDS <= after.end && (from..from + NORMAL_SECONDS).all(is_normal)
    };
    after.clone().find(starts_normal_stretch).map(|from| from - after.start)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        history::Outcome,
        measure::{Origin, Recorder},
    };

    #[test]
    fn the_ramp_passes_over_one_bad_step_and_ends_after_two() {
        let mut ramp = Ramp::default();
        let step = |useful| RampStep { offered_per_second: 100.0, useful_per_second: useful };
        for useful in [100.0, 90.0, 225.0, 240.0] {
            assert_eq!(ramp.after(step(useful)), Some(150.0));
        }
        assert_eq!(ramp.after(step(200.0)), None);
        assert_eq!(ramp.capacity(), 240.0);
    }

    #[test]
    fn recovery_needs_five_quick_seconds_in_a_row_without_a_failure() {
        let mut recorder = Recorder::default();
        for (second, ms) in (0..).zip([10, 900, 10, 10, 50, 1, 15, 15, 15, 15, 15]) {
            let outcome = if ms == 1 { Outcome::Refused } else { Outcome::Done };
            recorder.at(Some(second)).add_call("read", outcome, ms * 1_000_000);
        }
        let mut tally = Tally::default();
        tally.followed = Some("read".to_owned());
        recorder.take().for_each(|measured| tally.add(&Origin::default(), measured));
        assert_eq!(recovery(&tally, 0..1, 2..11), Some(4));
        assert_eq!(recovery(&tally, 0..1, 2..10), None);
        assert_eq!(useful_rate(&tally, 4..6), 0.5);
    }
}

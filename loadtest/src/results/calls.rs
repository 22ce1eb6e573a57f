//! The counts and latencies of the clients' operations.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::measure::{Latencies, Tally};

/// The calls of one kind of operation over a whole run.
#[derive(Serialize)]
pub struct Operations {
    pub done: u64,
    pub refused: u64,
    pub unknown: u64,
    /// The counts of failed calls, by the library's name for the error.
    pub errors: BTreeMap<String, u64>,
    pub latency: Latency,
}

/// Quantiles of latency, which are all `None` if there was no call.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Latency {
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub p999_ms: Option<f64>,
    pub max_ms: Option<f64>,
}

/// The operations that ended in one second of the measured window.
#[derive(Clone, Default, Serialize)]
pub struct Second {
    pub done: u64,
    pub failed: u64,
    pub latency: Latency,
    /// The longest time by which a call was sent after it was due.
    pub generator_lag_ms: f64,
}

impl Latency {
    pub(super) fn of(latencies: &Latencies) -> Self {
        Self {
            p50_ms: latencies.quantile_ms(0.5),
            p99_ms: latencies.quantile_ms(0.99),
            p999_ms: latencies.quantile_ms(0.999),
            max_ms: latencies.quantile_ms(1.0),
        }
    }
}

impl Operations {
    /// Lists the errors with their counts, as in `3 OutcomeUnknown, 1 Unavailable`.
    pub fn failures(&self) -> String {
        let each = self.errors.iter().map(|(error, count)| format!("{count} {error}"));
        each.collect::<Vec<_>>().join(", ")
    }
}

pub fn by_operation(tally: &Tally) -> BTreeMap<String, Operations> {
    let mut by_operation = BTreeMap::new();
    for (name, calls) in &tally.by_name {
        let operations = Operations {
            done: calls.done,
            refused: calls.refused,
            unknown: calls.unknown,
            errors: calls.errors.clone(),
            latency: Latency::of(&calls.latencies),
        };
        by_operation.insert(name.clone(), operations);
    }
    by_operation
}

/// Returns an entry for each of the first `seconds`, including those in which no call ended.
pub fn timeline(tally: &Tally, seconds: u64) -> Vec<Second> {
    let second = |second| match tally.by_second.get(&second) {
        Some(sum) => Second {
            done: sum.calls.done,
            failed: sum.calls.refused + sum.calls.unknown,
            latency: Latency::of(&sum.calls.latencies),
            generator_lag_ms: sum.lag_ns as f64 / 1e6,
        },
        None => Second::default(),
    };
    (0..seconds).map(second).collect()
}

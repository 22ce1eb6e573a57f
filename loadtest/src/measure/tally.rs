//! Calls and their latencies: recorded in each generator, and added up in the coordinator.

use std::{borrow::Cow, collections::BTreeMap};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::history::Outcome;

/// Things other than calls that clients count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Count {
    Jeopardies,
    SessionsExpired,
    LocksLost,
    /// Calls that were due before the end, and that the generator never got to.
    NeverSent,
}

/// In microseconds, to two significant figures.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new(2).expect("two significant figures are allowed"))
    }
}

impl Latencies {
    /// Recording cannot fail, since the histogram grows to fit.
    fn record(&mut self, micros: u64, times: u64) {
        let _ = self.0.record_n(micros, times);
    }

    fn add(&mut self, other: &Self) {
        let _ = self.0.add(&other.0);
    }

    pub fn quantile_ms(&self, quantile: f64) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.value_at_quantile(quantile) as f64 / 1e3)
    }
}

impl From<Vec<(u64, u64)>> for Latencies {
    fn from(buckets: Vec<(u64, u64)>) -> Self {
        let mut latencies = Self::default();
        buckets.into_iter().for_each(|(micros, times)| latencies.record(micros, times));
        latencies
    }
}

impl From<Latencies> for Vec<(u64, u64)> {
    fn from(latencies: Latencies) -> Self {
        let buckets = latencies.0.iter_recorded();
        buckets.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value())).collect()
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Calls {
    pub done: u64,
    pub refused: u64,
    pub unknown: u64,
    /// The failures, by the library's name for the error.
    pub errors: BTreeMap<String, u64>,
    /// Of every outcome, since leaving out the timeouts would hide the worst.
    pub latencies: Latencies,
}

impl Calls {
    fn add(&mut self, other: &Self) {
        self.done += other.done;
        self.refused += other.refused;
        self.unknown += other.unknown;
        for (error, more) in &other.errors {
            *self.errors.entry(error.clone()).or_default() += more;
        }
        self.latencies.add(&other.latencies);
    }
}

/// What one generator saw in a part of one second. Seconds before measuring began are negative.
#[derive(Default, Serialize, Deserialize)]
pub struct Tick {
    second: i64,
    calls: BTreeMap<Cow<'static, str>, Calls>,
    /// From a write's start to a watcher's having read it.
    deliveries: Latencies,
    counts: BTreeMap<Count, u64>,
    lag_ns: u64,
}

/// The ticks that have yet to be sent.
#[derive(Default)]
pub struct Recorder(BTreeMap<i64, Tick>);

impl Recorder {
    pub fn at(&mut self, second: i64) -> &mut Tick {
        self.0.entry(second).or_insert_with(|| Tick { second, ..Tick::default() })
    }

    pub fn take(&mut self) -> impl Iterator<Item = Tick> + use<> {
        std::mem::take(&mut self.0).into_values()
    }
}

impl Tick {
    pub fn call(&mut self, name: &'static str, outcome: Outcome, latency_ns: u64) {
        let calls = self.calls.entry(name.into()).or_default();
        *match outcome {
            Outcome::Done => &mut calls.done,
            Outcome::Refused => &mut calls.refused,
            Outcome::Unknown => &mut calls.unknown,
        } += 1;
        calls.latencies.record(latency_ns.div_ceil(1000), 1);
    }

    pub fn error(&mut self, name: &'static str, error: &rimlock_client::Error) {
        let variant = format!("{error:?}").chars().take_while(char::is_ascii_alphabetic).collect();
        *self.calls.entry(name.into()).or_default().errors.entry(variant).or_default() += 1;
    }

    pub fn delivery(&mut self, latency_ns: u64) {
        self.deliveries.record(latency_ns.div_ceil(1000), 1);
    }

    pub fn count(&mut self, count: Count) {
        *self.counts.entry(count).or_default() += 1;
    }

    /// A call was sent this long after it was due.
    pub fn lag(&mut self, lag_ns: u64) {
        self.lag_ns = self.lag_ns.max(lag_ns);
    }
}

#[derive(Default)]
pub struct Tally {
    /// Calls that ended after measuring began, the stragglers at the end included.
    pub by_name: BTreeMap<String, Calls>,
    /// Calls by the second in which they ended, and the generators' worst lag in it.
    pub by_second: BTreeMap<i64, (Calls, u64)>,
    pub deliveries: Latencies,
    pub counts: BTreeMap<Count, u64>,
}

impl Tally {
    pub fn add(&mut self, tick: Tick) {
        for (count, more) in tick.counts {
            *self.counts.entry(count).or_default() += more;
        }
        if tick.second < 0 {
            return;
        }
        self.deliveries.add(&tick.deliveries);
        let (sum, lag_ns) = self.by_second.entry(tick.second).or_default();
        *lag_ns = tick.lag_ns.max(*lag_ns);
        for (name, calls) in tick.calls {
            sum.add(&calls);
            self.by_name.entry(name.into_owned()).or_default().add(&calls);
        }
    }

    pub fn operations(&self) -> u64 {
        self.by_name.values().map(|calls| calls.done + calls.refused + calls.unknown).sum()
    }

    pub fn done(&self) -> u64 {
        self.by_name.values().map(|calls| calls.done).sum()
    }

    pub fn latencies(&self) -> Latencies {
        let mut all = Latencies::default();
        self.by_name.values().for_each(|calls| all.add(&calls.latencies));
        all
    }
}

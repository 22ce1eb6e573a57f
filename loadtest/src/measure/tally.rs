//! Counts of calls and their latencies.
//!
//! Each generator gathers [`Measurements`] in a [`Recorder`], and sends them to the coordinator
//! several times a second. The coordinator adds those of all generators to one [`Tally`].

use std::{borrow::Cow, collections::BTreeMap};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::{campaign::counted_name, history::Outcome};

const SIGNIFICANT_FIGURES: u8 = 2;

/// Something other than a call that the clients count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Incident {
    Jeopardy,
    SessionExpired,
    LockLost,
    /// A call was due before the end of the run, but the generator was too far behind to send it,
    /// or its client had not started.
    NeverSent,
}

/// The generator that measurements come from.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Origin {
    /// The name of the generator's group, which is empty for the main clients.
    pub group: String,
    /// Whether the campaign neither kills nor pauses the generator at any time.
    pub is_live: bool,
}

/// A histogram of latencies in microseconds. It is sent as pairs of a latency and its count.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new(SIGNIFICANT_FIGURES).expect("two significant figures are allowed"))
    }
}

impl Latencies {
    fn record(&mut self, latency_ns: u64) {
        self.record_micros(latency_ns.div_ceil(1000), 1);
    }

    fn record_micros(&mut self, micros: u64, times: u64) {
        self.0.record_n(micros, times).expect("the histogram grows to fit any latency");
    }

    fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("the histogram grows to fit any latency");
    }

    /// Returns `None` if no latency has been recorded.
    pub fn quantile_ms(&self, quantile: f64) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.value_at_quantile(quantile) as f64 / 1e3)
    }
}

impl From<Vec<(u64, u64)>> for Latencies {
    fn from(buckets: Vec<(u64, u64)>) -> Self {
        let mut latencies = Self::default();
        for (micros, times) in buckets {
            latencies.record_micros(micros, times);
        }
        latencies
    }
}

impl From<Latencies> for Vec<(u64, u64)> {
    fn from(latencies: Latencies) -> Self {
        let buckets = latencies.0.iter_recorded();
        buckets.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value())).collect()
    }
}

/// How many calls had each outcome, and how long the calls took.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CallCounts {
    pub done: u64,
    pub refused: u64,
    pub unknown: u64,
    /// The counts of failed calls, by the library's name for the error.
    pub errors: BTreeMap<String, u64>,
    /// The latencies of failed calls are included, since leaving out timeouts would hide the worst.
    pub latencies: Latencies,
}

impl CallCounts {
    pub fn failed(&self) -> u64 {
        self.refused + self.unknown
    }

    pub fn add(&mut self, other: &Self) {
        self.done += other.done;
        self.refused += other.refused;
        self.unknown += other.unknown;
        for (error, more) in &other.errors {
            *self.errors.entry(error.clone()).or_default() += more;
        }
        self.latencies.add(&other.latencies);
    }
}

/// What one generator saw during a part of one second.
#[derive(Default, Serialize, Deserialize)]
pub struct Measurements {
    /// The second of the measured window, or `None` before the window has begun.
    second: Option<u64>,
    /// The calls that ended, by the name of their operation.
    calls: BTreeMap<Cow<'static, str>, CallCounts>,
    /// The times from the start of a write until a watcher had read the written value.
    deliveries: Latencies,
    incidents: BTreeMap<Incident, u64>,
    /// The longest time by which a call was sent after it was due.
    lag_ns: u64,
    /// How many operations the open loop began.
    sent: u64,
}

impl Measurements {
    pub fn add_call(&mut self, name: &'static str, outcome: Outcome, latency_ns: u64) {
        let calls = self.calls.entry(name.into()).or_default();
        match outcome {
            Outcome::Done => calls.done += 1,
            Outcome::Refused => calls.refused += 1,
            Outcome::Unknown => calls.unknown += 1,
        }
        calls.latencies.record(latency_ns);
    }

    /// Counts an error under the name of its variant, such as `OutcomeUnknown`.
    pub fn add_error(&mut self, name: &'static str, error: &rimlock_client::Error) {
        let variant = format!("{error:?}").chars().take_while(char::is_ascii_alphabetic).collect();
        let calls = self.calls.entry(name.into()).or_default();
        *calls.errors.entry(variant).or_default() += 1;
    }

    pub fn add_delivery(&mut self, latency_ns: u64) {
        self.deliveries.record(latency_ns);
    }

    pub fn add_incident(&mut self, incident: Incident) {
        *self.incidents.entry(incident).or_default() += 1;
    }

    /// Records that the open loop began an operation, `lag_ns` after it was due.
    pub fn add_sent(&mut self, lag_ns: u64) {
        self.sent += 1;
        self.lag_ns = self.lag_ns.max(lag_ns);
    }
}

/// The measurements that a generator has yet to send, by their second.
#[derive(Default)]
pub struct Recorder(BTreeMap<Option<u64>, Measurements>);

impl Recorder {
    pub fn at(&mut self, second: Option<u64>) -> &mut Measurements {
        self.0.entry(second).or_insert_with(|| Measurements { second, ..Measurements::default() })
    }

    pub fn take(&mut self) -> impl Iterator<Item = Measurements> + use<> {
        std::mem::take(&mut self.0).into_values()
    }
}

/// The sum of all generators' measurements in one run.
#[derive(Default)]
pub struct Tally {
    /// The calls that ended after the window began, by operation. Those that ended after the window
    /// are included.
    pub by_name: BTreeMap<String, CallCounts>,
    pub by_second: BTreeMap<u64, SecondTally>,
    pub deliveries: Latencies,
    /// Unlike calls, incidents also count while the clients start and during the warm-up.
    incidents: BTreeMap<Incident, u64>,
    /// The part of `incidents` that live clients had.
    live_incidents: BTreeMap<Incident, u64>,
    /// The name of the call that is also counted by the second.
    pub followed: Option<String>,
}

#[derive(Default)]
pub struct SecondTally {
    /// The calls with the name in [`Tally::followed`] that ended in this second.
    pub followed: CallCounts,
    /// How many operations the main clients' open loop began in this second.
    pub sent: u64,
    /// The calls of all operations that ended in this second.
    pub calls: CallCounts,
    /// The longest lag of any generator in this second.
    pub lag_ns: u64,
}

impl Tally {
    pub fn add(&mut self, origin: &Origin, measurements: Measurements) {
        for (incident, more) in measurements.incidents {
            *self.incidents.entry(incident).or_default() += more;
            if origin.is_live {
                *self.live_incidents.entry(incident).or_default() += more;
            }
        }
        let Some(second) = measurements.second else { return };
        self.deliveries.add(&measurements.deliveries);
        let second = self.by_second.entry(second).or_default();
        second.lag_ns = second.lag_ns.max(measurements.lag_ns);
        if origin.group.is_empty() {
            second.sent += measurements.sent;
        }
        for (name, calls) in measurements.calls {
            let name = counted_name(&origin.group, &name);
            if self.followed.as_ref() == Some(&name) {
                second.followed.add(&calls);
            }
            second.calls.add(&calls);
            self.by_name.entry(name).or_default().add(&calls);
        }
    }

    pub fn count(&self, incident: Incident) -> u64 {
        self.incidents.get(&incident).copied().unwrap_or(0)
    }

    pub fn count_live(&self, incident: Incident) -> u64 {
        self.live_incidents.get(&incident).copied().unwrap_or(0)
    }

    /// Counts the operations of every outcome.
    pub fn operations(&self) -> u64 {
        self.by_name.values().map(|calls| calls.done + calls.refused + calls.unknown).sum()
    }

    pub fn done(&self) -> u64 {
        self.by_name.values().map(|calls| calls.done).sum()
    }

    pub fn latencies(&self) -> Latencies {
        let mut all = Latencies::default();
        for calls in self.by_name.values() {
            all.add(&calls.latencies);
        }
        all
    }
}

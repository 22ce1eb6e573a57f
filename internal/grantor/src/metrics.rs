//! The metrics of one partition's master, or of one proxy.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use metrics::{Counter, Gauge, Histogram, Key, Label, Level, Metadata, NoopRecorder, Recorder};
use rimlock_proto::{Code, METHODS, Outcome, Request, v1::Traffic};

/// One grantor's series. They are registered once, so that each exists from start-up. Clones share
/// the series.
#[derive(Clone)]
pub struct Metrics(Arc<Handles>);

/// The handles of [`Metrics`].
pub struct Handles {
    requests: Vec<Counter>,
    /// [`Metrics::traffic`] needs its own two counts, since a `Counter` cannot be read.
    keep_alives: AtomicU64,
    other_calls: AtomicU64,
    failures: Vec<(Code, Counter)>,
    duration: Histogram,
    pub(crate) extensions: Counter,
    pub(crate) extension_seconds: Histogram,
    pub(crate) early_returns: Counter,
    pub(crate) invalidations: Counter,
    pub(crate) events: Counter,
    /// How long a change, or a proxy's acknowledgement, waited for cachers.
    pub invalidation_wait: Histogram,
    /// The default lease that is being granted.
    pub lease: Gauge,
    /// Sessions known here.
    pub sessions: Gauge,
    /// Sessions that a partition has ended, since their lease ran out.
    pub sessions_expired: Counter,
    /// For how long silent proxies have been kept, because their sessions were still moving away.
    pub moves_awaited_seconds: Counter,
}

impl std::ops::Deref for Metrics {
    type Target = Handles;

    fn deref(&self) -> &Handles {
        &self.0
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self::new(&NoopRecorder, &[])
    }
}

const METADATA: Metadata<'static> = Metadata::new("rimlock", Level::INFO, None);

/// The failures that an operator should see. A held lock or a missing file is an ordinary answer.
const COUNTED_FAILURES: [Code; 7] = [
    Code::Invalid,
    Code::Denied,
    Code::Limit,
    Code::WrongCell,
    Code::Unavailable,
    Code::Interrupted,
    Code::SessionLost,
];

impl Metrics {
    /// Registers every series, with `labels` on each.
    pub fn new(recorder: &dyn Recorder, labels: &[Label]) -> Self {
        let with = |name, value: String| [labels, &[Label::new(name, value)]].concat();
        let counter = |name, help| Self::counter(recorder, name, help, labels);
        let histogram = |name, help| Self::histogram(recorder, name, help, labels);
        let requests = METHODS.iter().map(|&method| {
            let help = "Calls served, batched ones counted singly.";
            Self::counter(recorder, "rimlock_requests_total", help, &with("method", method.into()))
        });
        let failures = COUNTED_FAILURES.map(|code| {
            let label = code.as_str_name().trim_start_matches("CODE_").to_ascii_lowercase();
            let help = "Calls that failed. A held lock or a missing file is no failure.";
            (
                code,
                Self::counter(
                    recorder,
                    "rimlock_request_failures_total",
                    help,
                    &with("code", label),
                ),
            )
        });
        Self(Arc::new(Handles {
            requests: requests.collect(),
            keep_alives: AtomicU64::new(0),
            other_calls: AtomicU64::new(0),
            failures: failures.into(),
            duration: histogram(
                "rimlock_request_duration_seconds",
                "Time to answer, without held calls.",
            ),
            extensions: counter("rimlock_lease_extensions_total", "Leases extended."),
            extension_seconds: histogram(
                "rimlock_lease_extension_seconds",
                "The extension granted.",
            ),
            early_returns: counter(
                "rimlock_keep_alive_early_returns_total",
                "KeepAlives answered early, to carry notices.",
            ),
            invalidations: counter("rimlock_invalidations_total", "Invalidations sent to cachers."),
            events: counter("rimlock_events_total", "Events queued for subscribers."),
            invalidation_wait: histogram(
                "rimlock_invalidation_wait_seconds",
                "Time spent waiting for cachers, when there was a wait.",
            ),
            lease: Self::gauge(
                recorder,
                "rimlock_lease_seconds",
                "The default lease being granted.",
                labels,
            ),
            sessions: Self::gauge(recorder, "rimlock_sessions", "Sessions known here.", labels),
            moves_awaited_seconds: counter(
                "rimlock_moves_awaited_seconds_total",
                "Time for which a master kept a silent proxy's sessions, since others were moving.",
            ),
            sessions_expired: counter(
                "rimlock_sessions_expired_total",
                "Sessions that a partition has ended, since their lease ran out.",
            ),
        }))
    }

    /// Registers a counter.
    pub fn counter(
        recorder: &dyn Recorder,
        name: &'static str,
        help: &'static str,
        labels: &[Label],
    ) -> Counter {
        recorder.describe_counter(name.into(), None, help.into());
        recorder.register_counter(&Key::from_parts(name, labels.to_vec()), &METADATA)
    }

    /// Registers a histogram.
    pub fn histogram(
        recorder: &dyn Recorder,
        name: &'static str,
        help: &'static str,
        labels: &[Label],
    ) -> Histogram {
        recorder.describe_histogram(name.into(), None, help.into());
        recorder.register_histogram(&Key::from_parts(name, labels.to_vec()), &METADATA)
    }

    /// Registers a gauge.
    pub fn gauge(
        recorder: &dyn Recorder,
        name: &'static str,
        help: &'static str,
        labels: &[Label],
    ) -> Gauge {
        recorder.describe_gauge(name.into(), None, help.into());
        recorder.register_gauge(&Key::from_parts(name, labels.to_vec()), &METADATA)
    }

    /// Counts a call, and returns whether to time it. Calls that are held on purpose are not timed.
    pub fn called(&self, request: &Request) -> bool {
        self.requests[request.method()].increment(1);
        let is_keep_alive = matches!(request, Request::KeepAlive(_));
        if !matches!(request, Request::Inspect(_)) {
            let count = if is_keep_alive { &self.keep_alives } else { &self.other_calls };
            count.fetch_add(1, Relaxed);
        }
        !matches!(request, Request::KeepAlive(_) | Request::AwaitMaster(_) | Request::Acquire(_))
    }

    /// The calls so far, leaving out the `Inspect` calls that ask for this figure.
    pub fn traffic(&self) -> Traffic {
        let keep_alives = self.keep_alives.load(Relaxed);
        Traffic { calls: keep_alives + self.other_calls.load(Relaxed), keep_alives }
    }

    /// Records how a call ended.
    pub fn answered(&self, outcome: &Outcome, took: Option<Duration>) {
        if let Some(took) = took {
            self.duration.record(took);
        }
        if let Err(failure) = outcome
            && let Some((_, counter)) =
                self.failures.iter().find(|(code, _)| *code == failure.code())
        {
            counter.increment(1);
        }
    }
}

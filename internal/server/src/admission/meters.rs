//! The metrics of a process's admission.

use std::time::Duration;

use metrics::{Counter, Histogram, Label, Recorder};
use parking_lot::Mutex;
use rimlock_grantor::{LONGEST_COUNTED_SWEEP, Metrics};

use super::rank::Rank;

pub(super) struct Meters {
    /// The length of each sweep, which is how long work with no rank may have waited.
    sweeps: Histogram,
    /// The wait of each piece of work that had to wait, by [`Rank`].
    waits: [Histogram; Rank::ALL.len()],
    /// The work that was refused, by [`Rank`].
    shed: [Counter; Rank::ALL.len()],
    deferred_seconds: Counter,
    deferred: Mutex<Duration>,
}

impl Meters {
    pub fn new(recorder: &dyn Recorder) -> Self {
        let delay = |rank| {
            let help =
                "Time that work waited for the CPU. Ranked work that did not wait is left out.";
            let labels = [Label::new("rank", rank)];
            Metrics::histogram(recorder, "rimlock_queue_delay_seconds", help, &labels)
        };
        let shed = |rank: Rank| {
            let help = "Calls refused because the process was overloaded.";
            let labels = [Label::new("rank", rank.label())];
            Metrics::counter(recorder, "rimlock_shed_total", help, &labels)
        };
        Self {
            sweeps: delay("renewals"),
            waits: Rank::ALL.map(|rank| delay(rank.label())),
            shed: Rank::ALL.map(shed),
            deferred_seconds: Metrics::counter(
                recorder,
                "rimlock_expiry_deferred_seconds_total",
                "Time that did not count against sessions, because the process was behind.",
                &[],
            ),
            deferred: Mutex::default(),
        }
    }

    pub fn swept(&self, took: Duration) {
        self.sweeps.record(took);
        let mut deferred = self.deferred.lock();
        *deferred += took.saturating_sub(LONGEST_COUNTED_SWEEP);
        self.deferred_seconds.absolute(deferred.as_secs());
    }

    pub fn waited(&self, rank: Rank, span: Duration) {
        self.waits[rank as usize].record(span);
    }

    pub fn refused(&self, rank: Rank) {
        self.shed[rank as usize].increment(1);
    }
}

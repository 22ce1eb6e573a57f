//! The metrics of a port's connections.

use metrics::{Counter, Gauge, Label, Recorder};
use rimlock_grantor::Metrics;
use rimlock_transport::memory::Pool;

pub(super) struct Meters {
    pub open: Gauge,
    /// The bytes that are held, by [`Pool`].
    pub held: [Gauge; Pool::ALL.len()],
    pub closed_for_room: Counter,
    pub closed_as_idle: Counter,
    pub closed_for_memory: Counter,
}

impl Meters {
    pub fn new(recorder: &dyn Recorder) -> Self {
        let closed = |cause| {
            let help = "Connections that were closed to protect the others.";
            let labels = [Label::new("cause", cause)];
            Metrics::counter(recorder, "rimlock_connections_closed_total", help, &labels)
        };
        let held = |pool| {
            let pool = match pool {
                Pool::Calls => "calls",
                Pool::Requests => "requests",
                Pool::Waits => "waits",
                Pool::Buffers => "buffers",
            };
            let help = "Memory that is held for the calls of gRPC connections.";
            let labels = [Label::new("pool", pool)];
            Metrics::gauge(recorder, "rimlock_connection_memory_bytes", help, &labels)
        };
        let help = "gRPC connections that the process has accepted, and that are open.";
        Self {
            open: Metrics::gauge(recorder, "rimlock_connections", help, &[]),
            held: Pool::ALL.map(held),
            closed_for_room: closed("limit"),
            closed_as_idle: closed("idle"),
            closed_for_memory: closed("memory"),
        }
    }

    /// Meters that only count the connections that are closed, whatever the cause.
    pub fn counting(closed: Counter) -> Self {
        Self {
            open: Gauge::noop(),
            held: Pool::ALL.map(|_| Gauge::noop()),
            closed_for_room: closed.clone(),
            closed_as_idle: closed.clone(),
            closed_for_memory: closed,
        }
    }
}

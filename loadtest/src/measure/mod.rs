//! The raw measurements of a run.
//!
//! Generators count their own calls and latencies, which the coordinator adds up in a [`Tally`].
//! The coordinator's [`Sampler`] also watches every process from outside, once a second.

mod host;
mod metrics;
mod role;
mod sample;
mod series;
mod tally;

pub use host::{cores, process_usage};
pub use metrics::{Metric, scrape};
pub use role::Role;
pub use sample::{Location, Sampler, Samples, SharedPid, Source};
pub use series::Series;
pub use tally::{CallCounts, Incident, Latencies, Measurements, Origin, Recorder, Tally};

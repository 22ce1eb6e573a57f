//! The contents of `results.json`, and how they are worked out from what a run observed.
//!
//! Users' scripts read that file, so the names and the order of serialised fields are a stable
//! format.

mod calls;
mod campaign;
mod comparison;
mod disruptions;
mod expectations;
mod footprint;
mod gaps;
mod overload;
mod run;
mod saturation;
mod spread;
mod usage;

pub use calls::{Latency, Second};
pub use campaign::Results;
pub use comparison::{ComparisonResults, Figure, RowRun, RowSummary};
pub use disruptions::{CompletedStep, Elections, Greed, InjectedFault};
pub use expectations::Expectation;
pub use footprint::{Footprint, Received};
pub use overload::{OverloadResult, Phases, Ramp, RampStep, recovery, useful_rate};
pub use run::{EphemeralsLost, Observed, RunResult};
pub use spread::Spread;
pub use usage::{Tier, Usage};

//! Campaign files: the settings that they hold, how they are read and validated, and the load and
//! the faults that follow from the settings. Nothing here starts a process or reads a clock.
//!
//! Serde takes the file's keys and values from the names of fields and variants, and the settings
//! are copied into `results.json`. So renaming a field or a variant changes both formats.
//! Serde also names a struct in the error for a value that is not a table, unless `expecting` gives
//! the text.

mod comparison;
mod expect;
mod fault_plan;
mod faults;
mod file;
mod load;
mod overload;
mod rules;
mod settings;
mod source;
mod spelling;
mod steps;
mod sweep;
mod time_span;
mod validate;
mod validate_goals;
mod workload;

pub use comparison::{Comparison, ComparisonSettings, Row, SystemName};
pub use expect::{Expect, LatencyBound};
pub use fault_plan::{Fault, plan_faults};
pub use faults::{FaultKind, Peers, Target};
pub use file::{Campaign, CampaignFile, Run, read};
pub use load::{Load, Pace};
pub use overload::Overload;
pub use settings::{CellSettings, GeneratorPlan, Settings};
pub use spelling::spelling;
pub use steps::{Action, Step};
pub use time_span::TimeSpan;
pub use workload::{EVENT, OBSERVED, Op, Preset, counted_name};

//! The `[overload]` table, which has a run measure the proxies' capacity and then offer more.

use serde::{Deserialize, Serialize};

use super::TimeSpan;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Overload {
    /// The name of the main clients' call that counts as useful work.
    pub call: String,
    /// The share of the time for which each proxy may run, throughout the window.
    pub share: f64,
    /// The load to offer, as a multiple of the capacity.
    pub factor: f64,
    #[serde(rename = "for")]
    pub lasting: TimeSpan,
    /// How long the workload's own rate is measured at first, to learn what latency is normal.
    /// Each step of the ramp is measured for as long.
    #[serde(default = "ten_seconds")]
    pub baseline: TimeSpan,
}

fn ten_seconds() -> TimeSpan {
    TimeSpan::from_secs(10)
}

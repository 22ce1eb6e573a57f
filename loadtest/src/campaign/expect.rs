//! The `[expect]` table, which gives the figures that a run must reach in order to pass.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::TimeSpan;

/// A key that is left out expects nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Expect {
    /// The most sessions, locks and held ephemeral files that live clients may lose, together.
    pub losses: Option<u64>,
    /// The most jeopardies of live clients.
    pub jeopardies: Option<u64>,
    /// The most elections, from when the cell has formed.
    pub elections: Option<u64>,
    /// The fewest sessions that the proxies together may have, at any time of the window.
    pub sessions: Option<u64>,
    /// The most by which any server or proxy may outgrow its size at the start of the window.
    pub memory_growth_mib: Option<f64>,
    /// The most memory of the servers and proxies together.
    pub memory_mib: Option<f64>,
    /// The most mean cores of the servers and proxies together.
    pub cores: Option<f64>,
    /// The most bytes that any one of the main clients may receive during the window.
    pub bytes_per_client: Option<u64>,
    /// The fewest calls of each name that must succeed.
    pub done: BTreeMap<String, u64>,
    pub latency: Vec<LatencyBound>,
    /// The least load that must really be offered during the overload, in capacities.
    pub offered: Option<f64>,
    /// The least useful work during the overload, as a share of the capacity.
    pub useful: Option<f64>,
    /// The longest time from the end of the overload until latency is back to normal.
    pub recovery: Option<TimeSpan>,
}

/// Says that `percentile` percent of the calls with this name succeed in less than `under`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LatencyBound {
    pub call: String,
    pub percentile: f64,
    pub under: TimeSpan,
}

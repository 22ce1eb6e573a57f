//! The records of what disturbed the cell during a run: faults, an operator's steps and elections.
//!
//! Each `from` and `until` is in seconds since the measured window began.

use rimlock_power_cut::Losses;
use serde::Serialize;

use crate::campaign::{FaultKind, Peers, Target};

/// A fault that took place.
#[derive(Clone, Debug, Serialize)]
pub struct InjectedFault {
    pub kind: FaultKind,
    pub target: Target,
    pub peers: Peers,
    /// The names of the processes that the fault was injected into.
    pub processes: Vec<String>,
    pub from: f64,
    pub until: f64,
    /// The longest wait between the probe's writes that overlapped the fault, in seconds. It is
    /// `None` in a run without a probe.
    pub gap: Option<f64>,
    /// What a power cut took from each of the `processes`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<Losses>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub greed: Option<Greed>,
}

/// How far a greedy client got.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Greed {
    /// The connections that were made, including those that replaced closed ones.
    pub connections: u64,
    pub reads_sent: u64,
    /// The reads whose answer was taken, and had the file's contents.
    pub reads_answered: u64,
    /// The last error that refused or ended a connection.
    pub error: Option<String>,
}

/// A step that was completed.
#[derive(Clone, Debug, Serialize)]
pub struct CompletedStep {
    pub name: String,
    pub from: f64,
    pub until: f64,
    /// The time from a server's restart until it had caught up, if the step restarted a server.
    pub catch_up_seconds: Option<f64>,
    pub elections: u64,
    /// The sum of the partitions' epochs when the step began.
    #[serde(skip)]
    pub epochs_before: u64,
}

/// The elections in all partitions together. A planned change of master counts as one too.
#[derive(Clone, Copy, Serialize)]
pub struct Elections {
    /// The elections while the files were created and the clients started.
    pub before_load: u64,
    /// The elections under load, up to the first step. Later ones are left out, since a step can
    /// cause a change of master long after the step has ended.
    pub under_load: u64,
}

//! What a campaign file says.

mod file;
mod validate;
mod workload;

use std::{fmt, path::PathBuf, time::Duration};

pub use file::{Campaign, File, Run, read};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
pub use workload::{Load, Op, Preset, Workload};

use crate::{
    faults::{RandomFaults, ScheduledFault},
    steps::Step,
};

/// One run: the campaign file with one value for each swept key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub description: String,
    pub duration: Span,
    /// Ends the run once so many are done, which must be within `duration`.
    pub operations: Option<u64>,
    #[serde(default)]
    pub warm_up: Span,
    #[serde(default)]
    pub seed: u64,
    /// Records and checks a history even if there are no faults.
    #[serde(default)]
    pub check: bool,
    /// Makes a violation of any lost session, lock or ephemeral file.
    #[serde(default)]
    pub forbid_losses: bool,
    #[serde(default)]
    pub cell: Cell,
    #[serde(default)]
    pub clients: Clients,
    #[serde(default)]
    pub workload: Workload,
    #[serde(default)]
    pub fault: Vec<ScheduledFault>,
    pub random_faults: Option<RandomFaults>,
    #[serde(default)]
    pub step: Vec<Step>,
    /// Taken out before the rest is read. It is here to be named among the keys that are allowed.
    #[serde(default, skip_serializing, rename = "sweep")]
    _sweep: (),
}

impl Settings {
    pub fn has_faults(&self) -> bool {
        !self.fault.is_empty() || self.random_faults.is_some()
    }

    pub fn is_checked(&self) -> bool {
        self.check || self.forbid_losses || self.has_faults()
    }

    /// The longest lease that a client is expected to have.
    pub fn lease(&self) -> Duration {
        self.clients.lease.or(self.cell.lease).map_or(rimlock_proto::lease::DEFAULT_LEASE, |l| l.0)
    }

    /// How long a healed cell may take to settle: dead sessions last two leases, their proxy's and
    /// one for fail-overs.
    pub fn patience(&self) -> Duration {
        self.lease() * 4 + Duration::from_secs(30)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Cell {
    pub servers: usize,
    pub partitions: u32,
    pub replicas: Option<usize>,
    pub proxies: usize,
    pub lease: Option<Span>,
    pub max_lease: Option<Span>,
    pub tls: bool,
    /// A `rimlock` binary for the servers and proxies, in place of our own code.
    pub program: Option<PathBuf>,
    /// Breaks the masters on purpose, to show that the checker notices.
    pub skip_gate_wait: bool,
    /// An existing cell, in place of all the above.
    pub endpoints: Vec<String>,
    pub server_metrics: Vec<String>,
    pub proxy_metrics: Vec<String>,
    pub tls_dir: Option<PathBuf>,
    pub tls_server_name: Option<String>,
}

impl Default for Cell {
    fn default() -> Self {
        Self {
            servers: 3,
            partitions: 4,
            replicas: None,
            proxies: 0,
            lease: None,
            max_lease: None,
            tls: false,
            program: None,
            skip_gate_wait: false,
            endpoints: Vec::new(),
            server_metrics: Vec::new(),
            proxy_metrics: Vec::new(),
            tls_dir: None,
            tls_server_name: None,
        }
    }
}

impl Cell {
    pub fn is_ours(&self) -> bool {
        self.endpoints.is_empty()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Clients {
    pub count: usize,
    pub processes: usize,
    pub per_connection: usize,
    /// The share that goes to the masters although there are proxies.
    pub direct: f64,
    pub cache: bool,
    pub lease: Option<Span>,
    pub grace: Option<Span>,
    pub timeout: Span,
}

impl Default for Clients {
    fn default() -> Self {
        Self {
            count: 10,
            processes: 1,
            per_connection: 100,
            direct: 0.0,
            cache: true,
            lease: None,
            grace: None,
            timeout: Span(Duration::from_secs(30)),
        }
    }
}

/// A duration, written with its unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    /// Keeps all arithmetic on spans far from overflow.
    const LONGEST: Duration = Duration::from_secs(24 * 3600);
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&humantime::format_duration(self.0))
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Span;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(
                    r#"a duration with a unit, up to a day, such as "500ms", "12s" or "1m""#,
                )
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Span, E> {
                let span = rimlock_proto::duration(text).ok().filter(|&d| d <= Span::LONGEST);
                span.map(Span).ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
            }
        }
        from.deserialize_str(Visitor)
    }
}

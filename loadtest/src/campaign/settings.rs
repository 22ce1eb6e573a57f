//! The settings of one run of a load campaign. `docs/load-testing.md` describes each key.

use std::{ops::Range, path::PathBuf, time::Duration};

use rimlock_proto::lease::DEFAULT_LEASE;
use serde::{Deserialize, Serialize};

use super::{
    Expect, Overload, Step, Target, TimeSpan,
    faults::{RandomFaults, ScheduledFault},
    workload::Workload,
};

/// A dead client's session can last for two of its own leases, one of its proxy's, and one more if
/// masters fail meanwhile.
const SETTLE_LEASES: u32 = 4;
/// Time for elections, restarts and commits, on top of [`SETTLE_LEASES`].
const SETTLE_SLACK: Duration = Duration::from_secs(30);

/// The campaign file's contents, with one value chosen for each swept key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub description: String,
    pub duration: TimeSpan,
    /// Ends the run once this many operations are done, which must happen within `duration`.
    pub operations: Option<u64>,
    #[serde(default)]
    pub warm_up: TimeSpan,
    #[serde(default)]
    pub seed: u64,
    /// Records and checks a history even if there are no faults.
    #[serde(default)]
    pub check: bool,
    /// Counts any lost session, lock or ephemeral file as a violation.
    #[serde(default)]
    pub forbid_losses: bool,
    #[serde(default)]
    pub cell: CellSettings,
    #[serde(default)]
    pub clients: Clients,
    #[serde(default)]
    pub workload: Workload,
    /// Further clients, which do other work than the main clients.
    #[serde(default)]
    pub group: Vec<Group>,
    pub overload: Option<Overload>,
    #[serde(default)]
    pub expect: Expect,
    #[serde(default)]
    pub fault: Vec<ScheduledFault>,
    pub random_faults: Option<RandomFaults>,
    #[serde(default)]
    pub step: Vec<Step>,
    /// `[sweep]` is removed from the file before the settings are read. This field only makes the
    /// error for an unknown key list `sweep` among the keys that are allowed.
    #[serde(default, skip_serializing, rename = "sweep")]
    _sweep: (),
}

impl Settings {
    /// Returns the name of each group, with settings whose `clients` and `workload` are that
    /// group's. The main clients come first, and their name is empty.
    pub fn groups(&self) -> Vec<(String, Self)> {
        let of_group = |Group { name, clients, workload }: Group| {
            (name, Self { clients, workload, ..self.clone() })
        };
        let others = self.group.iter().cloned().map(of_group);
        [(String::new(), self.clone())].into_iter().chain(others).collect()
    }

    /// Returns the run's generators in the order of their numbers.
    pub fn generators(&self) -> Vec<GeneratorPlan> {
        let mut generators = Vec::new();
        for (group, (_, Self { clients, .. })) in self.groups().into_iter().enumerate() {
            let first_of = |generator| clients.count * generator / clients.processes;
            let plan = |nth| GeneratorPlan { group, clients: first_of(nth)..first_of(nth + 1) };
            generators.extend((0..clients.processes).map(plan));
        }
        generators
    }

    /// Returns the numbers of the generators of a named group, if there is such a group.
    pub fn generators_of(&self, name: &str) -> Option<Range<usize>> {
        let index = self.group.iter().position(|group| group.name == name)?;
        let earlier: usize = self.group[..index].iter().map(|group| group.clients.processes).sum();
        let first = self.clients.processes + earlier;
        Some(first..first + self.group[index].clients.processes)
    }

    pub fn has_faults(&self) -> bool {
        !self.fault.is_empty() || self.random_faults.is_some()
    }

    /// Whether the run records a history and checks it.
    pub fn is_checked(&self) -> bool {
        self.check || self.forbid_losses || self.has_faults()
    }

    /// The longest lease that a client is expected to have.
    pub fn lease(&self) -> Duration {
        self.clients.lease.or(self.cell.lease).map_or(DEFAULT_LEASE, |lease| lease.0)
    }

    /// How long the cell may take, after the last fault, to serve again and to end dead sessions.
    pub fn settle_timeout(&self) -> Duration {
        self.lease() * SETTLE_LEASES + SETTLE_SLACK
    }

    /// How many partitions or processes a fault on `target` can choose from.
    pub fn choices_of(&self, target: Target) -> usize {
        match target {
            Target::Master => self.cell.partitions as usize,
            Target::Server => self.cell.servers,
            Target::AllServers => 1,
            Target::Proxy => self.cell.proxies,
            Target::Client => self.clients.processes,
        }
    }
}

/// One `[[group]]` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub name: String,
    #[serde(default)]
    pub clients: Clients,
    #[serde(default)]
    pub workload: Workload,
}

/// The clients that one generator runs.
pub struct GeneratorPlan {
    /// The index of their group in [`Settings::groups`].
    pub group: usize,
    /// Their numbers within that group.
    pub clients: Range<usize>,
}

/// The `[cell]` table. It describes either a cell to start or, with `endpoints`, an existing one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default, expecting = "struct Cell")]
pub struct CellSettings {
    pub servers: usize,
    pub partitions: u32,
    pub replicas: Option<usize>,
    pub proxies: usize,
    pub lease: Option<TimeSpan>,
    pub max_lease: Option<TimeSpan>,
    pub tls: bool,
    /// The limit on open files of each server and proxy.
    pub file_limit: Option<u64>,
    /// A `rimlock` binary for the servers and proxies, in place of the load tester's own code.
    pub program: Option<PathBuf>,
    /// Breaks the masters on purpose, to show that the checker notices.
    pub skip_gate_wait: bool,
    /// Breaks them in another way: they apply only half of each transaction.
    pub halve_transactions: bool,
    /// The servers or proxies of an existing cell. The fields above are only for a cell that the
    /// campaign starts, and this field and those below only for an existing cell.
    pub endpoints: Vec<String>,
    pub server_metrics: Vec<String>,
    pub proxy_metrics: Vec<String>,
    pub tls_dir: Option<PathBuf>,
    pub tls_server_name: Option<String>,
}

impl Default for CellSettings {
    fn default() -> Self {
        Self {
            servers: 3,
            partitions: 4,
            replicas: None,
            proxies: 0,
            lease: None,
            max_lease: None,
            tls: false,
            file_limit: None,
            program: None,
            skip_gate_wait: false,
            halve_transactions: false,
            endpoints: Vec::new(),
            server_metrics: Vec::new(),
            proxy_metrics: Vec::new(),
            tls_dir: None,
            tls_server_name: None,
        }
    }
}

impl CellSettings {
    /// Whether the campaign loads an existing cell, and so starts no server or proxy.
    pub fn is_existing(&self) -> bool {
        !self.endpoints.is_empty()
    }
}

/// The `[clients]` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Clients {
    pub count: usize,
    /// How many generators the clients are divided among.
    pub processes: usize,
    /// How many clients share one set of connections.
    pub per_connection: usize,
    /// The share of the clients, from 0 to 1, that goes to the masters although there are proxies.
    pub direct: f64,
    pub cache: bool,
    pub lease: Option<TimeSpan>,
    pub grace: Option<TimeSpan>,
    pub timeout: TimeSpan,
    /// When the clients start, counted from the end of the warm-up. By default they start before
    /// the load does.
    pub start_at: Option<TimeSpan>,
    /// Whether the clients that share connections are all made from one, with `reconnect`.
    pub share_discovery: bool,
    /// Whether the clients' calls enter the history of a checked run.
    pub recorded: bool,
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
            timeout: TimeSpan::from_secs(30),
            start_at: None,
            share_discovery: false,
            recorded: true,
        }
    }
}

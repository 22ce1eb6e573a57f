//! The processes of a run, and the ways to reach the cell that they load.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use parking_lot::Mutex;
use rimlock_admin as admin;
use rimlock_proto::{Endpoint, Failure};
use rimlock_transport::net::Dialer;
use rimlock_types::CellStatus;

use super::{
    Process,
    links::{End, Links},
    meter::Meter,
};
use crate::{
    campaign::{Fault, FaultKind},
    measure::{Role, Tally},
    protocol::{Job, Order, Setup, Stage},
    tls::{Authority, Identity, TlsFolder},
};

/// What must be set up before the processes start, for faults to be injected later. Both kinds of
/// support cost time, so a run has only what its faults need.
#[derive(Clone, Copy, Default)]
pub struct FaultSupport {
    /// Whether the processes talk to each other through relays.
    pub relays: bool,
    /// Whether the servers record what they have not synced.
    pub power_cuts: bool,
}

impl FaultSupport {
    pub fn needed_by(faults: &[Fault]) -> Self {
        Self {
            relays: faults.iter().any(|fault| fault.kind.is_on_links()),
            power_cuts: faults.iter().any(|fault| fault.kind == FaultKind::PowerCut),
        }
    }
}

#[derive(Default)]
pub struct Cell {
    /// The servers, the proxies, the spare servers and the generators, in that order. A process
    /// keeps its index through restarts, and none is ever removed.
    pub processes: Vec<Process>,
    pub links: Links,
    /// Counts the bytes that the generators of [`Self::meter_last`] receive.
    pub meter: Meter,
    /// The addresses of the present members, or the endpoints of an existing cell. Until a step
    /// changes the members, a server has the same index here as in `processes`.
    pub endpoints: Vec<Endpoint>,
    pub proxies: Vec<Endpoint>,
    /// The sum of what the generators have reported.
    pub tally: Arc<Mutex<Tally>>,
    /// The numbers of the servers that steps have yet to start and add.
    pub spares: VecDeque<usize>,
    /// The TLS identity of the clients. In a cell that the campaign starts, it has no role.
    pub client_identity: Identity,
    /// The dialer for an operator's calls, such as `status`.
    pub dialer: Dialer,
    /// The certificate authority, if the campaign starts a cell with TLS.
    pub authority: Option<Authority>,
    /// Every folder for which `authority` has issued a certificate.
    pub tls_folders: Vec<TlsFolder>,
    /// The folder for the servers' data and the TLS files.
    pub data: PathBuf,
    pub(super) fault_support: FaultSupport,
    /// The `rimlock` binary on which servers and proxies first start.
    pub(super) program: Option<PathBuf>,
    /// The servers and proxies that relays may lead to, each with the address at which it listens.
    pub(super) listeners: Vec<(End, SocketAddr)>,
    logs: PathBuf,
}

impl Cell {
    /// Makes a cell with no processes. [`Self::start`] fills it.
    pub fn new(data: &Path, logs: PathBuf, fault_support: FaultSupport) -> Self {
        Self { data: data.to_owned(), logs, fault_support, ..Self::default() }
    }

    /// Adds a process without starting it.
    pub async fn add(&mut self, job: Job) -> Result<&mut Process> {
        let role = job.role();
        let index = self.processes.len();
        let relays = self.start_relays(End { index, role }).await?;
        let name = format!("{}-{}", role.name(), self.indexes(role).len());
        let mut process = Process::new(name, Setup { job, relays }, &self.logs, self.tally.clone());
        if role != Role::Generator {
            process.program = self.program.clone();
        }
        if self.fault_support.power_cuts {
            process.record_disk()?;
        }
        self.processes.push(process);
        Ok(&mut self.processes[index])
    }

    /// Makes the process that was added last reach the servers and proxies through the meter.
    pub fn meter_last(&mut self) -> Result<()> {
        let relays = &mut self.processes.last_mut().expect("a process was added").setup.relays;
        for &(_, address) in &self.listeners {
            match relays.iter_mut().find(|(dialled, _)| *dialled == address) {
                Some((_, relay)) => *relay = self.meter.add(*relay)?,
                None => relays.push((address, self.meter.add(address)?)),
            }
        }
        Ok(())
    }

    /// Starts a relay to each process that `dialer` may call, if the run needs relays.
    async fn start_relays(&mut self, dialer: End) -> Result<Vec<(SocketAddr, SocketAddr)>> {
        let mut relays = Vec::new();
        if !self.fault_support.relays {
            return Ok(relays);
        }
        for &(listener, address) in &self.listeners {
            // Every process calls servers, but only generators call proxies.
            let may_call = listener.role == Role::Server || dialer.role == Role::Generator;
            if may_call && listener.index != dialer.index {
                relays.push((address, self.links.add(dialer, listener, address).await?));
            }
        }
        Ok(relays)
    }

    pub async fn status(&self) -> Result<CellStatus, Failure> {
        admin::status(&self.dialer, &self.endpoints).await
    }

    pub async fn survey(&self) -> Result<admin::Survey, Failure> {
        admin::survey(&self.dialer, &self.endpoints).await
    }

    /// Returns the indexes in `processes` of those that have this role.
    pub fn indexes(&self, role: Role) -> Vec<usize> {
        (0..self.processes.len()).filter(|&index| self.processes[index].role() == role).collect()
    }

    pub fn with_role(&mut self, role: Role) -> impl Iterator<Item = &mut Process> {
        self.processes.iter_mut().filter(move |process| process.role() == role)
    }

    pub async fn order_generators(&mut self, order: Order) {
        for generator in self.with_role(Role::Generator) {
            generator.order(order).await;
        }
    }

    /// Waits until every process of this role has reached `stage`. The timeout is for each in turn.
    pub async fn wait_for(&mut self, role: Role, stage: Stage, timeout: Duration) -> Result<()> {
        for process in self.with_role(role) {
            process.wait_for(stage, timeout).await?;
        }
        Ok(())
    }

    /// Kills every process, and waits until all are gone. Returns the first error, if there was
    /// one.
    pub async fn end(&mut self) -> Result<()> {
        let mut result = Ok(());
        for process in self.processes.iter_mut().rev() {
            result = result.and(process.end(Duration::ZERO).await);
        }
        result
    }
}

/// Each election in any partition raises this sum, so the rise in the sum counts the elections.
pub fn sum_of_epochs(status: &CellStatus) -> u64 {
    status.partitions.iter().map(|partition| partition.epoch.0).sum()
}

//! The processes of one run: servers and proxies, unless the cell exists already, and generators.

mod links;
mod process;
mod program;

use std::{
    collections::VecDeque,
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use links::{End, Links};
use parking_lot::Mutex;
pub use process::Process;
use rimlock_admin as admin;
use rimlock_proto::{Endpoint, Failure};
use rimlock_transport::net::Dialer;
use rimlock_types::CellStatus;

use crate::{
    campaign,
    child::{Job, Serving, Setup, Stage},
    measure::{Role, Tally},
    tls::{Authority, Holder, Identity},
};

const START_PATIENCE: Duration = Duration::from_secs(60);
/// Below the ports that systems give to outgoing connections, so that a restart finds its own free.
const PORTS: Range<u16> = 20_000..32_000;
/// In a run with power cuts, servers checkpoint this often, so that cuts also tear checkpoints.
const POWER_CUT_CHECKPOINT_ENTRIES: u64 = 100;

#[derive(Default)]
pub struct Cell {
    pub processes: Vec<Process>,
    pub links: Links,
    /// Where the servers listen, in the order of their processes, or an existing cell's endpoints.
    pub endpoints: Vec<Endpoint>,
    pub proxies: Vec<Endpoint>,
    pub tally: Arc<Mutex<Tally>>,
    /// The servers that steps will add, by number.
    pub spares: VecDeque<usize>,
    /// Who the clients are. In a cell that the campaign starts, they have no role.
    pub client: Identity,
    /// For the operator's calls.
    pub dialer: Dialer,
    /// Whether the servers are started so that their power can be cut.
    pub has_power_cuts: bool,
    pub authority: Option<Authority>,
    pub holders: Vec<Holder>,
    pub data: PathBuf,
    /// Relays cost time, so they are used only where a link is to fail.
    relayed: bool,
    /// The `rimlock` binary on which servers and proxies first start.
    program: Option<PathBuf>,
    listeners: Vec<(End, SocketAddr)>,
    logs: PathBuf,
}

impl Cell {
    pub fn new(data: &Path, logs: PathBuf, relayed: bool) -> Self {
        Self { data: data.to_owned(), logs, relayed, ..Self::default() }
    }

    /// Returns once every partition has a master and every proxy listens.
    pub async fn start(&mut self, settings: &campaign::Cell, spares: usize) -> Result<()> {
        if !settings.is_ours() {
            self.endpoints = Endpoint::parse_list(&settings.endpoints.join(","))?;
            let (dir, server_name) = (settings.tls_dir.clone(), settings.tls_server_name.clone());
            self.client = Identity { dir, server_name };
            self.dialer = self.client.dialer()?;
            return Ok(());
        }
        self.program = settings.program.clone();
        self.authority = settings.tls.then(Authority::new).transpose()?;
        self.client = self.enrol("loadtest")?;
        self.dialer = self.enrol("rimlock-admin")?.dialer()?;

        let running = settings.servers + settings.proxies;
        let addresses = free_addresses(2 * (running + spares))?;
        let (listens, https) = addresses.split_at(running + spares);
        let (servers, proxies) = listens[..running].split_at(settings.servers);
        self.endpoints = servers.iter().map(|&address| address.into()).collect();
        self.proxies = proxies.iter().map(|&address| address.into()).collect();
        let role = |place| if place < settings.servers { Role::Server } else { Role::Proxy };
        let listener = |(place, &address)| (End { place, role: role(place) }, address);
        self.listeners = listens[..running].iter().enumerate().map(listener).collect();
        let serving = |place: usize, identity| Serving {
            identity,
            listen: listens[place],
            http: https[place],
            lease: settings.lease.map(|lease| lease.0),
            max_lease: settings.max_lease.map(|lease| lease.0),
        };
        let server = |cell: &mut Self, place| {
            anyhow::Ok(Job::Server {
                serving: serving(place, cell.enrol("rimlock-server")?),
                data: cell.data.join(format!("server-{place}")),
                skip_gate_wait: settings.skip_gate_wait,
                checkpoint_entries: cell.has_power_cuts.then_some(POWER_CUT_CHECKPOINT_ENTRIES),
            })
        };

        for place in 0..settings.servers {
            let job = server(self, place)?;
            self.add(Role::Server, job).await?.start().await?;
        }
        self.reach(Role::Server, Stage::Ready, START_PATIENCE).await?;
        let mut options = rimlock_types::InitOptions::default();
        (options.partitions, options.replicas) = (settings.partitions, settings.replicas);
        admin::init(&self.dialer, &self.endpoints, options)
            .await
            .context("cannot form the cell")?;

        for place in settings.servers..running {
            let serving = serving(place, self.enrol("rimlock-proxy")?);
            let servers = servers.iter().map(ToString::to_string).collect();
            self.add(Role::Proxy, Job::Proxy { serving, servers }).await?.start().await?;
        }
        for place in running..listens.len() {
            let job = server(self, place)?;
            self.add(Role::Server, job).await?;
        }
        self.spares = (settings.servers..settings.servers + spares).collect();
        self.reach(Role::Proxy, Stage::Ready, START_PATIENCE).await
    }

    /// Gives a new process its TLS files, if the cell has an authority.
    fn enrol(&mut self, principal: &'static str) -> Result<Identity> {
        let Some(authority) = &self.authority else { return Ok(Identity::default()) };
        let holder =
            Holder { dir: self.data.join(format!("tls-{}", self.holders.len())), principal };
        holder.trust(&[authority])?;
        authority.issue(&holder)?;
        self.holders.push(holder.clone());
        Ok(holder.identity())
    }

    /// The process is yet to be started.
    pub async fn add(&mut self, role: Role, job: Job) -> Result<&mut Process> {
        let caller = End { place: self.processes.len(), role };
        let mut detours = Vec::new();
        for &(callee, address) in self.listeners.iter().filter(|_| self.relayed) {
            if callee.place != caller.place
                && (callee.role == Role::Server || role == Role::Generator)
            {
                detours.push((address, self.links.add(caller, callee, address).await?));
            }
        }
        let name = format!("{}-{}", role.name(), self.places(role).len());
        let mut process =
            Process::new(name, Setup { job, detours }, &self.logs, self.tally.clone());
        process.program = self.program.clone().filter(|_| role != Role::Generator);
        self.processes.push(process);
        if self.has_power_cuts {
            self.processes[caller.place].record_disk()?;
        }
        Ok(&mut self.processes[caller.place])
    }

    pub async fn status(&self) -> Result<CellStatus, Failure> {
        admin::status(&self.dialer, &self.endpoints).await
    }

    pub async fn survey(&self) -> Result<admin::Survey, Failure> {
        admin::survey(&self.dialer, &self.endpoints).await
    }

    pub fn places(&self, role: Role) -> Vec<usize> {
        (0..self.processes.len()).filter(|&place| self.processes[place].role() == role).collect()
    }

    pub fn each(&mut self, role: Role) -> impl Iterator<Item = &mut Process> {
        self.processes.iter_mut().filter(move |process| process.role() == role)
    }

    pub async fn reach(&mut self, role: Role, stage: Stage, patience: Duration) -> Result<()> {
        for process in self.each(role) {
            process.reach(stage, patience).await?;
        }
        Ok(())
    }

    /// Kills every process, and waits until all are gone.
    pub async fn end(&mut self) -> Result<()> {
        let mut result = Ok(());
        for process in self.processes.iter_mut().rev() {
            result = result.and(process.end(Duration::ZERO).await);
        }
        result
    }
}

/// It rises by one with each election, in whichever partition.
pub fn epochs(status: &CellStatus) -> u64 {
    status.partitions.iter().map(|partition| partition.epoch.0).sum()
}

pub fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let candidates = (0..10_000).map(|_| (Ipv4Addr::LOCALHOST, rand::random_range(PORTS)));
    let bind = |address| Some((TcpListener::bind(address).ok()?, UdpSocket::bind(address).ok()?));
    let held: Vec<_> = candidates.filter_map(bind).take(count).collect();
    anyhow::ensure!(held.len() == count, "too few free ports in {PORTS:?}");
    held.iter().map(|(listener, _)| Ok(listener.local_addr()?)).collect()
}

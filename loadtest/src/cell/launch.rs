//! Starts and forms a cell on loopback, or prepares to use an existing one.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use rimlock_proto::Endpoint;
use rimlock_types::InitOptions;

use super::{Cell, links::End, ports::free_addresses};
use crate::{
    campaign::CellSettings,
    measure::Role,
    protocol::{Job, ProxyJob, ServerJob, Serving, Stage},
    tls::{Authority, Identity, TlsFolder},
};

const START_TIMEOUT: Duration = Duration::from_secs(60);
/// In a run with power cuts, servers checkpoint this often, so that cuts also tear checkpoints.
const POWER_CUT_CHECKPOINT_ENTRIES: u64 = 100;

/// The addresses of one server or proxy.
#[derive(Clone, Copy)]
struct Addresses {
    listen: SocketAddr,
    http: SocketAddr,
}

impl Cell {
    /// Returns once every partition has a master and every proxy listens. `spares` further servers
    /// are prepared but not started, for steps to add. For an existing cell, nothing is started.
    pub async fn start(&mut self, settings: &CellSettings, spares: usize) -> Result<()> {
        if settings.is_existing() {
            return self.use_existing(settings);
        }
        self.program = settings.program.clone();
        if settings.tls {
            self.authority = Some(Authority::new()?);
        }
        self.client_identity = self.issue_identity("loadtest")?;
        self.dialer = self.issue_identity("rimlock-admin")?.dialer()?;

        let addresses = choose_addresses(settings.servers + settings.proxies + spares)?;
        let (servers, rest) = addresses.split_at(settings.servers);
        let (proxies, spare_servers) = rest.split_at(settings.proxies);
        self.endpoints = servers.iter().map(|server| server.listen.into()).collect();
        self.proxies = proxies.iter().map(|proxy| proxy.listen.into()).collect();
        // A process needs its relays when it starts, so every listener must be known beforehand.
        for (index, process) in servers.iter().chain(proxies).enumerate() {
            let role = if index < servers.len() { Role::Server } else { Role::Proxy };
            self.listeners.push((End { index, role }, process.listen));
        }

        for &server in servers {
            let job = self.server_job(settings, server)?;
            self.add(job).await?.start().await?;
        }
        self.wait_for(Role::Server, Stage::Ready, START_TIMEOUT).await?;
        self.form(settings).await?;

        for &proxy in proxies {
            let job = Job::Proxy(ProxyJob {
                serving: self.serving(settings, proxy, "rimlock-proxy")?,
                servers: servers.iter().map(|server| server.listen.to_string()).collect(),
            });
            self.add(job).await?.start().await?;
        }
        for &spare in spare_servers {
            let job = self.server_job(settings, spare)?;
            self.add(job).await?;
        }
        self.spares = (settings.servers..settings.servers + spares).collect();
        self.wait_for(Role::Proxy, Stage::Ready, START_TIMEOUT).await
    }

    fn use_existing(&mut self, settings: &CellSettings) -> Result<()> {
        self.endpoints = Endpoint::parse_list(&settings.endpoints.join(","))?;
        self.client_identity = Identity {
            dir: settings.tls_dir.clone(),
            server_name: settings.tls_server_name.clone(),
        };
        self.dialer = self.client_identity.dialer()?;
        Ok(())
    }

    async fn form(&self, settings: &CellSettings) -> Result<()> {
        let mut options = InitOptions::default();
        options.partitions = settings.partitions;
        options.replicas = settings.replicas;
        let formed = rimlock_admin::init(&self.dialer, &self.endpoints, options).await;
        formed.context("cannot form the cell")?;
        Ok(())
    }

    /// Returns the job of a server that is the next process to be added.
    fn server_job(&mut self, settings: &CellSettings, addresses: Addresses) -> Result<Job> {
        let has_power_cuts = self.fault_support.power_cuts;
        Ok(Job::Server(ServerJob {
            serving: self.serving(settings, addresses, "rimlock-server")?,
            data: self.data.join(format!("server-{}", self.processes.len())),
            skip_gate_wait: settings.skip_gate_wait,
            halve_transactions: settings.halve_transactions,
            checkpoint_entries: has_power_cuts.then_some(POWER_CUT_CHECKPOINT_ENTRIES),
        }))
    }

    fn serving(
        &mut self,
        settings: &CellSettings,
        Addresses { listen, http }: Addresses,
        principal: &'static str,
    ) -> Result<Serving> {
        Ok(Serving {
            identity: self.issue_identity(principal)?,
            listen,
            http,
            lease: settings.lease.map(|lease| lease.0),
            max_lease: settings.max_lease.map(|lease| lease.0),
            file_limit: settings.file_limit,
        })
    }

    /// Writes a new folder of TLS files for `principal`, if the cell has an authority.
    fn issue_identity(&mut self, principal: &'static str) -> Result<Identity> {
        let Some(authority) = &self.authority else { return Ok(Identity::default()) };
        let dir = self.data.join(format!("tls-{}", self.tls_folders.len()));
        let folder = TlsFolder { dir, principal };
        folder.trust(&[authority])?;
        authority.issue(&folder)?;
        self.tls_folders.push(folder.clone());
        Ok(folder.identity())
    }
}

fn choose_addresses(processes: usize) -> Result<Vec<Addresses>> {
    let free = free_addresses(2 * processes)?;
    let (listens, https) = free.split_at(processes);
    Ok(listens.iter().zip(https).map(|(&listen, &http)| Addresses { listen, http }).collect())
}

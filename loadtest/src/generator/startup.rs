//! Starts one client: connects it, warms its cache, and sets up what it keeps for the whole run.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use rimlock_client::{Builder, Client, Connections, Create, OpenOptions};
use tokio::sync::OnceCell;

use super::{
    client::LoadClient,
    event_writer::EventWriter,
    locks, observer,
    shared::Generator,
    sharing,
    watcher::{self, NodeKind},
};
use crate::{campaign::Op, protocol::GeneratorJob};

/// One client in this many also watches the directory of ephemeral files.
const CLIENTS_PER_DIRECTORY_WATCHER: usize = 5;
/// This is longer than any run, so that the library never ends the session of an idle client.
const IDLE_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);

/// What the clients on one set of connections share.
pub struct Pool {
    connections: Connections,
    /// The client that the others are made from, under `share_discovery`. It starts no session.
    original: OnceCell<Option<Client>>,
}

impl Pool {
    pub fn new(job: &GeneratorJob) -> Result<Self> {
        Ok(Self { connections: job.identity.connections()?, original: OnceCell::new() })
    }

    /// Returns `None` if the load stops before the client has connected.
    async fn connect(&self, generator: &Generator, number: usize) -> Option<Client> {
        let job = &generator.job;
        let connect = async |turn| {
            let builder = builder(job, endpoints(job, turn)).connections(self.connections.clone());
            generator.retry(|| builder.clone().connect()).await
        };
        if !job.settings.clients.share_discovery {
            return connect(number).await;
        }
        let turn = number / job.settings.clients.per_connection;
        self.original.get_or_init(|| connect(turn)).await.as_ref().map(Client::reconnect)
    }
}

/// Connects the writer of the `events` preset.
pub async fn start_event_writer(generator: &Generator) -> Result<()> {
    let job = &generator.job;
    let builder = builder(job, job.endpoints.join(",")).connections(job.identity.connections()?);
    if let Some(client) = generator.retry(|| builder.clone().connect()).await {
        generator.event_writer.get_or_init(|| EventWriter::new(client));
    }
    Ok(())
}

/// Returns `None` if the load stops before the client has connected.
pub async fn start_client(
    generator: &Arc<Generator>,
    number: usize,
    pool: &Pool,
) -> Option<Arc<LoadClient>> {
    let GeneratorJob { load, layout, settings, clock, incarnation, origin, .. } = &generator.job;
    let started_ns = clock.now();
    let session = pool.connect(generator, number).await?;
    let client = LoadClient::new(generator, number, session);

    // If every client takes `each` consecutive numbers, these are this client's.
    let own_numbers = |each: usize| number * each..(number + 1) * each;
    let file = |index| layout.file(load.file(index));
    for path in own_numbers(load.warm_files).map(file) {
        generator.retry(|| client.read(client.session(), &path)).await;
    }
    for path in own_numbers(load.watches).map(file) {
        watcher::start(&client, path, NodeKind::File).await;
    }
    if load.watches > 0
        && load.includes(Op::Ephemeral)
        && number.is_multiple_of(CLIENTS_PER_DIRECTORY_WATCHER)
    {
        watcher::start(&client, layout.ephemerals_directory(), NodeKind::Directory).await;
    }
    if settings.workload.observe {
        observer::start(&client).await;
    }
    if settings.workload.shards > 0 {
        sharing::own_shards(&client).await;
    }
    for lock_number in own_numbers(settings.workload.held_locks) {
        locks::hold_to_end(&client, layout.held_lock(&origin.group, lock_number)).await;
    }
    for file_number in own_numbers(settings.workload.held_ephemerals) {
        let path = layout.held_ephemeral(&origin.group, file_number, *incarnation);
        let options = OpenOptions::new().create(Create::IfMissing).ephemeral(true);
        let options = options.contents(client.caller.new_value());
        let open = || async { client.session().open(&path, options.clone()).await };
        let handle = generator.retry(open).await;
        client.ephemerals.lock().extend(handle);
    }
    client.measure("start", started_ns, &Ok(()));
    Some(client)
}

fn builder(job: &GeneratorJob, endpoints: String) -> Builder {
    let clients = &job.settings.clients;
    let mut builder =
        Client::builder(endpoints).timeout(clients.timeout.0).idle_timeout(IDLE_TIMEOUT);
    if let Some(lease) = clients.lease {
        builder = builder.lease(lease.0);
    }
    if let Some(grace) = clients.grace {
        builder = builder.grace(grace.0);
    }
    if clients.cache { builder } else { builder.cache_bytes(0) }
}

/// Returns the endpoints of the client with this number. Direct and proxied clients are
/// interleaved, and the clients of each kind take turns at which endpoint they try first.
fn endpoints(job: &GeneratorJob, number: usize) -> String {
    let direct_before = |number: usize| (number as f64 * job.settings.clients.direct) as usize;
    let rotated = |endpoints: &[String], turn: usize| {
        let mut endpoints = endpoints.to_vec();
        let first = turn % endpoints.len();
        endpoints.rotate_left(first);
        endpoints.join(",")
    };
    if job.proxies.is_empty() {
        rotated(&job.endpoints, number)
    } else if direct_before(number + 1) > direct_before(number) {
        rotated(&job.endpoints, direct_before(number))
    } else {
        rotated(&job.proxies, number - direct_before(number))
    }
}

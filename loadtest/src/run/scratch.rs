//! The scratch directory that holds a run's nodes, and the coordinator's own calls on it.
//!
//! The coordinator creates the files before the load, reads them afterwards, and removes them from
//! an existing cell. Each of these jobs has a session of its own, which is closed afterwards, since
//! an idle session would add its KeepAlives to those that are measured.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use rimlock_carrier::discover;
use rimlock_client::{Client, Error};
use rimlock_proto::{Endpoint, limits::MAX_FILE_BYTES};
use rimlock_transport::Env;
use tokio::time::{Instant, sleep};

use crate::{
    campaign::{Fault, Load, Op, Settings},
    cell::Cell,
    clock::Clock,
    history::{Call, Caller, Journal, Kind},
    layout::Layout,
};

/// How many calls the coordinator has under way at once.
const AT_ONCE: usize = 512;
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Shards that have not moved for this long have settled.
const SETTLED_AFTER: Duration = Duration::from_secs(1);

pub struct Scratch {
    pub layout: Layout,
    /// The load of each group, in the order of [`Settings::groups`].
    pub loads: Vec<Load>,
    /// Whether greedy clients need large files to read.
    has_large_files: bool,
    /// Each job makes its session from this client, with `reconnect`.
    client: Client,
    caller: Caller,
    /// How long a job after the load keeps trying.
    settle_timeout: Duration,
}

impl Scratch {
    /// Chooses the run's paths to suit the cell's partitions. This changes nothing in the cell.
    pub async fn choose(
        settings: &Settings,
        faults: &[Fault],
        cell: &Cell,
        clock: Clock,
        journal: Arc<Journal>,
    ) -> Result<Self> {
        let contact = discover(&Env::real(cell.dialer.clone()), &cell.endpoints).await?;
        let layout = Layout::new(&contact.map)?;
        let load_of = |(_, of_group)| Load::of(&of_group, layout.directories.len());
        Ok(Self {
            loads: settings.groups().into_iter().map(load_of).collect(),
            has_large_files: faults.iter().any(|fault| fault.kind.reads_large_files()),
            layout,
            client: connect(cell).await?,
            caller: Caller::new("coordinator".to_owned(), clock, journal),
            settle_timeout: settings.settle_timeout(),
        })
    }

    /// Connects to the cell's present members. The coordinator makes no call on the namespace
    /// during the load, so its client has not learnt of the servers that steps have added.
    pub async fn use_present_members(&mut self, cell: &Cell) -> Result<()> {
        self.client = connect(cell).await?;
        Ok(())
    }

    /// Returns the path and the size of each file that exists before the load starts. A file
    /// that several groups use has the size that the first of them gives.
    fn files(&self) -> impl Iterator<Item = (String, usize)> {
        let Self { layout, loads, has_large_files, .. } = self;
        let elections = self.count_for(Op::Elect).max(self.count_for(Op::Leader));
        let large_files = if *has_large_files { layout.directories.len() } else { 0 };
        let file = |number| {
            let load = loads.iter().find(|load| load.file_numbers().contains(&number))?;
            Some((layout.file(number), load.bytes_of(number)))
        };
        let end = loads.iter().map(|load| load.file_numbers().end).max().unwrap_or(0);
        ((0..end).filter_map(file))
            .chain((0..large_files).map(|number| (layout.large_file(number), MAX_FILE_BYTES)))
            .chain((0..elections).map(|number| (layout.election(number), 0)))
            .chain(layout.probes().map(|path| (path, 0)))
    }

    /// How many of the locks, or of the like, the groups that perform `op` use.
    fn count_for(&self, op: Op) -> usize {
        self.loads.iter().filter(|load| load.includes(op)).map(|load| load.locks).max().unwrap_or(0)
    }

    fn banks(&self) -> impl Iterator<Item = String> {
        (0..self.count_for(Op::Transfer)).map(|number| self.layout.bank(number))
    }

    fn queues(&self) -> impl Iterator<Item = String> {
        (0..self.count_for(Op::Sequential)).map(|number| self.layout.queue(number))
    }

    pub async fn create(&self) -> Result<()> {
        let client = self.client.reconnect();
        let created = async {
            let others =
                self.banks().chain(self.queues()).chain([self.layout.ephemerals_directory()]);
            for directory in self.layout.directories.iter().cloned().chain(others) {
                client.mkdir_all(&directory).await?;
            }
            let put =
                async |(path, bytes): (String, _)| self.caller.put(&client, &path, bytes).await;
            stream::iter(self.files().map(Ok)).try_for_each_concurrent(AT_ONCE, put).await
        };
        let created = created.await;
        client.close().await;
        created.with_context(|| format!("cannot create {}", self.layout.root))
    }

    /// Reads every file, which shows whether the acknowledged writes have survived.
    pub async fn read_all(&self) {
        let client = self.client.reconnect();
        let give_up = Instant::now() + self.settle_timeout;
        let read = async |(path, _): (String, usize)| {
            let get = async || {
                let (call, result) = self.caller.get(&client, &path).await;
                (vec![call], result)
            };
            self.record_final(give_up, get).await;
        };
        stream::iter(self.files()).for_each_concurrent(AT_ONCE, read).await;
        for bank in self.banks() {
            self.record_final(give_up, async || self.caller.audit(&client, &bank).await).await;
        }
        for queue in self.queues() {
            self.record_final(give_up, async || self.caller.list_queue(&client, &queue).await)
                .await;
        }
        client.close().await;
    }

    /// Repeats `read` until it succeeds or it is time to `give_up`, and records its last calls.
    async fn record_final<T>(
        &self,
        give_up: Instant,
        read: impl AsyncFn() -> (Vec<Call>, Result<T, Error>),
    ) {
        loop {
            let (calls, result) = read().await;
            if result.is_ok() || Instant::now() >= give_up {
                for call in calls {
                    self.caller.journal.add(&Call { is_final: true, ..call });
                }
                return;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Waits until the `shards` of `group` have stopped moving among its `workers`, and records when
    /// that was. Only the workers' own records say who has which shard.
    pub async fn await_settled(&self, group: &str, shards: u32, workers: usize) {
        let client = self.client.reconnect();
        let directory = self.layout.shards(group);
        let look = async || {
            let mut call = self.caller.begin(Kind::Settled, &directory);
            let result = async {
                let before = client.list(&directory).await?;
                sleep(SETTLED_AFTER).await;
                let entries = client.list(&directory).await?;
                let owned = entries.iter().filter(|entry| entry.stat.lock.is_some()).count();
                let joined = entries.iter().filter(|entry| entry.stat.ephemeral).count();
                if entries == before && (owned, joined) == (shards as usize, workers) {
                    return Ok(());
                }
                Err(Error::Busy(format!("{joined} workers have {owned} shards, and go on moving")))
            };
            let result = result.await;
            call.end(self.caller.clock.now(), &result);
            (vec![Call { value: workers.to_string(), number: Some(shards.into()), ..call }], result)
        };
        self.record_final(Instant::now() + self.settle_timeout, look).await;
        client.close().await;
    }

    pub async fn list_ephemerals(&self) -> Result<Vec<String>> {
        let client = self.client.reconnect().with_timeout(self.settle_timeout);
        let entries = client.list(&self.layout.ephemerals_directory()).await;
        client.close().await;
        let entries = entries.context("cannot list the ephemeral files")?;
        Ok(entries.into_iter().map(|entry| entry.name).collect())
    }

    /// Waits for the ephemeral files to go after all clients have closed, and records any that
    /// remain.
    pub async fn look_for_leftovers(&self) {
        let client = self.client.reconnect();
        let give_up = Instant::now() + self.settle_timeout;
        loop {
            let (call, result) =
                self.caller.list(&client, &self.layout.ephemerals_directory()).await;
            if (result.is_ok() && call.value.is_empty()) || Instant::now() >= give_up {
                self.caller.journal.add(&Call { call: Kind::Leftovers, is_final: true, ..call });
                return client.close().await;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Removes the scratch directory. This may take several attempts, since a file cannot be
    /// deleted while the session of a killed client still holds its lock.
    pub async fn remove(&self) -> Result<()> {
        let give_up = Instant::now() + self.settle_timeout;
        loop {
            let client = self.client.reconnect();
            let removed = remove_tree(&client, &self.layout.root).await;
            client.close().await;
            if removed.is_ok() || Instant::now() >= give_up {
                let advice =
                    || format!("cannot remove {0}: try `rimlock rm -r {0}`", self.layout.root);
                return removed.with_context(advice);
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}

async fn connect(cell: &Cell) -> Result<Client> {
    let endpoints: Vec<_> = cell.endpoints.iter().map(Endpoint::to_string).collect();
    let builder =
        Client::builder(endpoints.join(",")).connections(cell.client_identity.connections()?);
    Ok(builder.cache_bytes(0).timeout(CALL_TIMEOUT).connect().await?)
}

/// Removes a directory and everything below it. A node that is already gone is no error.
async fn remove_tree(client: &Client, path: &str) -> Result<(), Error> {
    let entries = match client.list(path).await {
        Err(Error::NotFound(_)) => return Ok(()),
        entries => entries?,
    };
    let remove_child = async |entry: rimlock_client::Entry| {
        let child = format!("{path}/{}", entry.name);
        if entry.stat.is_directory() {
            Box::pin(remove_tree(client, &child)).await
        } else {
            remove_node(client, &child).await
        }
    };
    let removals = stream::iter(entries).map(remove_child).buffer_unordered(AT_ONCE);
    // Every child is tried, even after one has failed.
    for removed in removals.collect::<Vec<_>>().await {
        removed?;
    }
    remove_node(client, path).await
}

async fn remove_node(client: &Client, path: &str) -> Result<(), Error> {
    match client.delete(path).await {
        Err(Error::NotFound(_)) => Ok(()),
        result => result,
    }
}

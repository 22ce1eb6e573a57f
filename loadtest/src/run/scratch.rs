//! The coordinator's own client: it makes a run's files, reads them at the end, and removes them.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use rimlock_carrier::discover;
use rimlock_client::{Client, Error};
use rimlock_proto::Endpoint;
use rimlock_transport::Env;
use tokio::time::{Instant, sleep};

use crate::{
    campaign::{Load, Op, Settings},
    cell::Cell,
    clock::Clock,
    generator::Caller,
    history::{Call, Kind},
    journal::Journal,
    layout::Layout,
};

const AT_ONCE: usize = 512;
const CALL_PATIENCE: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Scratch {
    pub layout: Layout,
    pub load: Load,
    client: Client,
    caller: Caller,
    patience: Duration,
}

impl Scratch {
    /// Changes nothing in the cell yet.
    pub async fn choose(
        settings: &Settings,
        cell: &Cell,
        clock: Clock,
        journal: Arc<Journal>,
    ) -> Result<Self> {
        let contact = discover(&Env::real(cell.dialer.clone()), &cell.endpoints).await?;
        let layout = Layout::new(&contact.map)?;
        Ok(Self {
            load: Load::of(settings, layout.directories.len()),
            layout,
            client: connect(cell).await?,
            caller: Caller::new("coordinator".to_owned(), clock, journal),
            patience: settings.patience(),
        })
    }

    /// It makes no call during the load, and so has not learnt of any new servers.
    pub async fn follow(&mut self, cell: &Cell) -> Result<()> {
        self.client = connect(cell).await?;
        Ok(())
    }

    /// Each file that exists before the load starts, and its size.
    fn files(&self) -> impl Iterator<Item = (String, usize)> {
        let (layout, load) = (&self.layout, &self.load);
        let elections = if load.does(Op::Elect) || load.does(Op::Leader) { load.locks } else { 0 };
        ((0..load.files).map(|number| (layout.file(number), load.bytes_of(number))))
            .chain((0..elections).map(|number| (layout.election(number), 0)))
            .chain(layout.probes().map(|path| (path, 0)))
    }

    pub async fn create(&self) -> Result<()> {
        let client = self.client.reconnect();
        let created = async {
            for directory in self.layout.directories.iter().chain([&self.layout.members()]) {
                client.mkdir_all(directory).await?;
            }
            let put =
                async |(path, bytes): (String, _)| self.caller.put(&client, &path, bytes).await;
            stream::iter(self.files().map(Ok)).try_for_each_concurrent(AT_ONCE, put).await
        };
        let created = created.await;
        // An idle session would add its KeepAlives to those that are measured.
        client.close().await;
        created.with_context(|| format!("cannot create {}", self.layout.root))
    }

    /// Reads every file, which shows whether the acknowledged writes have survived.
    pub async fn read_all(&self) {
        let (client, give_up) = (self.client.reconnect(), Instant::now() + self.patience);
        let read = async |(path, _): (String, usize)| loop {
            let (call, result) = self.caller.get(&client, &path).await;
            if result.is_ok() || Instant::now() >= give_up {
                self.caller.journal.add(&Call { is_final: true, ..call });
                return;
            }
            sleep(RETRY_PAUSE).await;
        };
        stream::iter(self.files()).for_each_concurrent(AT_ONCE, read).await;
        client.close().await;
    }

    pub async fn count_held_ephemerals(&self) -> Result<usize> {
        let client = self.client.reconnect().with_timeout(self.patience);
        let entries = client.list(&self.layout.members()).await;
        client.close().await;
        let entries = entries.context("cannot list the ephemeral files")?;
        Ok(Layout::count_held_ephemerals(entries.iter().map(|entry| entry.name.as_str())))
    }

    /// Waits for the ephemeral files to go, now that no client is left.
    pub async fn look_for_leftovers(&self) {
        let (client, give_up) = (self.client.reconnect(), Instant::now() + self.patience);
        loop {
            let (call, result) = self.caller.names(&client, &self.layout.members()).await;
            if (result.is_ok() && call.value.is_empty()) || Instant::now() >= give_up {
                self.caller.journal.add(&Call { call: Kind::Leftovers, is_final: true, ..call });
                return client.close().await;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// The locks of clients that were killed keep their files until their sessions have ended.
    pub async fn remove(&self) -> Result<()> {
        let give_up = Instant::now() + self.patience;
        loop {
            let client = self.client.reconnect();
            let removed = remove_tree(&client, self.layout.root.clone(), true).await;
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
    let builder = Client::builder(endpoints.join(",")).connections(cell.client.connections()?);
    Ok(builder.cache_bytes(0).timeout(CALL_PATIENCE).connect().await?)
}

async fn remove_tree(client: &Client, path: String, is_directory: bool) -> Result<(), Error> {
    let remove = async {
        if is_directory {
            let child = |entry: rimlock_client::Entry| {
                let path = format!("{path}/{}", entry.name);
                Box::pin(remove_tree(client, path, entry.stat.is_directory()))
            };
            let children = stream::iter(client.list(&path).await?).map(child);
            let results: Vec<_> = children.buffer_unordered(AT_ONCE).collect().await;
            results.into_iter().collect::<Result<(), _>>()?;
        }
        client.delete(&path).await
    };
    match remove.await {
        Err(Error::NotFound(_)) => Ok(()),
        result => result,
    }
}

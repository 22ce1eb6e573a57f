//! A service's members: ephemeral files in one directory.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::{Live, Task, if_found, ride_out};
use crate::{Client, Create, Entry, Error, Handle, OpenOptions, Result, files::parse};

/// The members of one service.
///
/// ```no_run
/// # use rimlock_client::recipes::Registry;
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let web = Registry::new(&client, "/svc/web");
/// let _registration = web.register("web-1", "10.0.0.7:8080").await?;
/// let mut members = web.observe().await?;
/// loop {
///     println!("{} members", members.changed().await?.len());
/// }
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Registry {
    client: Client,
    directory: String,
}

/// One file of a [`Registry`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its name in the directory.
    pub name: String,
    /// What it registered, such as its address.
    pub value: Bytes,
}

/// Keeps a member registered: if its session expires or its file is deleted, it registers again.
/// Dropping it withdraws the member in the background.
#[derive(Debug)]
#[must_use = "dropping it withdraws the member"]
pub struct Registration {
    withdraw: oneshot::Sender<()>,
    task: Task<Result<()>>,
    ended: Option<Result<()>>,
}

impl Registry {
    /// The registry in `directory`, which the first member creates.
    pub fn new(client: &Client, directory: &str) -> Self {
        Self { client: client.clone(), directory: directory.to_owned() }
    }

    /// Adds a member, first waiting for an earlier one of that name to go. It fails with
    /// [`Error::Exists`] if a permanent node has the name.
    pub async fn register(&self, name: &str, value: impl AsRef<[u8]>) -> Result<Registration> {
        let path = parse(&self.directory)?.join(name).map_err(Error::of_path)?;
        if name.is_empty() || name.contains('/') {
            return Err(Error::Invalid(format!("{name:?} is not a name within a directory")));
        }
        let options = OpenOptions::new().create(Create::Must).ephemeral(true);
        let options = options.lock_delay(Duration::ZERO).contents(value);
        let entrant = Entrant { client: self.client.uncached(), path: path.to_string(), options };
        let handle = entrant.enter().await?;
        let (withdraw, withdrawn) = oneshot::channel();
        let task = Task(tokio::spawn(entrant.stay_until(withdrawn, handle)));
        Ok(Registration { withdraw, task, ended: None })
    }

    /// The members, in order of their names. Permanent files count too, except one whose
    /// [leader has gone](crate::Stat::leader_gone).
    pub async fn members(&self) -> Result<Vec<Member>> {
        let entries = if_found(self.client.list_with_contents(&self.directory).await)?;
        let member = |entry: Entry| Some(Member { name: entry.name, value: entry.contents? });
        let live = entries.into_iter().flatten().filter(|entry| !entry.stat.leader_gone());
        Ok(live.filter_map(member).collect())
    }

    /// Follows the [`members`](Self::members).
    pub async fn observe(&self) -> Result<Live<Vec<Member>>> {
        let read = |client, directory| async move { Self { client, directory }.members().await };
        Live::start(&self.client, &self.directory, read, |members| Ok(members.clone())).await
    }
}

impl Registration {
    /// Ends if the member cannot be registered again, for a reason other than an outage.
    pub async fn failed(&mut self) -> Error {
        if self.ended.is_none() {
            self.ended = Some((&mut self.task.0).await.unwrap_or(Err(Error::Closed)));
        }
        self.ended.clone().and_then(Result::err).unwrap_or(Error::Closed)
    }

    /// Withdraws the member, and returns once the cell has taken that in.
    pub async fn withdraw(mut self) -> Result<()> {
        if self.ended.is_some() || self.withdraw.send(()).is_err() {
            return Ok(());
        }
        (&mut self.task.0).await.unwrap_or(Err(Error::Closed))
    }
}

struct Entrant {
    client: Client,
    path: String,
    options: OpenOptions,
}

impl Entrant {
    async fn enter(&self) -> Result<Handle> {
        let Self { client, path, options } = self;
        loop {
            match client.open(path, options.clone()).await {
                Err(Error::Exists(_)) => {}
                result => return result,
            }
            let mut watch = client.watch(path).await?;
            while let Some(stat) = watch.stat() {
                if !stat.ephemeral {
                    return Err(Error::Exists(format!("{path} exists, and is permanent")));
                }
                watch.next().await?;
            }
        }
    }

    async fn stay_until(mut self, withdrawn: oneshot::Receiver<()>, handle: Handle) -> Result<()> {
        let mut handle = Some(handle);
        tokio::select! {
            biased;
            _ = withdrawn => {}
            Err(error) = self.stay(&mut handle) => return Err(error),
        }
        match handle {
            Some(handle) => handle.close().await,
            None => Ok(()),
        }
    }

    async fn stay(&mut self, handle: &mut Option<Handle>) -> Result<Infallible> {
        loop {
            let Err(error) = self.hold(handle).await;
            if matches!(error, Error::InvalidHandle(_) | Error::Expired(_)) {
                tracing::warn!("registering {} again: {error}", self.path);
                *handle = None;
            }
            if !matches!(error, Error::InvalidHandle(_)) {
                ride_out(&mut self.client, error).await?;
            }
        }
    }

    async fn hold(&self, handle: &mut Option<Handle>) -> Result<Infallible> {
        let handle = match handle {
            Some(handle) => handle,
            None => handle.insert(self.enter().await?),
        };
        let mut watch = handle.watch().await?;
        loop {
            watch.next().await?;
        }
    }
}

//! Keeps a list of a service's members, as ephemeral files in one directory.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::{
    Live,
    support::{Task, if_found, recover},
};
use crate::{Client, Create, Entry, Error, Handle, OpenOptions, Result, arguments::parse_path};

/// The members of one service. Each member is an ephemeral file in one directory, so a member that
/// dies drops out when its lease runs out.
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

/// One member of a [`Registry`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The name of the member's file in the directory.
    pub name: String,
    /// The value that the member registered, such as its address.
    pub value: Bytes,
}

/// Keeps a member registered. If the session expires or the member's file is deleted, the member is
/// registered again. Dropping the registration withdraws the member in the background.
#[derive(Debug)]
#[must_use = "dropping it withdraws the member"]
pub struct Registration {
    withdraw: oneshot::Sender<()>,
    task: Task<Result<()>>,
    /// The task's result, once it has been awaited.
    ended: Option<Result<()>>,
}

impl Registry {
    /// Refers to the registry in `directory`. This makes no call: the first member creates the
    /// directory.
    pub fn new(client: &Client, directory: &str) -> Self {
        Self { client: client.clone(), directory: directory.to_owned() }
    }

    /// Adds a member, which stays registered until the result is dropped.
    ///
    /// If another member has the same name, the call first waits for that member to go. It fails
    /// with [`Error::Exists`] if a permanent node has the name.
    pub async fn register(&self, name: &str, value: impl AsRef<[u8]>) -> Result<Registration> {
        let path = parse_path(&self.directory)?.join(name).map_err(Error::invalid_path)?;
        if name.is_empty() || name.contains('/') {
            return Err(Error::Invalid(format!("{name:?} is not a name within a directory")));
        }
        let options = OpenOptions::new().create(Create::Must).ephemeral(true);
        let options = options.lock_delay(Duration::ZERO).contents(value);
        let file = MemberFile { client: self.client.uncached(), path: path.to_string(), options };
        let handle = file.create().await?;
        let (withdraw, withdrawn) = oneshot::channel();
        let task = Task(tokio::spawn(file.keep_until(withdrawn, handle)));
        Ok(Registration { withdraw, task, ended: None })
    }

    /// Lists the members, in order of their names. Permanent files count too, except one whose
    /// [leader has gone](crate::Stat::leader_gone).
    pub async fn members(&self) -> Result<Vec<Member>> {
        let entries = if_found(self.client.list_with_contents(&self.directory).await)?;
        let member = |entry: Entry| Some(Member { name: entry.name, value: entry.contents? });
        let live = entries.into_iter().flatten().filter(|entry| !entry.stat.leader_gone());
        Ok(live.filter_map(member).collect())
    }

    /// Returns a value that follows the [`members`](Self::members) in the background.
    pub async fn observe(&self) -> Result<Live<Vec<Member>>> {
        let read = |client, directory| async move { Self { client, directory }.members().await };
        Live::start(&self.client, &self.directory, read, |members| Ok(members.clone())).await
    }
}

impl Registration {
    /// Waits until the member cannot be registered again, and returns the reason. An outage is
    /// never such a reason, so this usually waits for ever.
    pub async fn failed(&mut self) -> Error {
        if self.ended.is_none() {
            self.ended = Some((&mut self.task.0).await.unwrap_or(Err(Error::Closed)));
        }
        self.ended.clone().and_then(Result::err).unwrap_or(Error::Closed)
    }

    /// Withdraws the member, and waits until the cell has closed the member's file.
    pub async fn withdraw(mut self) -> Result<()> {
        if self.ended.is_some() || self.withdraw.send(()).is_err() {
            return Ok(());
        }
        (&mut self.task.0).await.unwrap_or(Err(Error::Closed))
    }
}

/// The ephemeral file of one member.
struct MemberFile {
    client: Client,
    path: String,
    options: OpenOptions,
}

impl MemberFile {
    /// Creates the file, once any earlier ephemeral file of the same name has gone.
    async fn create(&self) -> Result<Handle> {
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

    /// Keeps the file in existence until the member is withdrawn, and then closes it.
    async fn keep_until(mut self, withdrawn: oneshot::Receiver<()>, handle: Handle) -> Result<()> {
        let mut handle = Some(handle);
        tokio::select! {
            biased;
            _ = withdrawn => {}
            Err(error) = self.keep(&mut handle) => return Err(error),
        }
        match handle {
            Some(handle) => handle.close().await,
            None => Ok(()),
        }
    }

    /// Creates the file again whenever it is lost. Returns only with an error that no retry can
    /// mend.
    async fn keep(&mut self, handle: &mut Option<Handle>) -> Result<Infallible> {
        loop {
            let Err(error) = self.watch_until_error(handle).await;
            if matches!(error, Error::InvalidHandle(_) | Error::Expired(_)) {
                tracing::warn!("registering {} again: {error}", self.path);
                *handle = None;
            }
            if !matches!(error, Error::InvalidHandle(_)) {
                recover(&mut self.client, error).await?;
            }
        }
    }

    /// Creates the file if there is no handle on it, and watches it until something goes wrong.
    async fn watch_until_error(&self, handle: &mut Option<Handle>) -> Result<Infallible> {
        let handle = match handle {
            Some(handle) => handle,
            None => handle.insert(self.create().await?),
        };
        let mut watch = handle.watch().await?;
        loop {
            watch.next().await?;
        }
    }
}

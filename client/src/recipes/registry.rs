//! Keeps a list of a service's members, as ephemeral files in one directory.

use std::{convert::Infallible, fmt, time::Duration};

use bytes::Bytes;
use tokio::sync::{oneshot, watch};

use super::{
    live::Live,
    member_updates::MemberUpdates,
    members::{Member, MemberChange, MemberSet},
    support::{Task, if_found, recover},
};
use crate::{
    Client, Create, Error, Handle, OpenOptions, Result, SequentialOptions, arguments::parse_path,
};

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

/// The members of a [`Registry`], and their changes one by one. [`Registry::follow`] creates one.
///
/// A change costs at most one read, however many members there are. Nothing is read between calls
/// of [`changes`](Self::changes), and no writer ever waits for a membership.
///
/// ```no_run
/// # use rimlock_client::recipes::{MemberChange, Registry};
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let mut web = Registry::new(&client, "/svc/web").follow().await?;
/// println!("{} members", web.members().len());
/// loop {
///     for change in web.changes().await? {
///         if let MemberChange::Joined(member) = change {
///             println!("{} has joined", member.name);
///         }
///     }
/// }
/// # }
/// ```
pub struct Membership {
    updates: MemberUpdates,
    members: MemberSet,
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
    path: watch::Receiver<String>,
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
        self.start(Naming::Fixed(path.to_string()), value.as_ref()).await
    }

    /// Adds a member whose name is `prefix` and then a [sequential](Client::put_sequential) number.
    /// A member that has to be registered again gets a new number.
    pub async fn register_sequential(
        &self,
        prefix: &str,
        value: impl AsRef<[u8]>,
    ) -> Result<Registration> {
        let directory = parse_path(&self.directory)?;
        directory.sequential_child(prefix, 0).map_err(Error::invalid_path)?;
        self.start(Naming::Sequential(format!("{directory}/{prefix}")), value.as_ref()).await
    }

    async fn start(&self, naming: Naming, value: &[u8]) -> Result<Registration> {
        let (path_sender, mut path) = watch::channel(String::new());
        let value = Bytes::copy_from_slice(value);
        let file = MemberFile { client: self.client.uncached(), naming, value, path: path_sender };
        let handle = file.create().await?;
        path.mark_unchanged();
        let (withdraw, withdrawn) = oneshot::channel();
        let task = Task(tokio::spawn(file.keep_until(withdrawn, handle)));
        Ok(Registration { withdraw, task, ended: None, path })
    }

    /// Lists the members, in order of their names. Permanent files count too, except one whose
    /// [leader has gone](crate::Stat::leader_gone).
    pub async fn members(&self) -> Result<Vec<Member>> {
        let entries = if_found(self.client.list_with_contents(&self.directory).await)?;
        Ok(entries.into_iter().flatten().filter_map(Member::of).collect())
    }

    /// Returns a value that follows the [`members`](Self::members) in the background.
    ///
    /// A change costs at most one read, however many members there are. The list is built each time
    /// that you ask for it, so use [`follow`](Self::follow) to act on each change of a large registry.
    pub async fn observe(&self) -> Result<Live<Vec<Member>>> {
        let Membership { mut updates, members } = self.follow().await?;
        let list = |members: &MemberSet| members.iter().collect();
        Ok(Live::lazy(members, list, |publisher| async move {
            loop {
                match updates.next().await {
                    Ok(update) => publisher.update(|members| !members.apply(update).is_empty()),
                    Err(failure) => return publisher.fail(failure),
                }
            }
        }))
    }

    /// Reads the [`members`](Self::members), and returns them with a way to wait for their changes.
    pub async fn follow(&self) -> Result<Membership> {
        let (updates, first) =
            MemberUpdates::start(&self.client, parse_path(&self.directory)?).await?;
        let mut members = MemberSet::default();
        members.apply(first);
        Ok(Membership { updates, members })
    }
}

impl Membership {
    /// Returns the members in order of their names, as the changes so far have left them.
    pub fn members(&self) -> impl ExactSizeIterator<Item = Member> {
        self.members.iter()
    }

    /// Returns the value of the member that has this name.
    pub fn get(&self, name: &str) -> Option<&Bytes> {
        self.members.get(name)
    }

    /// Waits for at least one change. Changes to one member may merge, but its last state is always
    /// reported. Dropping the future loses no change, so it can be used in `select!`.
    ///
    /// An outage causes no error, even if the session expires. An error means that the client has
    /// been closed, or that the directory can no longer be read.
    pub async fn changes(&mut self) -> Result<Vec<MemberChange>> {
        loop {
            let changes = self.members.apply(self.updates.next().await?);
            if !changes.is_empty() {
                return Ok(changes);
            }
        }
    }
}

impl fmt::Debug for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Membership").field("members", &self.members).finish_non_exhaustive()
    }
}

impl Registration {
    /// Returns the path of the member's file.
    pub fn path(&self) -> String {
        self.path.borrow().clone()
    }

    /// Waits until the member has been registered again, and returns the path of its new file. The
    /// error is that of [`failed`](Self::failed).
    pub async fn registered_again(&mut self) -> Result<String> {
        match self.path.changed().await {
            Ok(()) => Ok(self.path()),
            Err(_) => Err(self.failed().await),
        }
    }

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
    naming: Naming,
    value: Bytes,
    /// Gets the file's path each time that the file is created.
    path: watch::Sender<String>,
}

enum Naming {
    /// The file has this path.
    Fixed(String),
    /// The file's path starts with this prefix.
    Sequential(String),
}

impl MemberFile {
    async fn create(&self) -> Result<Handle> {
        let handle = match &self.naming {
            Naming::Fixed(path) => self.create_at(path).await?,
            Naming::Sequential(prefix) => {
                let options = SequentialOptions::new().lock_delay(Duration::ZERO);
                self.client.open_sequential(prefix, &self.value, options).await?
            }
        };
        self.path.send_replace(handle.path().to_owned());
        Ok(handle)
    }

    /// Creates the file, once any earlier ephemeral file of the same name has gone.
    async fn create_at(&self, path: &str) -> Result<Handle> {
        let client = &self.client;
        let options = OpenOptions::new().create(Create::Must).ephemeral(true);
        let options = options.lock_delay(Duration::ZERO).contents(&self.value);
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
                tracing::warn!("registering {} again: {error}", *self.path.borrow());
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

//! Values that a background task keeps up to date, by reading a node again after each of its
//! events.

use std::{
    fmt::{self, Display},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::watch;

use super::support::{Task, if_found, recover};
use crate::{Client, Error, Result, Watch};

/// A value that is kept up to date in the background, until its last clone is dropped.
///
/// The value lags behind the cell by the time that an event takes, and during an outage of any
/// length it stays as it was. Where that will not do, read through the client, which is never
/// stale.
#[derive(Clone, Debug)]
pub struct Live<T> {
    latest: watch::Receiver<Latest<T>>,
    _task: Arc<Task>,
}

#[derive(Debug)]
struct Latest<T> {
    value: Value<T>,
    /// The error that has stopped the updates, if one has.
    failure: Option<Error>,
}

enum Value<T> {
    Ready(T),
    /// The value is large, so it is built only when somebody asks for it.
    Lazy(Box<dyn Fn() -> T + Send + Sync>),
}

impl<T: Clone> Value<T> {
    fn get(&self) -> T {
        match self {
            Self::Ready(value) => value.clone(),
            Self::Lazy(build) => build(),
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Value<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready(value) => value.fmt(f),
            Self::Lazy(build) => build().fmt(f),
        }
    }
}

/// Alters the state from which a [`Live`] value is built.
pub(super) struct Publisher<State, T> {
    state: Arc<RwLock<State>>,
    sender: watch::Sender<Latest<T>>,
}

impl<State, T> Publisher<State, T> {
    /// Calls `change`, which returns whether it has altered the value. No reader can take the new
    /// value before it counts as new.
    pub fn update(&self, change: impl FnOnce(&mut State) -> bool) {
        self.sender.send_if_modified(|_| change(&mut self.state.write()));
    }

    pub fn fail(self, failure: Error) {
        self.sender.send_modify(|latest| latest.failure = Some(failure));
    }
}

impl<T: Clone> Live<T> {
    /// Returns the newest value. This makes no call.
    pub fn get(&self) -> T {
        self.latest.borrow().value.get()
    }

    /// Returns the newest value and marks it as taken, so that [`changed`](Self::changed) waits for
    /// a later one.
    pub fn take(&mut self) -> T {
        self.latest.borrow_and_update().value.get()
    }

    /// Waits for a value that this clone has not yet taken. Changes that came meanwhile are merged.
    ///
    /// An outage causes no error. An error is final: the client has been closed, or the node can no
    /// longer be read.
    pub async fn changed(&mut self) -> Result<T> {
        let changed = self.latest.changed().await;
        let latest = self.latest.borrow_and_update();
        match (&latest.failure, changed) {
            (Some(failure), _) => Err(failure.clone()),
            (None, Ok(())) => Ok(latest.value.get()),
            (None, Err(_)) => Err(Error::Closed),
        }
    }

    /// Waits until the newest value is one that `wanted` accepts, and returns that value.
    pub async fn wait_for(&mut self, mut wanted: impl FnMut(&T) -> bool) -> Result<T> {
        let mut value = self.take();
        while !wanted(&value) {
            value = self.changed().await?;
        }
        Ok(value)
    }
}

impl<T: Send + Sync + 'static> Live<T> {
    /// Makes a value that `build` derives from `state` on demand. `follow` keeps the state current.
    pub(super) fn lazy<State, Follow>(
        state: State,
        build: fn(&State) -> T,
        follow: impl FnOnce(Publisher<State, T>) -> Follow,
    ) -> Self
    where
        State: Send + Sync + 'static,
        Follow: Future<Output = ()> + Send + 'static,
    {
        let state = Arc::new(RwLock::new(state));
        let shared = state.clone();
        let value = Value::Lazy(Box::new(move || build(&shared.read())));
        let (sender, latest) = watch::channel(Latest { value, failure: None });
        Self { latest, _task: Arc::new(Task(tokio::spawn(follow(Publisher { state, sender })))) }
    }

    /// Calls `read` at the start and after each event of `path`. Whenever the result is new,
    /// `convert` turns it into the value.
    pub(super) async fn start<Raw, Read>(
        client: &Client,
        path: &str,
        read: impl Fn(Client, String) -> Read + Send + Sync + 'static,
        mut convert: impl FnMut(&Raw) -> Result<T> + Send + 'static,
    ) -> Result<Self>
    where
        Raw: PartialEq + Send + 'static,
        Read: Future<Output = Result<Raw>> + Send,
    {
        // The reads bypass the cache, so that the death of this process delays no writer.
        let mut client = client.uncached();
        let path = path.to_owned();
        let mut watch = Some(client.watch(&path).await?);
        let mut last = read(client.clone(), path.clone()).await?;
        let value = Value::Ready(convert(&last)?);
        let (sender, latest) = watch::channel(Latest { value, failure: None });
        // A read that gave up would start again with no back-off, and add to an overload.
        client = client.with_timeout(None);
        let follow = async move {
            let failure = loop {
                let raw = match next_change(&client, &path, &mut watch).await {
                    Ok(()) => read(client.clone(), path.clone()).await,
                    Err(error) => Err(error),
                };
                match raw {
                    Ok(raw) if raw == last => {}
                    Ok(raw) => {
                        match convert(&raw).map(Value::Ready) {
                            Ok(value) => sender.send_modify(|latest| latest.value = value),
                            Err(error) => tracing::warn!("keeping the last good value: {error}"),
                        }
                        last = raw;
                    }
                    Err(error) => {
                        watch = None;
                        if let Err(failure) = recover(&mut client, error).await {
                            break failure;
                        }
                    }
                }
            };
            sender.send_modify(|latest| latest.failure = Some(failure));
        };
        Ok(Self { latest, _task: Arc::new(Task(tokio::spawn(follow))) })
    }
}

/// Waits until `path` may have changed. If there is no watch, this starts one and returns, since
/// changes may have been missed without it.
async fn next_change(client: &Client, path: &str, watch: &mut Option<Watch>) -> Result<()> {
    let Some(watch) = watch else {
        *watch = Some(client.watch(path).await?);
        return Ok(());
    };
    watch.next().await?;
    // One read covers all the events that are already here.
    while watch.take_event().is_some() {}
    Ok(())
}

/// Follows a setting. The value is what `parse` makes of the file at `path`, or `None` while there
/// is no such file.
///
/// Contents that do not parse are logged and passed over, so a bad push leaves the last good value
/// in place. At the start there is no good value to keep, so the call then fails with
/// [`Error::Invalid`].
///
/// ```no_run
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let parse = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().parse::<u32>();
/// let limit = rimlock_client::recipes::config(&client, "/config/limit", parse).await?;
/// println!("the limit is {}", limit.get().unwrap_or(100));
/// # Ok(()) }
/// ```
pub async fn config<T: Send + Sync + 'static, E: Display>(
    client: &Client,
    path: &str,
    mut parse: impl FnMut(&[u8]) -> Result<T, E> + Send + 'static,
) -> Result<Live<Option<T>>> {
    let read = |client: Client, path: String| async move {
        Ok(if_found(client.get(&path).await)?.map(|file| file.contents))
    };
    let name = path.to_owned();
    let convert = move |contents: &Option<Bytes>| {
        let parsed = contents.as_deref().map(&mut parse).transpose();
        parsed.map_err(|error| Error::Invalid(format!("{name}: {error}")))
    };
    Live::start(client, path, read, convert).await
}

//! Spreads numbered shards over the live workers, with no coordinator.
//!
//! | File | Use |
//! |---|---|
//! | `shard-0`, `shard-1`, ... | A shard's owner has its exclusive lock |
//! | `worker-NUMBER` | An ephemeral sequential file for each worker, with the number of shards |
//!
//! The locks alone keep a shard from having two owners. The workers' files only say how many shards
//! each should take, which `shares.rs` works out.

use std::{
    collections::{BTreeSet, VecDeque},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use rimlock_partition_map::Path;
use rimlock_proto::time::Time;
use rimlock_transport::Signal;
use tokio::sync::watch;

use super::{
    shares::Place,
    support::{Task, if_found, recover},
};
use crate::{
    Client, Entry, Error, Handle, Lock, LockOptions, Mode, Result, Sequencer, SequentialOptions,
    arguments::{lock_delay_ms, parse_path},
};

const WORKER_PREFIX: &str = "worker-";
/// No event says that a child's lock is free, so a worker that lacks shards looks this often.
const POLL_PERIOD: Duration = Duration::from_millis(250);
/// The most shards that a worker asks for at once.
const LOCKS_AT_ONCE: usize = 64;

/// A fixed number of shards, which stay evenly spread over the workers that have joined.
///
/// When a worker joins or leaves, as few shards move as possible. No shard ever has two owners, and
/// each has a sequencer of its own.
///
/// ```no_run
/// # use rimlock_client::recipes::Shards;
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let mut worker = Shards::new(&client, "/work/mail", 12).join().await?;
/// loop {
///     let shard = worker.next().await?;
///     tokio::spawn(async move {
///         tokio::select! {
///             () = shard.revoked() => {}
///             () = deliver(shard.number(), shard.sequencer()) => {}
///         }
///         // The shard is dropped here, which lets another worker take it.
///     });
/// }
/// # }
/// # async fn deliver(_: u32, _: &rimlock_client::Sequencer) {}
/// ```
#[derive(Clone, Debug)]
pub struct Shards {
    client: Client,
    directory: String,
    count: u32,
    options: LockOptions,
}

/// One worker among those that share some [`Shards`]. It joins again if its session expires.
///
/// Dropping the worker revokes its shards, and takes it out of the workers in the background.
#[derive(Debug)]
#[must_use = "dropping it leaves the workers"]
pub struct Worker {
    inbox: Arc<Inbox>,
    _task: Task,
}

/// A shard that this worker owns. Dropping it releases its lock in the background.
#[derive(Debug)]
#[must_use = "dropping it gives the shard up"]
pub struct Shard {
    number: u32,
    lock: Lock,
    /// Becomes true, or is closed, once the shard should go to another worker.
    is_wanted_back: watch::Receiver<bool>,
}

/// What a worker's task has for the application.
#[derive(Debug)]
struct Inbox {
    /// The client whose session the worker is using.
    client: Mutex<Client>,
    /// The shards that the application has yet to take. A shard is here at most once.
    shards: Mutex<VecDeque<Shard>>,
    failure: Mutex<Option<Error>>,
    changed: Signal,
}

impl Shards {
    /// The most shards in one directory.
    pub const MAX_COUNT: u32 = 4096;

    /// Refers to `count` shards in `directory`. This makes no call: the first worker creates the
    /// directory.
    pub fn new(client: &Client, directory: &str, count: u32) -> Self {
        // A worker's death must not delay the writes by which the others take over.
        let client = client.uncached();
        Self { client, directory: directory.to_owned(), count, options: LockOptions::new() }
    }

    /// Sets how long a dead worker's shards stay unavailable, from 0 to 60 s. The default is 5 s.
    #[must_use]
    pub fn lock_delay(self, delay: Duration) -> Self {
        Self { options: self.options.lock_delay(delay), ..self }
    }

    /// Joins the workers. The call fails with [`Error::Invalid`] if they have another number of
    /// shards: stop them all to change the number.
    pub async fn join(&self) -> Result<Worker> {
        let count = self.count;
        if !(1..=Self::MAX_COUNT).contains(&count) {
            return Err(Error::Invalid(format!("there are 1 to 4,096 shards, not {count}")));
        }
        lock_delay_ms(self.options.lock_delay)?;
        let inbox = Arc::new(Inbox {
            client: Mutex::new(self.client.clone()),
            shards: Mutex::default(),
            failure: Mutex::default(),
            changed: Signal::default(),
        });
        let mut balancer = Balancer {
            client: self.client.clone(),
            directory: parse_path(&self.directory)?,
            count,
            options: self.options.clone().mode(Mode::Exclusive).wait(false),
            own_file: None,
            owned: Vec::new(),
            inbox: inbox.clone(),
        };
        balancer.find_place().await?;
        Ok(Worker { inbox, _task: Task(tokio::spawn(balancer.run())) })
    }
}

impl Worker {
    /// Waits until this worker has been given another shard. Dropping the future loses nothing.
    ///
    /// An outage causes no error. An error is final, and the worker has then left: the client has
    /// been closed, or the directory can no longer be used.
    pub async fn next(&mut self) -> Result<Shard> {
        let inbox = &self.inbox;
        let take = || match inbox.failure.lock().clone() {
            Some(failure) => Some(Err(failure)),
            None => inbox.shards.lock().pop_front().map(Ok),
        };
        inbox.changed.wait_for(take).await
    }

    /// Returns the client whose session the worker is using, which after an expiry is a new one.
    /// [Close](Client::close) it before the program exits, so that the shards move at once.
    pub fn client(&self) -> Client {
        self.inbox.client.lock().clone()
    }
}

impl Shard {
    /// Returns the shard's number, from 0.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Returns the sequencer that names this ownership of the shard. Send it with each request that
    /// the shard's work makes.
    pub fn sequencer(&self) -> &Sequencer {
        self.lock.sequencer()
    }

    /// Waits until the work on the shard must stop, because the shard is
    /// [wanted back](Self::wanted_back) or its lock is [in doubt](Lock::lost). Then drop the shard.
    pub async fn revoked(&self) {
        tokio::select! {
            biased;
            () = self.lock.lost() => {}
            () = self.wanted_back() => {}
        }
    }

    /// Waits until the shard should go to another worker. It stays with this one until it is
    /// dropped, so there is time to finish the work in hand for as long as its lock is safe.
    pub async fn wanted_back(&self) {
        let _ = self.is_wanted_back.clone().wait_for(|&is_wanted| is_wanted).await;
    }

    /// Returns the lock whose holder owns the shard.
    pub fn lock(&self) -> &Lock {
        &self.lock
    }
}

/// Keeps one worker's shards at its share.
struct Balancer {
    client: Client,
    directory: Path,
    count: u32,
    options: LockOptions,
    /// The worker's file. It is `None` until the worker has made one in its present session.
    own_file: Option<Handle>,
    /// The shards that the worker has and should keep, in the order in which it took them. A sender
    /// is closed once its shard has been dropped.
    owned: Vec<(u32, watch::Sender<bool>)>,
    inbox: Arc<Inbox>,
}

impl Balancer {
    async fn run(mut self) {
        // A call that gave up would start again with no back-off, and add to an overload.
        self.client = self.client.with_timeout(None);
        let failure = loop {
            let Err(error) = self.balance().await;
            if matches!(error, Error::Expired(_)) {
                self.own_file = None;
                self.give_back_down_to(0);
            }
            if let Err(failure) = recover(&mut self.client, error).await {
                break failure;
            }
            self.inbox.client.lock().clone_from(&self.client);
        };
        self.give_back_down_to(0);
        *self.inbox.failure.lock() = Some(failure);
        self.inbox.changed.raise();
    }

    /// Takes and gives back shards whenever the workers change, until a call fails.
    async fn balance(&mut self) -> Result<Infallible> {
        let mut signal = self.client.signal_listing(self.directory.as_str())?;
        let clock = self.client.router().env().clock.clone();
        loop {
            let (place, entries) = self.find_place().await?;
            let share = place.share_of(self.count as usize);
            self.owned.retain(|(_, sender)| !sender.is_closed());
            self.give_back_down_to(share);
            if self.owned.len() < share {
                self.take_free_shards(place, share, &entries).await?;
            }
            let is_short = self.owned.len() < share;
            let next_look = if is_short { clock.now() + POLL_PERIOD } else { Time::NEVER };
            let mut dropped =
                FuturesUnordered::from_iter(self.owned.iter().map(|it| it.1.closed()));
            tokio::select! {
                biased;
                raised = signal.raised() => raised?,
                Some(()) = dropped.next() => {}
                () = clock.sleep_until(next_look) => {}
            }
        }
    }

    /// Lists the directory, and returns the worker's place with the listing. A worker that has no
    /// file there joins first.
    async fn find_place(&mut self) -> Result<(Place, Vec<Entry>)> {
        let client = &self.client;
        let directory = &self.directory;
        let count = self.count.to_string();
        loop {
            let own_file = match &self.own_file {
                Some(handle) => handle,
                None => {
                    let prefix = format!("{directory}/{WORKER_PREFIX}");
                    let created = client.open_sequential(&prefix, &count, SequentialOptions::new());
                    self.own_file.insert(created.await?)
                }
            };
            let own_path = parse_path(own_file.path())?;
            let entries = if_found(client.list_with_contents(directory.as_str()).await)?;
            let entries = entries.unwrap_or_default();
            let is_worker = |it: &&Entry| it.stat.ephemeral && it.name.starts_with(WORKER_PREFIX);
            let mut workers = Vec::from_iter(entries.iter().filter(is_worker));
            // The earliest worker decides whether a newcomer has the right number. Those with another
            // number are about to leave.
            if let Some(theirs) = workers.first().and_then(|first| first.contents.as_ref())
                && *theirs != count
            {
                let theirs = theirs.escape_ascii();
                let why = format!("the workers of {directory} have {theirs} shards, not {count}");
                // While this file is there, it could be the earliest and turn others away.
                if let Some(own_file) = self.own_file.take() {
                    own_file.close().await?;
                }
                return Err(Error::Invalid(why));
            }
            // An earlier file with another number could yet become the earliest. Waiting for it to
            // go keeps two workers with different numbers from ever both having shards.
            let agrees = |it: &&Entry| it.contents.as_ref().is_none_or(|theirs| *theirs == count);
            if workers.iter().any(|it| it.name.as_str() < own_path.name() && !agrees(it)) {
                client.router().env().clock.sleep(POLL_PERIOD).await;
                continue;
            }
            workers.retain(agrees);
            match workers.iter().position(|worker| worker.name == own_path.name()) {
                Some(rank) => return Ok((Place { rank, workers: workers.len() }, entries)),
                // Somebody has deleted or rewritten the worker's file.
                None => self.own_file = None,
            }
        }
    }

    /// Gives back the shards that were taken last. The application has done the least work on those.
    fn give_back_down_to(&mut self, share: usize) {
        for (number, sender) in self.owned.split_off(share.min(self.owned.len())) {
            sender.send_replace(true);
            self.inbox.shards.lock().retain(|shard| shard.number != number);
        }
    }

    /// Tries the shards that the listing `entries` shows as free, until the worker has its `share`.
    async fn take_free_shards(
        &mut self,
        place: Place,
        share: usize,
        entries: &[Entry],
    ) -> Result<()> {
        let locked = entries.iter().filter(|entry| entry.stat.lock.is_some());
        let locked = BTreeSet::from_iter(locked.map(|entry| entry.name.as_str()));
        let is_free = |&number: &u32| !locked.contains(shard_name(number).as_str());
        let mut free = Vec::from_iter((0..self.count).filter(is_free));
        place.order(&mut free);
        let mut untried = &free[..];
        while self.owned.len() < share && !untried.is_empty() {
            let wanted = (share - self.owned.len()).min(LOCKS_AT_ONCE).min(untried.len());
            let (numbers, rest) = untried.split_at(wanted);
            untried = rest;
            let tries = join_all(numbers.iter().map(|&number| self.try_lock(number))).await;
            for (&number, tried) in numbers.iter().zip(tries) {
                match tried {
                    Ok(lock) => self.deliver(number, lock),
                    Err(Error::Busy(_)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    async fn try_lock(&self, number: u32) -> Result<Lock> {
        let path = self.directory.join(&shard_name(number)).map_err(Error::invalid_path)?;
        self.client.lock_with(path.as_str(), self.options.clone()).await
    }

    fn deliver(&mut self, number: u32, lock: Lock) {
        let (sender, is_wanted_back) = watch::channel(false);
        self.owned.push((number, sender));
        self.inbox.shards.lock().push_back(Shard { number, lock, is_wanted_back });
        self.inbox.changed.raise();
    }
}

fn shard_name(number: u32) -> String {
    format!("shard-{number}")
}

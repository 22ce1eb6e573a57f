//! One database and one ledger for all of a server's partitions.

mod database;
mod directory;
#[cfg(feature = "faults")]
mod faults;
mod identity;
mod journal;
pub(crate) mod keys;
mod ledger;
mod mark;
#[cfg(test)]
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
mod power_cut_tests;
mod privacy;
mod segment;
mod tables;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    collections::BTreeMap,
    io,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use bytes::Bytes;
pub use directory::OpenError;
pub(crate) use directory::{Opened, open_existing};
use identity::Identity;
use keys::Key;
use parking_lot::{Mutex, RwLock};
use rimlock_proto::{Level, ServerId};
pub(crate) use tables::Tables;
use tokio::{
    sync::{mpsc, oneshot},
    task::spawn_blocking,
};
use writer::{Done, Job, Store, Writer};

use crate::{Config, life::Life, meters::DiskMeters};

/// A replica that waits for room here sends no heartbeats. So each bounds its own writes, and this
/// leaves room for those of many replicas.
const QUEUE_JOBS: usize = 1024 * 1024;
const TEND_INTERVAL: Duration = Duration::from_secs(1);

/// Keys to write, or to delete (`None`). They take effect together.
pub(crate) type Changes = Vec<(Key, Option<Bytes>)>;

/// The changes of one sync. A map, because fjall gives no order to two changes of one key.
type Batch = BTreeMap<Key, Option<Bytes>>;

/// Everything that holds the directory, so that closing need not wait for the last [`Disk`].
struct Held {
    tables: Tables,
    writer: JoinHandle<()>,
    lock: directory::Lock,
}

/// Writes take effect in the order in which they were queued, and a crash keeps the first so many.
pub(crate) struct Disk {
    pub server: ServerId,
    pub path: PathBuf,
    #[cfg(feature = "faults")]
    pub faults: Arc<faults::Faults>,
    /// The format in the file `identity`. The lock is held while that file is replaced.
    format: Mutex<Level>,
    jobs: mpsc::Sender<Job>,
    held: RwLock<Option<Held>>,
}

impl Disk {
    pub async fn open(config: &Config, life: &Arc<Life>) -> Result<Arc<Self>, OpenError> {
        let path = config.data.clone();
        let failed = |error| OpenError::new(&config.data, error);
        let opening = spawn_blocking(move || directory::open(&path));
        let opened = opening.await.map_err(|panic| failed(io::Error::other(panic)))??;
        #[cfg(feature = "faults")]
        let faults = Arc::<faults::Faults>::default();
        let writer = Writer {
            tables: opened.tables.clone(),
            mark: opened.mark,
            commit: opened.commit,
            ledger: opened.ledger,
            meters: DiskMeters::new(config),
            #[cfg(feature = "faults")]
            faults: faults.clone(),
        };
        let (jobs, mut queue) = mpsc::channel(QUEUE_JOBS);
        let (path, alarm) = (config.data.clone(), life.clone());
        let write = move || {
            let mut waiting = Vec::new();
            let ended = catch_unwind(AssertUnwindSafe(|| writer.run(&mut queue, &mut waiting)));
            if let Err(error) = ended.unwrap_or_else(|_| Err(io::Error::other("a panic"))) {
                alarm.fail(format!("cannot write to {}: {error}", path.display()));
            }
        };
        let writer = thread::Builder::new().name("rimlock-disk".into()).spawn(write);
        let held =
            Held { tables: opened.tables, writer: writer.map_err(failed)?, lock: opened.lock };
        let tend = jobs.clone();
        life.spawn(async move {
            while tend.send(Job::Tend).await.is_ok() {
                tokio::time::sleep(TEND_INTERVAL).await;
            }
        });
        Ok(Arc::new(Self {
            server: opened.server,
            path: config.data.clone(),
            #[cfg(feature = "faults")]
            faults,
            format: Mutex::new(opened.format),
            jobs,
            held: RwLock::new(Some(held)),
        }))
    }

    /// Queues `changes` to log entries. `done` is called once they are synced, and never if the
    /// disk fails. They hide what any other kind of write does to their keys.
    pub async fn append(
        &self,
        changes: Changes,
        done: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        self.jobs.send(Job::Write(Store::Ledger, changes, Box::new(done))).await.map_err(closed)
    }

    /// As [`append`](Self::append), but ends once they are synced.
    #[cfg(test)]
    pub async fn amend(&self, changes: Changes) -> io::Result<()> {
        self.queue(Store::Ledger, changes).await?.wait().await
    }

    /// Queues `changes`, and gives what tells when they are synced.
    pub async fn enqueue(&self, changes: Changes) -> io::Result<Synced> {
        self.queue(Store::Database, changes).await
    }

    async fn queue(&self, store: Store, changes: Changes) -> io::Result<Synced> {
        let (done, synced) = self.promise();
        self.jobs.send(Job::Write(store, changes, done)).await.map_err(closed)?;
        Ok(synced)
    }

    fn promise(&self) -> (Done, Synced) {
        let (done, told) = oneshot::channel();
        (Box::new(move || _ = done.send(())), Synced { told, jobs: self.jobs.clone() })
    }

    /// Ends once `changes` are synced.
    pub async fn write(&self, changes: Changes) -> io::Result<()> {
        self.enqueue(changes).await?.wait().await
    }

    /// Deletes `range` in the background, after the writes that are queued.
    pub async fn sweep(&self, range: Range<Key>) -> io::Result<()> {
        self.jobs.send(Job::Sweep(range)).await.map_err(closed)
    }

    /// Ends once all that was to be swept is gone, so that its keys may be used again. The next
    /// [`write`](Self::write) makes that last.
    pub async fn swept(&self) -> io::Result<()> {
        let (done, mut swept) = self.promise();
        self.jobs.send(Job::Swept(done)).await.map_err(closed)?;
        swept.wait().await
    }

    /// As [`sweep`](Self::sweep), but does nothing if the queue is full.
    pub fn try_sweep(&self, range: Range<Key>) {
        self.jobs.try_send(Job::Sweep(range)).ok();
    }

    /// Runs `read` on a thread that may block. It sees every write that was reported synced.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Tables) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let disk = self.clone();
        spawn_blocking(move || read(&disk.held.read().as_ref().ok_or_else(|| closed(()))?.tables))
            .await?
    }

    /// Makes every program that lacks `level` refuse this data directory from now on.
    pub async fn raise_format(self: &Arc<Self>, level: Level) -> io::Result<()> {
        assert!(level <= Level::CURRENT, "a server must be able to open its own directory");
        let disk = self.clone();
        let raise = move |_: &Tables| {
            let mut format = disk.format.lock();
            if level > *format {
                Identity { server: disk.server, format: level }.save(&disk.path)?;
                *format = level;
            }
            Ok(())
        };
        // The directory stays locked for as long as a read runs.
        self.read(raise).await
    }

    /// Finishes the queued writes, and lets go of the directory.
    pub async fn close(self: &Arc<Self>) {
        #[cfg(feature = "faults")]
        {
            self.faults.stall(false);
            self.faults.slow(Duration::ZERO);
        }
        self.jobs.send(Job::Close).await.ok();
        let disk = self.clone();
        let close = move || {
            let mut held = disk.held.write();
            if let Some(Held { tables, writer, lock }) = held.take() {
                writer.join().ok();
                drop(tables);
                drop(lock);
            }
        };
        spawn_blocking(close).await.ok();
    }
}

/// A write that is in the queue.
pub(crate) struct Synced {
    told: oneshot::Receiver<()>,
    jobs: mpsc::Sender<Job>,
}

impl Synced {
    pub async fn wait(&mut self) -> io::Result<()> {
        tokio::select! {
            biased;
            told = &mut self.told => told.map_err(closed),
            // A job that enters the queue just as it closes is neither run nor dropped.
            () = self.jobs.closed() => self.told.try_recv().map_err(closed),
        }
    }
}

pub(crate) fn to_io(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        fjall::Error::Poisoned => {
            io::Error::other("the database could not flush or compact; the disk may be full")
        }
        other => io::Error::other(format!("the database reports {other:?}")),
    }
}

fn closed<T>(_: T) -> io::Error {
    io::Error::other("the disk has failed or is closed")
}

//! A server's data directory, as a durable store of keys and values for all of its partitions.
//!
//! Log entries go to the [`ledger`], and everything else goes to a fjall [`database`]. One thread,
//! the [`writer`], makes all writes to both in the order in which they were queued, so a crash
//! keeps a prefix of all writes. The [`mark`] lets a restart tell such a prefix from data that was
//! lost.
//!
//! This layer knows the [`keys`], but not what their values mean.

mod changes;
mod database;
mod directory;
mod error;
#[cfg(feature = "faults")]
mod faults;
mod files;
mod identity;
mod journal;
pub(crate) mod keys;
mod layout;
mod ledger;
mod mark;
#[cfg(test)]
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
mod power_cut_tests;
mod privacy;
mod private_copy;
mod segment;
mod synced_data;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    io,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

pub(crate) use changes::Changes;
use directory::DirectoryLock;
pub(crate) use directory::Opened;
use error::closed;
pub(crate) use error::to_io;
use identity::Identity;
use keys::Key;
use parking_lot::{Mutex, RwLock};
pub(crate) use private_copy::PrivateCopy;
use rimlock_proto::{Level, ServerId};
pub(crate) use synced_data::SyncedData;
use tokio::{
    sync::{mpsc, oneshot},
    task::spawn_blocking,
};
use writer::{Destination, Job, OnDone, Writer};

use crate::{config::Config, error::OpenError, lifecycle::Lifecycle, meters::DiskMeters};

/// The length of the writer's queue. A replica that has to wait for room in the queue sends no
/// heartbeats. So each replica bounds its own writes, and the queue has room for those of many.
const QUEUE_JOBS: usize = 1024 * 1024;
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);

/// Everything that keeps the directory open. These parts are kept together so that
/// [`Disk::close`] can release them while references to the [`Disk`] remain.
struct Resources {
    data: SyncedData,
    writer: JoinHandle<()>,
    lock: DirectoryLock,
}

/// An open data directory. Writes take effect in the order in which they were queued.
pub(crate) struct Disk {
    /// The id of the server that the directory belongs to.
    pub server: ServerId,
    pub path: PathBuf,
    #[cfg(feature = "faults")]
    pub faults: Arc<faults::Faults>,
    /// The format in the file `identity`. The lock is held while that file is replaced.
    format: Mutex<Level>,
    jobs: mpsc::Sender<Job>,
    /// This is `None` once the disk is closed. Each read holds the lock, so closing waits for
    /// reads.
    resources: RwLock<Option<Resources>>,
}

impl Disk {
    /// Opens or makes the data directory, and starts the writer. A failed write fails `lifecycle`.
    pub async fn open(config: &Config, lifecycle: &Arc<Lifecycle>) -> Result<Arc<Self>, OpenError> {
        let path = config.data.clone();
        let failed = |error| OpenError::new(&config.data, error);
        let opening = spawn_blocking(move || directory::open(&path));
        let opened = opening.await.map_err(|panic| failed(io::Error::other(panic)))??;
        #[cfg(feature = "faults")]
        let faults = Arc::<faults::Faults>::default();
        let writer = Writer {
            data: opened.data.clone(),
            mark: opened.mark,
            commit: opened.commit,
            ledger: opened.ledger,
            meters: DiskMeters::new(config),
            #[cfg(feature = "faults")]
            faults: faults.clone(),
        };
        let (jobs, queue) = mpsc::channel(QUEUE_JOBS);
        let writer = spawn_writer(writer, queue, config.data.clone(), lifecycle.clone());
        let resources =
            Resources { data: opened.data, writer: writer.map_err(failed)?, lock: opened.lock };
        let maintenance = jobs.clone();
        lifecycle.spawn(async move {
            while maintenance.send(Job::Maintain).await.is_ok() {
                tokio::time::sleep(MAINTENANCE_INTERVAL).await;
            }
        });
        Ok(Arc::new(Self {
            server: opened.server,
            path: config.data.clone(),
            #[cfg(feature = "faults")]
            faults,
            format: Mutex::new(opened.format),
            jobs,
            resources: RwLock::new(Some(resources)),
        }))
    }

    /// Queues `changes` to log entries, for the ledger. `on_synced` is called once the changes are
    /// synced, and never if the disk fails. A change in the ledger hides whatever the database has
    /// under the same key.
    pub async fn append(
        &self,
        changes: Changes,
        on_synced: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let on_done = Box::new(on_synced);
        let job = Job::Write { destination: Destination::Ledger, changes, on_done };
        self.jobs.send(job).await.map_err(|_| closed())
    }

    /// Does what [`append`](Self::append) does, and ends once `changes` are synced.
    #[cfg(test)]
    pub async fn append_and_wait(&self, changes: Changes) -> io::Result<()> {
        self.enqueue_for(Destination::Ledger, changes).await?.wait().await
    }

    /// Queues `changes` for the database. The caller may wait on the result for their sync.
    pub async fn enqueue(&self, changes: Changes) -> io::Result<QueuedJob> {
        self.enqueue_for(Destination::Database, changes).await
    }

    async fn enqueue_for(
        &self,
        destination: Destination,
        changes: Changes,
    ) -> io::Result<QueuedJob> {
        let (on_done, queued) = self.completion();
        self.jobs.send(Job::Write { destination, changes, on_done }).await.map_err(|_| closed())?;
        Ok(queued)
    }

    /// Returns a callback for a job, and the means to wait until the writer has called it.
    fn completion(&self) -> (OnDone, QueuedJob) {
        let (sender, done) = oneshot::channel();
        (Box::new(move || _ = sender.send(())), QueuedJob { done, jobs: self.jobs.clone() })
    }

    /// Writes `changes` to the database, and ends once they are synced. All writes that were queued
    /// earlier are then synced too, even if `changes` is empty.
    pub async fn write(&self, changes: Changes) -> io::Result<()> {
        self.enqueue(changes).await?.wait().await
    }

    /// Deletes `range` in the background, after the writes that are queued. No key in the range may
    /// be written again before [`wait_for_sweeps`](Self::wait_for_sweeps) has ended.
    pub async fn sweep(&self, range: Range<Key>) -> io::Result<()> {
        self.jobs.send(Job::Sweep(range)).await.map_err(|_| closed())
    }

    /// Ends once all the keys that were to be swept are gone, so that they may be used again. The
    /// next [`write`](Self::write) makes their deletion durable.
    pub async fn wait_for_sweeps(&self) -> io::Result<()> {
        let (on_done, mut queued) = self.completion();
        self.jobs.send(Job::AwaitSweeps(on_done)).await.map_err(|_| closed())?;
        queued.wait().await
    }

    /// Does what [`sweep`](Self::sweep) does, or nothing if the queue is full.
    pub fn try_sweep(&self, range: Range<Key>) {
        self.jobs.try_send(Job::Sweep(range)).ok();
    }

    /// Runs `read` on a thread that may block. `read` sees every write that was reported synced.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&SyncedData) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let disk = self.clone();
        spawn_blocking(move || read(&disk.resources.read().as_ref().ok_or_else(closed)?.data))
            .await?
    }

    /// Makes every program that lacks `level` refuse this data directory from now on.
    pub async fn raise_format(self: &Arc<Self>, level: Level) -> io::Result<()> {
        assert!(level <= Level::CURRENT, "a server must be able to open its own directory");
        let disk = self.clone();
        let raise = move |_: &SyncedData| {
            let mut format = disk.format.lock();
            if level > *format {
                Identity { server: disk.server, format: level }.save(&disk.path)?;
                *format = level;
            }
            Ok(())
        };
        // The change runs as a read, because the directory stays locked for as long as a read runs.
        self.read(raise).await
    }

    /// Finishes the queued writes, closes the files and unlocks the directory.
    pub async fn close(self: &Arc<Self>) {
        #[cfg(feature = "faults")]
        {
            self.faults.stall(false);
            self.faults.slow(Duration::ZERO);
        }
        self.jobs.send(Job::Close).await.ok();
        let disk = self.clone();
        let close = move || {
            let mut resources = disk.resources.write();
            if let Some(Resources { data, writer, lock }) = resources.take() {
                writer.join().ok();
                drop(data);
                drop(lock);
            }
        };
        spawn_blocking(close).await.ok();
    }
}

/// Runs `writer` on a thread of its own. If the writer fails or panics, the thread fails the server
/// before it drops `queue` and the waiting callbacks, so that the first cause is the disk's.
fn spawn_writer(
    writer: Writer,
    mut queue: mpsc::Receiver<Job>,
    path: PathBuf,
    lifecycle: Arc<Lifecycle>,
) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name("rimlock-disk".into()).spawn(move || {
        let mut waiters = Vec::new();
        let ended = catch_unwind(AssertUnwindSafe(|| writer.run(&mut queue, &mut waiters)));
        if let Err(error) = ended.unwrap_or_else(|_| Err(io::Error::other("a panic"))) {
            lifecycle.fail(format!("cannot write to {}: {error}", path.display()));
        }
    })
}

/// A job that is in the writer's queue. Dropping this value does not cancel the job.
pub(crate) struct QueuedJob {
    done: oneshot::Receiver<()>,
    jobs: mpsc::Sender<Job>,
}

impl QueuedJob {
    /// Ends once the job is done, which for a write means synced.
    pub async fn wait(&mut self) -> io::Result<()> {
        tokio::select! {
            biased;
            done = &mut self.done => done.map_err(|_| closed()),
            // A job that enters the queue just as the queue closes is neither run nor dropped.
            () = self.jobs.closed() => self.done.try_recv().map_err(|_| closed()),
        }
    }
}

//! The one thread that writes. Whatever is waiting goes into one batch, under one sync.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    ops::Range,
    time::Instant,
};

use bytes::Bytes;
use fjall::PersistMode;
use tokio::sync::mpsc::{Receiver, error::TryRecvError};

use super::{
    Changes, Tables,
    directory::Mark,
    keys::{self, Key},
    to_io,
};
use crate::meters::DiskMeters;

/// A batch takes no more jobs once it is this large.
const BATCH_BYTES: usize = 4 * 1024 * 1024;
/// Keys swept between two batches: few enough that no commit notices.
const SWEEP_KEYS: usize = 256;

pub(super) type Done = Box<dyn FnOnce() + Send>;

pub(super) enum Job {
    Write(Changes, Done),
    /// Deletes keys that will never be read or written again, bit by bit.
    Sweep(Range<Key>),
    /// Is done once no sweep is left.
    Swept(Done),
    /// Syncs the mark and measures the database.
    Tend,
    Close,
}

pub(super) struct Writer {
    pub tables: Tables,
    pub mark: Mark,
    pub commit: u64,
    pub meters: DiskMeters,
    #[cfg(feature = "faults")]
    pub faults: std::sync::Arc<super::faults::Faults>,
}

/// The jobs of one turn.
#[derive(Default)]
struct Turn {
    /// A map, because fjall gives no order to two changes of one key in a batch.
    changes: BTreeMap<Key, Option<Bytes>>,
    bytes: usize,
    waiting: Vec<Done>,
    sweeps: Vec<Range<Key>>,
    swept: Vec<Done>,
    tend: bool,
    close: bool,
}

impl Turn {
    fn take(&mut self, job: Job) {
        match job {
            Job::Write(changes, done) => {
                for (key, value) in changes {
                    self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
                    self.changes.insert(key, value);
                }
                self.waiting.push(done);
            }
            Job::Sweep(range) => self.sweeps.extend((!range.is_empty()).then_some(range)),
            Job::Swept(done) => self.swept.push(done),
            Job::Tend => self.tend = true,
            Job::Close => self.close = true,
        }
    }
}

impl Writer {
    /// Ends at the first error. After a failed sync nothing is known of what the disk holds, so
    /// only a recovery may go on.
    ///
    /// `waiting` is the caller's, so that it can name the cause before anyone sees a write fail.
    pub fn run(mut self, jobs: &mut Receiver<Job>, waiting: &mut Vec<Done>) -> io::Result<()> {
        let (mut sweeps, mut swept) = (VecDeque::new(), Vec::new());
        let mut synced_mark = self.commit;
        loop {
            let mut turn = Turn::default();
            if sweeps.is_empty() {
                turn.take(jobs.blocking_recv().unwrap_or(Job::Close));
            }
            while turn.bytes < BATCH_BYTES && !turn.close {
                match jobs.try_recv() {
                    Ok(job) => turn.take(job),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => turn.close = true,
                }
            }
            waiting.append(&mut turn.waiting);
            if !waiting.is_empty() {
                self.commit(turn.changes)?;
                waiting.drain(..).for_each(|done| done());
            }
            if (turn.tend || turn.close) && synced_mark != self.commit {
                self.mark.sync()?;
                synced_mark = self.commit;
            }
            if turn.close {
                return Ok(());
            }
            if turn.tend {
                self.meters.bytes.set(self.tables.database.disk_space().map_err(to_io)? as f64);
            }
            sweeps.extend(turn.sweeps);
            if let Some(range) = sweeps.pop_front() {
                sweeps.extend(self.sweep(range)?);
            }
            swept.append(&mut turn.swept);
            if sweeps.is_empty() {
                swept.drain(..).for_each(|done| done());
            }
        }
    }

    fn commit(&mut self, changes: BTreeMap<Key, Option<Bytes>>) -> io::Result<()> {
        let started = Instant::now();
        #[cfg(feature = "faults")]
        self.faults.before_sync()?;
        let Tables { database, keyspace } = &self.tables;
        let mut batch = database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(keyspace, key, &*value),
                None => batch.remove(keyspace, key),
            }
        }
        batch.remove(keyspace, keys::receipt(self.commit));
        self.commit += 1;
        batch.insert(keyspace, keys::receipt(self.commit), []);
        batch.commit().map_err(to_io)?;
        self.meters.sync_duration.record(started.elapsed());
        self.mark.set(self.commit)
    }

    /// Deletes the first keys of `range`, and returns the rest. No sync is needed, as a sweep
    /// that a crash undoes is done again.
    fn sweep(&self, range: Range<Key>) -> io::Result<Option<Range<Key>>> {
        let Tables { database, keyspace } = &self.tables;
        let mut batch = database.batch();
        let mut rest = None;
        for item in keyspace.range(range.clone()) {
            let key = item.key().map_err(to_io)?;
            if batch.len() == SWEEP_KEYS {
                rest = Some(key.to_vec()..range.end);
                break;
            }
            batch.remove(keyspace, key);
        }
        batch.commit().map_err(to_io)?;
        Ok(rest)
    }
}

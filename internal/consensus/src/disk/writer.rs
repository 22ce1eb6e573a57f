//! The one thread that writes. The writes that wait for one store share a batch and a sync.

use std::{collections::VecDeque, io, ops::Range, time::Instant};

use bytes::Bytes;
use fjall::PersistMode;
use tokio::sync::mpsc::{Receiver, error::TryRecvError};

use super::{
    Batch, Changes, Tables,
    keys::{self, Key},
    ledger::Ledger,
    mark::Mark,
    to_io,
};
use crate::meters::DiskMeters;

/// A batch takes no more jobs once it is this large.
const BATCH_BYTES: usize = 4 * 1024 * 1024;
/// Keys swept between two batches: few enough that no commit notices.
const SWEEP_KEYS: usize = 256;
/// Syncs of the mark lie at least this many of their own durations apart, so that on a slow disk
/// they leave nine tenths of the time to the writes.
const MARK_SYNC_SPACING: u32 = 10;

pub(super) type Done = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Store {
    Database,
    Ledger,
}

pub(super) enum Job {
    Write(Store, Changes, Done),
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
    pub ledger: Ledger,
    pub meters: DiskMeters,
    #[cfg(feature = "faults")]
    pub faults: std::sync::Arc<super::faults::Faults>,
}

/// The jobs of one turn.
#[derive(Default)]
struct Turn {
    store: Option<Store>,
    changes: Batch,
    /// A write to the other store, which begins the next turn.
    later: Option<Job>,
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
            Job::Write(store, ..) if self.store.is_some_and(|ours| ours != store) => {
                self.later = Some(job);
            }
            Job::Write(store, changes, done) => {
                self.store = Some(store);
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
        let (mut sweeps, mut swept, mut later) = (VecDeque::new(), Vec::new(), None);
        let mut synced_mark = (self.commit, self.ledger.last);
        let mut next_mark_sync = Instant::now();
        // Up to this frame, the ledger may have swept keys that must not come back.
        let mut tainted = 0;
        loop {
            let mut turn = Turn::default();
            if let Some(job) = later.take() {
                turn.take(job);
            } else if sweeps.is_empty() && swept.is_empty() {
                turn.take(jobs.blocking_recv().unwrap_or(Job::Close));
            }
            while turn.bytes < BATCH_BYTES && !turn.close && turn.later.is_none() {
                match jobs.try_recv() {
                    Ok(job) => turn.take(job),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => turn.close = true,
                }
            }
            later = turn.later;
            waiting.append(&mut turn.waiting);
            match turn.store {
                Some(Store::Database) => self.commit(turn.changes)?,
                Some(Store::Ledger) => self.append(&turn.changes)?,
                None => {}
            }
            waiting.drain(..).for_each(|done| done());
            let is_mark_due = turn.close || (turn.tend && Instant::now() >= next_mark_sync);
            if is_mark_due && synced_mark != (self.commit, self.ledger.last) {
                let started = Instant::now();
                #[cfg(feature = "faults")]
                self.faults.delay_sync();
                self.mark.sync()?;
                synced_mark = (self.commit, self.ledger.last);
                next_mark_sync = started + started.elapsed() * MARK_SYNC_SPACING;
            }
            if turn.close {
                return Ok(());
            }
            if turn.tend {
                let database = self.tables.database.disk_space().map_err(to_io)?;
                self.meters.bytes.set((database + self.ledger.bytes()) as f64);
            }
            for range in turn.sweeps {
                self.ledger.forget(range.clone());
                sweeps.push_back(range);
            }
            if !turn.swept.is_empty() {
                swept.append(&mut turn.swept);
                tainted = self.ledger.last;
            }
            if let Some(range) = sweeps.pop_front() {
                sweeps.extend(self.sweep(range)?);
            } else if self.ledger.holds(tainted) {
                self.absorb()?;
            } else {
                swept.drain(..).for_each(|done| done());
            }
        }
    }

    fn append(&mut self, changes: &Batch) -> io::Result<()> {
        if self.ledger.wants_room() {
            self.absorb()?;
        }
        self.synced(|writer| writer.ledger.append(changes))
    }

    fn absorb(&mut self) -> io::Result<()> {
        self.commit(self.ledger.oldest()?)?;
        self.ledger.release_oldest();
        Ok(())
    }

    fn commit(&mut self, changes: Batch) -> io::Result<()> {
        self.synced(|Self { tables: Tables { database, keyspace, .. }, commit, .. }| {
            let mut batch = database.batch().durability(Some(PersistMode::SyncData));
            for (key, value) in changes {
                match value {
                    Some(value) => batch.insert(keyspace, key, &*value),
                    None => batch.remove(keyspace, key),
                }
            }
            batch.remove(keyspace, keys::receipt(*commit));
            *commit += 1;
            batch.insert(keyspace, keys::receipt(*commit), []);
            batch.commit().map_err(to_io)
        })
    }

    /// Times a `write` that syncs, and moves the mark past it.
    fn synced(&mut self, write: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        let started = Instant::now();
        #[cfg(feature = "faults")]
        self.faults.before_sync()?;
        write(self)?;
        self.meters.sync_duration.record(started.elapsed());
        self.mark.set(self.commit, self.ledger.last)
    }

    /// Deletes the first keys of `range`, and returns the rest. No sync is needed, as a sweep
    /// that a crash undoes is done again.
    fn sweep(&self, range: Range<Key>) -> io::Result<Option<Range<Key>>> {
        let Tables { database, keyspace, .. } = &self.tables;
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

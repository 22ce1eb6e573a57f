//! The one thread that writes to the data directory.
//!
//! The writer works in passes. Each pass takes the jobs at the head of the queue, writes their
//! changes as one batch with one sync, moves the mark, and only then tells the callers. A batch
//! goes either to the ledger or to the database, and a write for the other one ends the batch. So
//! writes reach the disk in the order of the queue, and a crash keeps a prefix of them.
//!
//! Each pass ends with one small step of *sweeping*, which deletes ranges of keys in the
//! background.

use std::{collections::VecDeque, io, ops::Range, time::Instant};

use bytes::Bytes;
use fjall::PersistMode;
use tokio::sync::mpsc::{Receiver, error::TryRecvError};

use super::{
    changes::{Batch, Changes},
    error::to_io,
    keys::{self, Key},
    ledger::Ledger,
    mark::{Mark, SyncPosition},
    synced_data::SyncedData,
};
use crate::meters::DiskMeters;

/// A batch takes no more jobs once it is this large.
const BATCH_BYTES: usize = 4 * 1024 * 1024;
/// A pass sweeps at most this many keys, which is too few to hold up the next write noticeably.
const SWEEP_KEYS: usize = 256;
/// Syncs of the mark lie at least this many of their own durations apart, so that on a slow disk
/// they leave nine tenths of the time to the writes.
const MARK_SYNC_SPACING: u32 = 10;

/// What the writer calls when a job has succeeded. It is dropped uncalled if the disk fails.
pub(super) type OnDone = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Destination {
    Database,
    Ledger,
}

pub(super) enum Job {
    /// Writes and syncs the changes.
    Write { destination: Destination, changes: Changes, on_done: OnDone },
    /// Deletes, a few at a time, keys that will never be read or written again.
    Sweep(Range<Key>),
    /// Reports when no sweep is left, and no swept key can come back from the ledger.
    AwaitSweeps(OnDone),
    /// Syncs the mark if that is due, and measures the size of the data.
    Maintain,
    /// Syncs the mark and stops the writer. Unfinished sweeps are dropped.
    Close,
}

pub(super) struct Writer {
    pub data: SyncedData,
    pub mark: Mark,
    /// The number of the database's last commit.
    pub commit: u64,
    pub ledger: Ledger,
    pub meters: DiskMeters,
    #[cfg(feature = "faults")]
    pub faults: std::sync::Arc<super::faults::Faults>,
}

/// The jobs of one pass.
#[derive(Default)]
struct Pass {
    /// Where `changes` go, or `None` if the pass has no write.
    destination: Option<Destination>,
    changes: Batch,
    /// A write for the other destination, with which the next pass begins.
    deferred: Option<Job>,
    /// The size of the keys and values that were added to `changes`.
    bytes: usize,
    write_waiters: Vec<OnDone>,
    sweeps: Vec<Range<Key>>,
    sweep_waiters: Vec<OnDone>,
    maintain: bool,
    close: bool,
}

impl Pass {
    fn add(&mut self, job: Job) {
        match job {
            Job::Write { destination, .. }
                if self.destination.is_some_and(|own| own != destination) =>
            {
                self.deferred = Some(job);
            }
            Job::Write { destination, changes, on_done } => {
                self.destination = Some(destination);
                for (key, value) in changes {
                    self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
                    self.changes.insert(key, value);
                }
                self.write_waiters.push(on_done);
            }
            Job::Sweep(range) if range.is_empty() => {}
            Job::Sweep(range) => self.sweeps.push(range),
            Job::AwaitSweeps(on_done) => self.sweep_waiters.push(on_done),
            Job::Maintain => self.maintain = true,
            Job::Close => self.close = true,
        }
    }

    /// Adds the jobs that are already queued, for as long as the pass can take them.
    fn add_queued(&mut self, jobs: &mut Receiver<Job>) {
        while self.bytes < BATCH_BYTES && !self.close && self.deferred.is_none() {
            match jobs.try_recv() {
                Ok(job) => self.add(job),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => self.close = true,
            }
        }
    }
}

/// The sweeping that is left to do.
#[derive(Default)]
struct Sweeps {
    ranges: VecDeque<Range<Key>>,
    waiters: Vec<OnDone>,
    /// The ledger's last frame when the latest waiter came. The frames up to this one may hold
    /// swept keys, which a restart would bring back. So they are absorbed before the waiters are
    /// told.
    absorb_through: Option<u64>,
}

impl Sweeps {
    fn is_idle(&self) -> bool {
        self.ranges.is_empty() && self.waiters.is_empty()
    }
}

impl Writer {
    /// Carries out `jobs` until the disk is closed, or until the first error. After a failed sync
    /// nothing is known of what the disk holds, so only a recovery may go on.
    ///
    /// `waiters` holds the callbacks of the batch that is being written. The caller owns the list,
    /// so that it can record the cause of a failure before dropping them reveals that failure.
    pub fn run(mut self, jobs: &mut Receiver<Job>, waiters: &mut Vec<OnDone>) -> io::Result<()> {
        let mut sweeps = Sweeps::default();
        let mut deferred = None;
        let mut synced_mark = self.position();
        let mut next_mark_sync = Instant::now();
        loop {
            let mut pass = Pass::default();
            if let Some(job) = deferred.take() {
                pass.add(job);
            } else if sweeps.is_idle() {
                pass.add(jobs.blocking_recv().unwrap_or(Job::Close));
            }
            pass.add_queued(jobs);
            deferred = pass.deferred;

            waiters.append(&mut pass.write_waiters);
            match pass.destination {
                Some(Destination::Database) => self.commit(pass.changes)?,
                Some(Destination::Ledger) => self.append(&pass.changes)?,
                None => {}
            }
            notify(waiters);

            let is_mark_due = pass.close || (pass.maintain && Instant::now() >= next_mark_sync);
            if is_mark_due && synced_mark != self.position() {
                next_mark_sync = self.sync_mark()?;
                synced_mark = self.position();
            }
            if pass.close {
                return Ok(());
            }
            if pass.maintain {
                let database_bytes = self.data.database.disk_space().map_err(to_io)?;
                self.meters.bytes.set((database_bytes + self.ledger.bytes()) as f64);
            }

            for range in pass.sweeps {
                self.ledger.forget(range.clone());
                sweeps.ranges.push_back(range);
            }
            if !pass.sweep_waiters.is_empty() {
                sweeps.waiters.append(&mut pass.sweep_waiters);
                sweeps.absorb_through = Some(self.ledger.last_frame);
            }
            self.advance_sweeps(&mut sweeps)?;
        }
    }

    fn position(&self) -> SyncPosition {
        SyncPosition { commit: self.commit, frame: self.ledger.last_frame }
    }

    /// Syncs the mark, and returns the earliest time for the next such sync.
    fn sync_mark(&self) -> io::Result<Instant> {
        let started = Instant::now();
        #[cfg(feature = "faults")]
        self.faults.delay_sync();
        self.mark.sync()?;
        Ok(started + started.elapsed() * MARK_SYNC_SPACING)
    }

    /// Writes `changes` to the ledger as one frame, and syncs them.
    fn append(&mut self, changes: &Batch) -> io::Result<()> {
        if self.ledger.should_reuse_oldest() {
            self.absorb_oldest_segment()?;
        }
        self.write_and_mark(|writer| writer.ledger.append(changes))
    }

    fn absorb_oldest_segment(&mut self) -> io::Result<()> {
        self.commit(self.ledger.changes_to_absorb()?)?;
        self.ledger.release_oldest();
        Ok(())
    }

    /// Writes `changes` to the database as one commit with its receipt, and syncs them.
    fn commit(&mut self, changes: Batch) -> io::Result<()> {
        self.write_and_mark(
            |Self { data: SyncedData { database, keyspace, .. }, commit, .. }| {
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
            },
        )
    }

    /// Runs and times `write`, which must sync what it writes, and then moves the mark past it.
    fn write_and_mark(
        &mut self,
        write: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        let started = Instant::now();
        #[cfg(feature = "faults")]
        self.faults.before_sync()?;
        write(self)?;
        self.meters.sync_duration.record(started.elapsed());
        self.mark.set(self.position())
    }

    /// Takes one step: deletes a few keys, or else absorbs one segment, or else tells the waiters.
    fn advance_sweeps(&mut self, sweeps: &mut Sweeps) -> io::Result<()> {
        if let Some(range) = sweeps.ranges.pop_front() {
            sweeps.ranges.extend(self.delete_first_keys(range)?);
        } else if sweeps.absorb_through.is_some_and(|frame| self.ledger.reaches_back_to(frame)) {
            self.absorb_oldest_segment()?;
        } else {
            notify(&mut sweeps.waiters);
        }
        Ok(())
    }

    /// Deletes the first keys of `range` from the database, and returns the rest of the range. No
    /// sync is needed, as a sweep that a crash undoes is done again after the restart.
    fn delete_first_keys(&self, range: Range<Key>) -> io::Result<Option<Range<Key>>> {
        let SyncedData { database, keyspace, .. } = &self.data;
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

fn notify(waiters: &mut Vec<OnDone>) {
    for on_done in waiters.drain(..) {
        on_done();
    }
}

//! One partition's vote and log. The newest entries are also in memory, where they can be read
//! before they are synced.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    io,
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
};

use openraft::{
    LogIdOptionExt, LogState, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
};
use parking_lot::Mutex;
use rimlock_proto::PartitionId;
use tokio::sync::{Notify, watch};

use super::Extent;
use crate::{
    disk::{Disk, keys},
    raft::{Entry, LogId, Types, Vote, weight},
    wire::{Wire, malformed},
};

/// Synced entries leave memory once it holds more than this.
const TAIL_BYTES: usize = 512 * 1024;
/// A message takes no more entries once it is this large.
const MESSAGE_BYTES: usize = 512 * 1024;

/// A master logs no more entries while this many appends, or this many bytes, wait for its own disk.
const BACKLOG_APPENDS: u64 = 16 * 1024;
const BACKLOG_BYTES: usize = 32 * 1024 * 1024;

/// A replica's latest vote.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ballot {
    pub vote: Option<Vote>,
    /// Whether the vote is still on its way to the disk.
    pub saving: bool,
}

#[derive(Clone)]
pub(crate) struct LogStore {
    partition: PartitionId,
    /// Where the log ended when this server last gave the replica up. It may have acknowledged all
    /// that, so it must never help to elect a replica that has less, itself included.
    pub floor: Option<LogId>,
    disk: Arc<Disk>,
    ballot: watch::Sender<Ballot>,
    tail: Arc<Mutex<Tail>>,
    append_synced: Arc<Notify>,
}

#[derive(Default)]
struct Tail {
    trimmed: Option<LogId>,
    last: Option<LogId>,
    /// The end of the log, each entry with the number of the append that brought it.
    entries: BTreeMap<u64, (u64, Entry)>,
    bytes: usize,
    appends: u64,
    synced_appends: u64,
    unsynced_bytes: usize,
    /// The index of the entry that was synced last, if any was since the start.
    synced: Option<u64>,
}

impl Tail {
    fn shrink(&mut self) {
        while self.bytes > TAIL_BYTES
            && let Some(first) = self.entries.first_entry()
            && first.get().0 <= self.synced_appends
        {
            self.bytes -= weight(&first.remove().1);
        }
    }

    fn is_backlog_full(&self) -> bool {
        self.appends - self.synced_appends >= BACKLOG_APPENDS
            || self.unsynced_bytes >= BACKLOG_BYTES
    }

    fn keep(&mut self, indexes: Range<u64>) {
        self.entries.retain(|index, _| indexes.contains(index));
        self.bytes = self.entries.values().map(|(_, entry)| weight(entry)).sum();
    }
}

impl LogStore {
    pub async fn open(disk: Arc<Disk>, partition: PartitionId) -> io::Result<Self> {
        let (vote, Extent { trimmed, last, floor, .. }) = disk
            .read(move |tables| {
                let vote = tables.get(&keys::vote(partition))?;
                let vote = vote.map(|bytes| Vote::from_bytes(&bytes)).transpose()?;
                Ok((vote, Extent::read(tables, partition)?))
            })
            .await?;
        disk.sweep(keys::entries(partition, 0..trimmed.next_index())).await?;
        Ok(Self {
            partition,
            floor,
            disk,
            ballot: watch::Sender::new(Ballot { vote, saving: false }),
            tail: Arc::new(Mutex::new(Tail { trimmed, last, ..Tail::default() })),
            append_synced: Arc::default(),
        })
    }

    pub fn is_below_floor(&self) -> bool {
        self.tail.lock().last < self.floor
    }

    pub fn synced(&self) -> Option<u64> {
        self.tail.lock().synced
    }

    /// Ends once a master may log another entry. Its followers can commit far ahead of its own
    /// disk. If openraft itself had to wait for room in the disk's queue, heartbeats would stop.
    pub async fn wait_for_room(&self) {
        loop {
            let synced = self.append_synced.notified();
            if !self.tail.lock().is_backlog_full() {
                return;
            }
            synced.await;
        }
    }

    /// Changes before openraft acts on a new vote.
    pub fn ballot(&self) -> watch::Receiver<Ballot> {
        self.ballot.subscribe()
    }

    /// The entries in `range`, or its first ones once they weigh `budget`.
    async fn read(&self, range: Range<u64>, budget: usize) -> io::Result<Vec<Entry>> {
        let (stored, recent) = {
            let tail = self.tail.lock();
            let start = range.start.max(tail.trimmed.next_index());
            let end = range.end.min(tail.last.next_index());
            if start >= end {
                return Ok(Vec::new());
            }
            let split = tail.entries.keys().next().map_or(end, |&first| first.clamp(start, end));
            let recent = tail.entries.range(split..end).map(|(_, (_, entry))| Ok(entry.clone()));
            (start..split, take(recent, budget)?)
        };
        if stored.is_empty() {
            return Ok(recent);
        }
        let partition = self.partition;
        let read = self.disk.read(move |tables| {
            let values = stored.filter_map(|index| tables.entry(partition, index).transpose());
            take(values.map(|value| Entry::from_bytes(&value?)), budget)
        });
        let stored = read.await?;
        // Under an entry that was trimmed meanwhile, the database may have one that was truncated.
        let kept = self.tail.lock().trimmed.next_index();
        let entries = stored.into_iter().chain(recent).filter(|entry| entry.log_id.index >= kept);
        take(entries.map(Ok), budget)
    }
}

fn take(entries: impl Iterator<Item = io::Result<Entry>>, budget: usize) -> io::Result<Vec<Entry>> {
    let (mut taken, mut bytes) = (Vec::new(), 0);
    for entry in entries {
        let entry = entry?;
        bytes += weight(&entry);
        taken.push(entry);
        if bytes >= budget {
            break;
        }
    }
    Ok(taken)
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        let entries = self.read(start..end, usize::MAX).await?;
        if !entries.is_sorted_by(|a, b| a.log_id.index + 1 == b.log_id.index) {
            return Err(malformed("the log has a gap"));
        }
        Ok(entries)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let entries = self.read(start..end, MESSAGE_BYTES).await?.into_iter().zip(start..);
        // A deposed master's stream may be reading while the log is trimmed or truncated. That is
        // no fault of the disk's, and openraft takes fewer entries, or none, as "try again".
        Ok(entries
            .map_while(|(entry, index)| (entry.log_id.index == index).then_some(entry))
            .collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.ballot.borrow().vote)
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let tail = self.tail.lock();
        Ok(LogState { last_purged_log_id: tail.trimmed, last_log_id: tail.last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        // Raft needs only the term and the candidate to last. That the candidate has won stays in
        // memory, or the new master and its voters would all fall silent for one more sync.
        let saved = self.ballot.borrow().vote.is_some_and(|old| old.leader_id == vote.leader_id);
        self.ballot.send_replace(Ballot { vote: Some(*vote), saving: !saved });
        if saved {
            return Ok(());
        }
        self.disk.write(vec![(keys::vote(self.partition), Some(vote.to_bytes()))]).await?;
        self.ballot.send_modify(|ballot| ballot.saving = false);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries = Vec::from_iter(entries);
        let change = |entry: &Entry| {
            (keys::entry(self.partition, entry.log_id.index), Some(entry.to_bytes()))
        };
        let changes = entries.iter().map(change).collect();
        let bytes: usize = entries.iter().map(weight).sum();
        let last = entries.last().map(|entry| entry.log_id.index);
        let number = {
            let tail = &mut *self.tail.lock();
            tail.appends += 1;
            tail.unsynced_bytes += bytes;
            for entry in entries {
                tail.last = Some(entry.log_id);
                tail.bytes += weight(&entry);
                tail.entries.insert(entry.log_id.index, (tail.appends, entry));
            }
            // Before this append counts as synced, so that its entries are applied from memory.
            tail.shrink();
            tail.appends
        };
        let tail = self.tail.clone();
        let append_synced = self.append_synced.clone();
        let done = move || {
            {
                let mut tail = tail.lock();
                tail.synced_appends = number;
                tail.unsynced_bytes -= bytes;
                tail.synced = last;
            }
            append_synced.notify_waiters();
            flushed.io_completed(Ok(()));
        };
        self.disk.append(changes, done).await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let doomed = {
            let mut tail = self.tail.lock();
            let last = last.max(tail.trimmed);
            let doomed = last.next_index()..tail.last.next_index();
            if doomed.is_empty() {
                return Ok(());
            }
            tail.last = last;
            tail.keep(0..doomed.start);
            doomed
        };
        let changes = doomed.map(|index| (keys::entry(self.partition, index), None));
        // This is not waited for, so that heartbeats are answered meanwhile. Whatever rests on the
        // shorter log, be it an entry, a vote or a checkpoint, is synced after it.
        self.disk.append(changes.collect(), || {}).await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        let doomed = {
            let mut tail = self.tail.lock();
            let doomed = tail.trimmed.next_index()..upto.index + 1;
            tail.trimmed = Some(upto);
            if tail.last.next_index() <= doomed.end {
                tail.last = Some(upto);
            }
            tail.keep(doomed.end..u64::MAX);
            doomed
        };
        // Not waited for: a crash would only leave a longer log.
        self.disk.enqueue(vec![(keys::trimmed(self.partition), Some(upto.to_bytes()))]).await?;
        self.disk.sweep(keys::entries(self.partition, doomed)).await
    }
}

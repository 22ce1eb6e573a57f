//! One partition's vote and log, as openraft's log storage.
//!
//! The newest entries, the *tail*, are also kept in memory. A master can therefore send entries to
//! its followers while its own disk is still syncing them. An entry never leaves the tail before it
//! is synced, unless it is truncated or trimmed.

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

use super::extent::Extent;
use crate::{
    disk::{Disk, keys},
    error::malformed,
    raft::{Entry, LogId, Types, Vote, entry_bytes},
    wire::Wire,
};

/// Synced entries leave the tail once the tail holds more than this.
const TAIL_BYTES: usize = 512 * 1024;
/// A message takes no more entries once it is this large.
const MESSAGE_BYTES: usize = 512 * 1024;

/// A master logs no more entries while this many appends, or this many bytes, wait for its own
/// disk.
const BACKLOG_APPENDS: u64 = 16 * 1024;
const BACKLOG_BYTES: usize = 32 * 1024 * 1024;

/// A replica's latest vote.
#[derive(Clone, Copy, Default)]
pub(crate) struct VoteState {
    pub vote: Option<Vote>,
    /// Whether the vote is still on its way to the disk.
    pub saving: bool,
}

#[derive(Clone)]
pub(crate) struct LogStore {
    partition: PartitionId,
    /// The last entry that the replica had when this server last erased it. The replica may have
    /// acknowledged all those entries, so it must never help to elect a replica that has fewer,
    /// itself included.
    pub floor: Option<LogId>,
    disk: Arc<Disk>,
    vote_state: watch::Sender<VoteState>,
    tail: Arc<Mutex<Tail>>,
    /// Wakes the writes that wait for the backlog to shrink.
    append_synced: Arc<Notify>,
}

/// The bounds of the log, and its newest entries.
#[derive(Default)]
struct Tail {
    /// The last entry that has been trimmed.
    trimmed: Option<LogId>,
    /// The log's last entry, or `trimmed` if the log is empty.
    last: Option<LogId>,
    /// The newest entries, by index.
    entries: BTreeMap<u64, TailEntry>,
    /// The size of `entries`.
    bytes: usize,
    /// How many appends there have been since the replica started.
    appends: u64,
    /// How many of those appends are synced. The disk syncs them in order.
    synced_appends: u64,
    unsynced_bytes: usize,
    /// The index of the entry that was synced last, if any was since the replica started.
    synced_index: Option<u64>,
}

struct TailEntry {
    /// The number of the append that brought the entry, which tells whether the entry is synced.
    append: u64,
    entry: Entry,
}

impl Tail {
    /// Drops the oldest synced entries while the tail is too large.
    fn shrink(&mut self) {
        while self.bytes > TAIL_BYTES
            && let Some(first) = self.entries.first_entry()
            && first.get().append <= self.synced_appends
        {
            self.bytes -= entry_bytes(&first.remove().entry);
        }
    }

    fn is_backlog_full(&self) -> bool {
        self.appends - self.synced_appends >= BACKLOG_APPENDS
            || self.unsynced_bytes >= BACKLOG_BYTES
    }

    /// Drops the entries outside `indexes`.
    fn keep(&mut self, indexes: Range<u64>) {
        self.entries.retain(|index, _| indexes.contains(index));
        self.bytes = self.entries.values().map(|held| entry_bytes(&held.entry)).sum();
    }
}

impl LogStore {
    pub async fn open(disk: Arc<Disk>, partition: PartitionId) -> io::Result<Self> {
        let (vote, Extent { trimmed, last, floor, .. }) = disk
            .read(move |data| {
                let vote = data.get(&keys::vote(partition))?;
                let vote = vote.map(|bytes| Vote::from_bytes(&bytes)).transpose()?;
                Ok((vote, Extent::read(data, partition)?))
            })
            .await?;
        // A restart may have undone the sweep of trimmed entries, or cut it short.
        disk.sweep(keys::entries(partition, 0..trimmed.next_index())).await?;
        Ok(Self {
            partition,
            floor,
            disk,
            vote_state: watch::Sender::new(VoteState { vote, saving: false }),
            tail: Arc::new(Mutex::new(Tail { trimmed, last, ..Tail::default() })),
            append_synced: Arc::default(),
        })
    }

    /// Whether the log still lacks entries that this replica had before it was erased.
    pub fn is_below_floor(&self) -> bool {
        self.tail.lock().last < self.floor
    }

    /// Returns the index of the entry that was synced last, if any was since the replica started.
    pub fn synced_index(&self) -> Option<u64> {
        self.tail.lock().synced_index
    }

    /// Ends once a master may log another entry. A master's followers can commit far ahead of the
    /// master's own disk. Writes wait here because heartbeats would stop if openraft itself had to
    /// wait for room in the disk's queue.
    pub async fn wait_for_room(&self) {
        loop {
            let synced = self.append_synced.notified();
            if !self.tail.lock().is_backlog_full() {
                return;
            }
            synced.await;
        }
    }

    /// Returns a watch on the replica's vote, which changes before openraft acts on a new vote.
    pub fn vote_state(&self) -> watch::Receiver<VoteState> {
        self.vote_state.subscribe()
    }

    /// Returns the entries in `range`, or only the first ones if their size reaches `budget`.
    async fn read(&self, range: Range<u64>, budget: usize) -> io::Result<Vec<Entry>> {
        // The indexes in `stored` come before the tail, and must be read from the disk.
        let stored;
        let recent = {
            let tail = self.tail.lock();
            let start = range.start.max(tail.trimmed.next_index());
            let end = range.end.min(tail.last.next_index());
            if start >= end {
                return Ok(Vec::new());
            }
            let split = tail.entries.keys().next().map_or(end, |&first| first.clamp(start, end));
            let recent = tail.entries.range(split..end).map(|(_, held)| Ok(held.entry.clone()));
            stored = start..split;
            take_up_to(recent, budget)?
        };
        if stored.is_empty() {
            return Ok(recent);
        }
        let partition = self.partition;
        let read = self.disk.read(move |data| {
            let values = stored.filter_map(|index| data.entry(partition, index).transpose());
            take_up_to(values.map(|value| Entry::from_bytes(&value?)), budget)
        });
        let stored = read.await?;
        // Entries that were trimmed during the read are left out. Under such an entry's key, the
        // database may have an older entry that had been truncated.
        let kept = self.tail.lock().trimmed.next_index();
        let entries = stored.into_iter().chain(recent).filter(|entry| entry.log_id.index >= kept);
        take_up_to(entries.map(Ok), budget)
    }
}

/// Collects `entries` until their size reaches `budget`.
fn take_up_to(
    entries: impl Iterator<Item = io::Result<Entry>>,
    budget: usize,
) -> io::Result<Vec<Entry>> {
    let mut taken = Vec::new();
    let mut bytes = 0;
    for entry in entries {
        let entry = entry?;
        bytes += entry_bytes(&entry);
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
        // A deposed master's stream may be reading while the log is trimmed or truncated. A gap is
        // then no fault of the disk's, so the entries simply end there. openraft takes fewer
        // entries, or none, as "try again".
        Ok(entries
            .map_while(|(entry, index)| (entry.log_id.index == index).then_some(entry))
            .collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote_state.borrow().vote)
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
        // Raft needs only the term and the candidate to be durable. The fact that the candidate has
        // won stays in memory, or the new master and its voters would all fall silent for one more
        // sync.
        let saved =
            self.vote_state.borrow().vote.is_some_and(|old| old.leader_id == vote.leader_id);
        self.vote_state.send_replace(VoteState { vote: Some(*vote), saving: !saved });
        if saved {
            return Ok(());
        }
        self.disk.write(vec![(keys::vote(self.partition), Some(vote.to_bytes()))]).await?;
        self.vote_state.send_modify(|vote_state| vote_state.saving = false);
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
        let bytes: usize = entries.iter().map(entry_bytes).sum();
        let last = entries.last().map(|entry| entry.log_id.index);
        let number = {
            let tail = &mut *self.tail.lock();
            tail.appends += 1;
            tail.unsynced_bytes += bytes;
            for entry in entries {
                tail.last = Some(entry.log_id);
                tail.bytes += entry_bytes(&entry);
                tail.entries.insert(entry.log_id.index, TailEntry { append: tail.appends, entry });
            }
            // The tail shrinks before this append counts as synced, so that the new entries are
            // still in memory when they are applied.
            tail.shrink();
            tail.appends
        };
        let tail = self.tail.clone();
        let append_synced = self.append_synced.clone();
        let on_synced = move || {
            {
                let mut tail = tail.lock();
                tail.synced_appends = number;
                tail.unsynced_bytes -= bytes;
                tail.synced_index = last;
            }
            append_synced.notify_waiters();
            flushed.io_completed(Ok(()));
        };
        self.disk.append(changes, on_synced).await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let dropped = {
            let mut tail = self.tail.lock();
            let last = last.max(tail.trimmed);
            let dropped = last.next_index()..tail.last.next_index();
            if dropped.is_empty() {
                return Ok(());
            }
            tail.last = last;
            tail.keep(0..dropped.start);
            dropped
        };
        let changes = dropped.map(|index| (keys::entry(self.partition, index), None));
        // The deletion is not waited for, so that heartbeats are answered meanwhile. Whatever rests
        // on the shorter log, be it an entry, a vote or a checkpoint, is synced after the deletion.
        self.disk.append(changes.collect(), || {}).await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        let dropped = {
            let mut tail = self.tail.lock();
            let dropped = tail.trimmed.next_index()..upto.index + 1;
            tail.trimmed = Some(upto);
            if tail.last.next_index() <= dropped.end {
                tail.last = Some(upto);
            }
            tail.keep(dropped.end..u64::MAX);
            dropped
        };
        // The write is not waited for, since a crash would only leave a longer log.
        self.disk.enqueue(vec![(keys::trimmed(self.partition), Some(upto.to_bytes()))]).await?;
        self.disk.sweep(keys::entries(self.partition, dropped)).await
    }
}

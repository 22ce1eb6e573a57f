//! The boundary between Raft and the state that it replicates.
//!
//! The user of this crate implements [`Host`] and [`Machine`]. This crate implements [`Log`], which
//! a machine is given for as long as its replica is the partition's master.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Endpoint, Epoch, PartitionId};

/// The largest entry that [`Log::append`] takes.
pub const MAX_ENTRY_BYTES: usize = 5 * 1024 * 1024;

/// One piece of a machine's state, as a key and a value. A key has 1 to 4,096 bytes.
pub type Record = (Vec<u8>, Bytes);

/// A machine's reason for refusing an entry or a record that it cannot understand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damaged(pub String);

/// The replica is no longer master in the log's epoch. An entry that was being appended may still
/// commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deposed;

/// Records that were written, or deleted (`None`).
pub type ChangedRecords<'a> = Box<dyn Iterator<Item = (Vec<u8>, Option<Bytes>)> + Send + 'a>;

/// The part of the server that owns the machines, and is told of maps and elections.
pub trait Host: Send + Sync + 'static {
    /// Tells the host that the server belongs to the cell of `map`. This call comes before any
    /// [`open`](Self::open), and again with each newer map.
    fn adopt(&self, map: &PartitionMap);

    /// Returns a new, empty machine for this server's replica of `partition`.
    fn open(&self, partition: PartitionId) -> Arc<dyn Machine>;

    /// Tells the host that this server's replica of `partition` has stopped.
    fn close(&self, partition: PartitionId);

    /// Tells the host that `master` was elected for `partition` in `epoch`. If `master` is this
    /// server, the call comes before its machine is told to [`lead`](Machine::lead).
    fn elected(&self, partition: PartitionId, epoch: Epoch, master: &Endpoint);
}

/// One replica's state, which lives in memory. A new machine equals one that loaded no records.
pub trait Machine: Send + Sync + 'static {
    /// Applies a committed entry. Entries come in order, once each.
    fn apply(&self, entry: Bytes) -> Result<(), Damaged>;

    /// Returns the records that have changed since the last call or the last
    /// [`load`](Self::load). They are saved as the next checkpoint. Nothing is applied or loaded
    /// while the iterator is in use, so it may encode each record as it is asked for.
    fn take_changes(&self) -> ChangedRecords<'_>;

    /// Replaces the state with `records`, which come in order of their keys.
    fn load(&self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged>;

    /// Tells the machine that its replica is master, and has applied every entry of earlier epochs
    /// that will ever commit. In the whole cell, this call comes at most once for each epoch of a
    /// partition.
    fn lead(&self, log: Arc<dyn Log>);

    /// Ends the leadership that [`lead`](Self::lead) began. This call comes before the next `lead`
    /// or `load`.
    fn step_down(&self);
}

/// What a partition's master can do with the replicated log, during one epoch.
pub trait Log: Send + Sync + 'static {
    /// The epoch in which this log's replica is master.
    fn epoch(&self) -> Epoch;

    /// Ends once `entry` is synced on a majority and applied on this replica. The call waits
    /// through a loss of quorum. The entry may be logged twice or in a later epoch, so the machine
    /// must check for both as it applies the entry.
    fn append(&self, entry: Bytes) -> BoxFuture<'static, Result<(), Deposed>>;

    /// Ends once a majority has confirmed this master, in messages that were sent after the call.
    /// The machine then has every entry whose `append` had ended before the call, in any epoch. The
    /// call waits through a loss of quorum, but never waits for a disk.
    fn confirm(&self) -> BoxFuture<'static, Result<(), Deposed>>;
}

//! The boundary between Raft and what it replicates.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Endpoint, Epoch, PartitionId};

/// The largest entry that [`Log::append`] takes.
pub const MAX_ENTRY_BYTES: usize = 2 * 1024 * 1024;

/// One piece of a machine's state. A key has 1 to 4,096 bytes.
pub type Record = (Vec<u8>, Bytes);

/// An entry or a record that cannot be understood.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damaged(pub String);

/// The reign has ended. An entry that was being appended may still commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deposed;

/// The server as a whole, as Raft sees it.
pub trait Host: Send + Sync + 'static {
    /// The server belongs to this cell. Comes before any [`open`](Self::open), and again with each
    /// newer map.
    fn adopt(&self, map: &PartitionMap);

    /// A new, empty machine for this server's replica of `partition`.
    fn open(&self, partition: PartitionId) -> Arc<dyn Machine>;

    /// The server no longer holds a replica of `partition`.
    fn close(&self, partition: PartitionId);

    /// `master` was elected for `partition` in `epoch`. It may be this server, before its machine
    /// is told to [`lead`](Machine::lead).
    fn elected(&self, partition: PartitionId, epoch: Epoch, master: &Endpoint);
}

/// One replica's state, which lives in memory. A new machine equals one that loaded no records.
pub trait Machine: Send + Sync + 'static {
    /// Applies a committed entry. Entries come in order, once each.
    fn apply(&self, entry: Bytes) -> Result<(), Damaged>;

    /// The records written or deleted (`None`) since the last call or [`load`](Self::load).
    fn take_changes(&self) -> Vec<(Vec<u8>, Option<Bytes>)>;

    /// Replaces the state with `records`, which come in order of their keys.
    fn load(&self, records: &mut dyn Iterator<Item = Record>) -> Result<(), Damaged>;

    /// This replica leads, and has applied every entry of earlier epochs that will ever commit.
    /// Comes at most once for an epoch, in the whole cell.
    fn lead(&self, log: Arc<dyn Log>);

    /// The reign that [`lead`](Self::lead) began is over. Comes before the next `lead` or `load`.
    fn step_down(&self);
}

/// What a leader can do, during one reign.
pub trait Log: Send + Sync + 'static {
    /// The reign's epoch.
    fn epoch(&self) -> Epoch;

    /// Ends once `entry` is synced on a majority and applied here. It waits through a loss of
    /// quorum. The entry may be logged twice or in a later epoch, so the machine must check.
    fn append(&self, entry: Bytes) -> BoxFuture<'static, Result<(), Deposed>>;

    /// Ends once a majority has confirmed this reign in messages sent after the call. The machine
    /// then has every entry whose `append` had ended before the call, in any reign. It waits
    /// through a loss of quorum, but for no disk.
    fn confirm(&self) -> BoxFuture<'static, Result<(), Deposed>>;
}

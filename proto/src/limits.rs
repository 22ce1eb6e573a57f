//! Bounds that both ends of a call know.

use std::time::Duration;

pub use rimlock_types::{MAX_FILE_BYTES, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_STEPS};

/// The most partitions of a cell.
pub const MAX_PARTITIONS: u32 = 256;
/// The longest name of a node within its directory.
pub const MAX_NAME_BYTES: usize = 255;
/// The largest gRPC message of the API.
pub const MAX_MESSAGE_BYTES: usize = 4 * 1024 * 1024;
/// The largest request of a transaction, with its names and conditions.
pub const MAX_TRANSACT_CALL_BYTES: usize = MAX_MESSAGE_BYTES - MAX_FILE_BYTES;
/// A message of a `Batch` stream, or a page of a listing, takes no more items once it has this many
/// bytes. The item that crosses the limit is still included.
pub const PAGE_BYTES: usize = 1024 * 1024;
/// The most keys or notices in one list of a KeepAlive or of its reply.
pub const PAGE_KEYS: usize = 512;
/// The most handles of one session in one partition.
pub const MAX_HANDLES: usize = 100_000;
/// The most changes that one session has in flight in one partition.
pub const MAX_SLOTS: u32 = 128 * 1024;
/// The most subscriptions of one session. Watching a directory takes two: one for the node and one
/// for its listing.
pub const MAX_SUBSCRIPTIONS: usize = 200_000;

/// The lock-delay of a handle that names none.
pub const DEFAULT_LOCK_DELAY: Duration = Duration::from_secs(5);
/// The longest lock-delay.
pub const MAX_LOCK_DELAY: Duration = Duration::from_secs(60);

/// How long a working server holds an ordinary call before it answers, if only to say that the call
/// is still waiting. A caller that hears nothing for longer can suspect the server.
pub const CALL_HOLD: Duration = Duration::from_secs(2);
/// How long a master holds an `Acquire` that is among a lock's waiters, before it answers that the
/// call is still waiting.
pub const ACQUIRE_HOLD: Duration = Duration::from_secs(20);
/// How long a server holds an `AwaitMaster` for which it has no newer master or map.
pub const AWAIT_MASTER_HOLD: Duration = Duration::from_secs(300);
/// The longest that a grantor asks a carrier to wait before its next KeepAlive.
pub const LONGEST_REST: Duration = Duration::from_millis(50);
/// The longest that an overloaded process asks a caller to stay away.
pub const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(8);

// The largest message is a nearly full batch whose last answer is a nearly full page, whose last
// child is the largest file. A second file's worth of bytes is left for metadata and framing.
const _: () = assert!(2 * PAGE_BYTES + 2 * MAX_FILE_BYTES < MAX_MESSAGE_BYTES);
// Every handle of a session can have an `Acquire` waiting, with slots to spare for other changes.
const _: () = assert!(MAX_HANDLES < MAX_SLOTS as usize);

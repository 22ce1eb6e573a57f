//! Bounds that both ends of a call know.

use std::time::Duration;

pub use rimlock_types::MAX_FILE_BYTES;

/// The largest gRPC message of the API.
pub const MAX_MESSAGE_BYTES: usize = 4 * 1024 * 1024;
/// A batch or a page is closed once it has this many bytes.
pub const PAGE_BYTES: usize = 1024 * 1024;
/// The most keys or notices in one list of a KeepAlive.
pub const PAGE_KEYS: usize = 512;
/// The most handles of one session in one partition.
pub const MAX_HANDLES: usize = 100_000;
/// The most changes that one session has in flight in one partition.
pub const MAX_SLOTS: u32 = 128 * 1024;
/// The most subscriptions of one session. Watching a directory takes two.
pub const MAX_SUBSCRIPTIONS: usize = 200_000;

/// The lock-delay of a handle that names none.
pub const DEFAULT_LOCK_DELAY: Duration = Duration::from_secs(5);
/// The longest lock-delay.
pub const MAX_LOCK_DELAY: Duration = Duration::from_secs(60);

/// A working server answers within this, if only to say that the call is still waiting.
pub const CALL_HOLD: Duration = Duration::from_secs(2);
/// The same, for an `Acquire` that is among the waiters.
pub const ACQUIRE_HOLD: Duration = Duration::from_secs(20);
/// The same, for `AwaitMaster`.
pub const AWAIT_MASTER_HOLD: Duration = Duration::from_secs(300);
/// The longest that a grantor asks a carrier to rest before its next KeepAlive.
pub const LONGEST_REST: Duration = Duration::from_millis(50);

// A full batch, closed by a full page, closed by the largest file.
const _: () = assert!(2 * PAGE_BYTES + 2 * MAX_FILE_BYTES < MAX_MESSAGE_BYTES);
const _: () = assert!(MAX_HANDLES < MAX_SLOTS as usize);

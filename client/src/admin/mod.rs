//! Calls for operators: form a cell, check its health, and see who is connected, holds and waits.
//!
//! | To | Use |
//! |---|---|
//! | See whether every partition has a master | [`status()`] |
//! | See who holds or awaits a lock, and who is holding up a change | [`locks()`] |
//! | List the sessions or the proxies | [`sessions()`], [`proxies()`] |
//! | Count the calls that have been served | [`traffic()`] |
//! | End a session | [`evict()`] |
//! | Form a new cell | [`init()`] |
//!
//! A report is gathered from many processes, each at its own moment. If some of them do not answer,
//! the report says so in its `gaps`. Reports are for people: a program must not base a decision
//! about a lock on one.

mod cell;
mod evict;
mod inspect;
mod locks;
mod sessions;
mod traffic;

pub use cell::{init, status};
pub use evict::evict;
pub use locks::{Delay, LockInfo, Locks, locks};
pub use rimlock_types::{
    CellId, CellStatus, Endpoint, Epoch, InitOptions, InvalidEndpoint, Level, PartitionId,
    PartitionStatus, ReplicaStatus, ServerId, ServerStatus,
};
pub use sessions::{SessionInfo, Sessions, sessions};
pub use traffic::{CellTraffic, Traffic, proxies, traffic};

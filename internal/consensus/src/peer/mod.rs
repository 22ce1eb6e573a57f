//! Raft's messages between the servers of a cell.

mod link;
mod maps;
mod network;
mod service;
mod snapshot;

pub(crate) use link::Links;
pub(crate) use network::Network;
pub(crate) use service::RaftService;

/// Room for a full message of entries or records, and one more of the largest size.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4 * crate::MAX_ENTRY_BYTES;

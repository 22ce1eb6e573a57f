//! The sending side of Raft's messages between the servers of a cell.
//!
//! Each server has one [`link`] to each other server, which all partitions share. A replica's
//! [`network`] turns openraft's requests into calls on those links, and notes in [`contacts`] what
//! the answers say about each follower. A [`snapshot`] travels on a connection of its own.
//!
//! The `services` layer receives the messages, with the help of [`maps`] and [`snapshot`].
//!
//! The command line filters its log by this module's path, `rimlock_consensus::peer`.

mod contacts;
mod link;
mod maps;
mod network;
pub(crate) mod snapshot;
mod spare_follower;

pub(crate) use contacts::{Contacts, LIVENESS_TIMEOUT};
pub(crate) use link::PeerLinks;
pub(crate) use maps::{IncomingMaps, MapSaved};
pub(crate) use network::Network;

use crate::machine::MAX_ENTRY_BYTES;

/// The largest message that a server takes from another. It has room for a full batch of entries or
/// records, and for one more of the largest size.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4 * MAX_ENTRY_BYTES;

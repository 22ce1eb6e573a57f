//! Rimlock's wire protocol: its messages, ids, failures and limits. Nothing here does I/O.
//!
//! The `.proto` files are the stable interface. This crate's Rust items follow them and may change
//! with any release: programs use `rimlock-client`.

pub mod acl_file;
mod calls;
mod codec;
pub mod datagram;
mod duration;
mod failure;
mod ids;
mod keep_alive;
pub mod lease;
pub mod limits;
mod lock;
pub mod time;

pub use calls::{FromReply, METHODS, Outcome, Reply, Request, too_large};
pub use duration::duration;
pub use failure::root_cause;
pub use ids::{CarrierId, HandleId, JoinNumber, Secret, SessionId, Tenure};
pub use rimlock_types::{
    CellId, DEFAULT_PORT, Endpoint, Epoch, InvalidEndpoint, InvalidSequencer, Level, Mode,
    PartitionId, Sequencer, ServerId,
};
pub use v1::{Code, Failure};

/// The generated messages and services.
#[allow(missing_docs, clippy::all)]
pub mod v1 {
    tonic::include_proto!("rimlock.v1");
}

/// The encoded descriptors of [`v1`], for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

//! Rimlock's wire protocol, and the vocabulary that every other crate shares.
//!
//! The `.proto` files are the stable interface. This crate's Rust items follow them and may change
//! with any release: programs use `rimlock-client`.

pub mod acl_file;
pub mod admin;
mod calls;
mod codec;
pub mod datagram;
pub mod drive;
mod duration;
mod endpoint;
mod failure;
pub mod frames;
mod ids;
mod level;
pub mod limits;
pub mod net;
mod sequencer;
pub mod time;
pub mod tls;

pub use calls::{Expected, METHODS, Outcome, Reply, Request};
pub use duration::duration;
pub use endpoint::{DEFAULT_PORT, Endpoint, InvalidEndpoint};
pub use ids::{
    CarrierId, CellId, Epoch, HandleId, JoinNumber, PartitionId, Secret, ServerId, SessionId,
    Tenure,
};
pub use level::Level;
pub use sequencer::{InvalidSequencer, Mode, Sequencer};
pub use v1::{Code, Failure};

/// The generated messages and services.
#[allow(missing_docs, clippy::all)]
pub mod v1 {
    tonic::include_proto!("rimlock.v1");
}

/// The encoded descriptors of [`v1`], for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

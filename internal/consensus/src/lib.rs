//! The replicated logs of one server: a Raft group for each of its partitions, on one disk.
//!
//! This crate knows nothing of files, locks or leases. It replicates opaque entries into a
//! [`Machine`], and gives the leader's machine a [`Log`].
//!
//! It is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod admin;
mod atlas;
mod cell;
mod config;
mod disk;
mod export;
mod founding;
mod group;
mod life;
mod machine;
mod members;
mod meters;
mod peer;
mod private_copy;
mod raft;
mod server;
mod store;
mod survivors;
mod wire;

pub use config::Config;
pub use disk::OpenError;
pub use machine::{Damaged, Deposed, Host, Log, MAX_ENTRY_BYTES, Machine, Record};
pub use server::Server;
pub use survivors::Survivors;

#[allow(clippy::all)]
mod pb {
    tonic::include_proto!("rimlock.consensus");
}

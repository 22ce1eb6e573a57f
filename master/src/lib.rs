//! A Rimlock server. It holds a replica of several partitions, and is the master of some.
//!
//! - `state` is what the log replicates: nodes, locks, sessions and the roster.
//! - `reign` is what a master decides: leases, the gate, reads and chores.
//! - `backup` saves the namespace, and forms a cell from what it saved.
//! - `partition`, `replicas` and `server` do their I/O.
//!
//! This crate is a part of Rimlock and may change with any release. To run a cell inside a test,
//! use `rimlock-local-cell`.

mod acl_reader;
mod backup;
mod clearance;
mod panics;
mod partition;
mod reign;
mod replicas;
mod server;
mod state;

#[allow(clippy::all)]
mod log {
    include!(concat!(env!("OUT_DIR"), "/rimlock.log.rs"));
}

pub use backup::{Backup, BackupError};
pub use reign::Settings;
pub use replicas::Replicas;
pub use server::{Config, Master, StartError};

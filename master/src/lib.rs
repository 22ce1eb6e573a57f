//! A Rimlock server. It holds a replica of several partitions, and is the master of some.
//!
//! - `state` is what the log replicates: nodes, locks, sessions and the roster.
//! - `log` has the messages that the log and the checkpoints are made of.
//! - `reign` is what a master decides: leases, the gate, reads, and the follow-ups that the state
//!   asks for.
//! - `partition`, `replicas` and `server` do the I/O for the state and the reign, which do none.
//! - `backup` saves the namespace, and forms a cell from what it saved.
//!
//! This crate is a part of Rimlock and may change with any release. To run a cell inside a test,
//! use `rimlock-local-cell`.

mod acl_reader;
mod backup;
mod clearance;
mod log;
mod panics;
mod partition;
mod reign;
mod replicas;
mod server;
mod state;

pub use backup::{Backup, BackupError};
pub use reign::Settings;
pub use replicas::Replicas;
pub use server::{Config, Master, StartError};

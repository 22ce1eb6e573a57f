//! A Rimlock server, which holds replicas of several partitions and is the master of some.
//!
//! - `state` is what the log replicates: nodes, locks, sessions and the roster.
//! - `log` has the messages that the log and the checkpoints are made of.
//! - `reign` is what a master decides: leases, the gate, reads, and the follow-ups that the state
//!   asks for.
//! - `partition`, `replicas` and `server` do the I/O for the state and the reign, which do none.
//! - `acl_checks` checks a change's caller before the reign sees the change, with the ACL files
//!   that `acl_reader` caches.
//! - `backup` saves the namespace, and forms a cell from what it saved.
//!
//! This crate is a part of Rimlock and may change with any release. To run a cell inside a test,
//! use `rimlock-local-cell`.

mod acl_checks;
mod acl_reader;
mod backup;
mod log;
mod panics;
mod partition;
mod partition_gauges;
mod reign;
mod replicas;
#[cfg(test)]
mod script_words;
mod server;
mod state;

pub use backup::{Backup, BackupError};
pub use reign::Settings;
pub use replicas::Replicas;
pub use server::{Config, Master, StartError};

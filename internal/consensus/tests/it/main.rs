//! Tests that run whole servers on loopback, and replicate a small key-value machine. `cell` and
//! `machine` are the harness.

#![allow(clippy::unwrap_used)]

mod cell;
mod churn;
mod directories;
mod failing_disks;
mod init;
mod levels;
mod machine;
mod masters;
mod members;
mod permissions;
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
mod power_cuts;
mod proxy;
mod replication;
mod slow_disks;

/// A dialer without TLS.
const PLAIN: rimlock_transport::net::Dialer = rimlock_transport::net::Dialer(None);

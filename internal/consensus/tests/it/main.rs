//! Whole servers on loopback, replicating a small key-value machine.

#![allow(clippy::unwrap_used)]

mod cell;
mod churn;
mod disks;
mod init;
mod levels;
mod machine;
mod masters;
mod members;
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
mod power_cuts;
mod proxy;
mod replication;
mod slow_disks;

const PLAIN: rimlock_transport::net::Dialer = rimlock_transport::net::Dialer(None);

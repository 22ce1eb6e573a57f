//! The systems that Rimlock is results with, as Debian installs them.

mod daemons;
mod etcd;
mod etcd_wire;
mod zookeeper;

use std::time::Duration;

pub use etcd::Etcd;
pub use zookeeper::ZooKeeper;

/// The peers' sessions have the same lease as Rimlock's.
const LEASE: Duration = rimlock_proto::lease::DEFAULT_LEASE;
/// This timeout is short, so that `write-gap` measures the servers' recovery and not a client's own
/// timeout or back-off.
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(100);

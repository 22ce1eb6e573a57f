//! The systems that Rimlock is compared with, as Debian installs them.

mod daemons;
mod etcd;
mod etcd_wire;
mod zookeeper;

use std::time::Duration;

pub use etcd::Etcd;
pub use zookeeper::ZooKeeper;

/// Rimlock's default.
const LEASE: Duration = rimlock_proto::lease::DEFAULT_LEASE;
/// Short, so that a gap in writes is the servers' and not that of a client's time-out or back-off.
const ATTEMPT: Duration = Duration::from_millis(100);

//! Paths, the ring, and which servers hold which partition.
//!
//! Node `D/C` lives in the partition that the ring gives for `D`, so siblings stay together and a
//! listing needs only one partition.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod key;
mod map;
mod path;
mod ring;
mod steps;

pub use key::Key;
pub use map::{InvalidMap, PartitionMap};
pub use path::{ACL_DIRECTORY, InvalidPath, Path};
pub use steps::{check_contents, check_steps};

//! One partition's log and checkpoints, as openraft's storage.

mod extent;
mod log;
mod snapshot;
mod state;
#[cfg(test)]
mod tests;

pub(crate) use extent::{Extent, erase};
pub(crate) use log::{Ballot, LogStore};
pub(crate) use snapshot::{Generations, Reader, SnapshotData, changes, record};
pub(crate) use state::State;

//! What a server keeps on its disk: the cell's map, and each partition's vote, log and checkpoint.
//!
//! [`LogStore`] and [`StateMachineStore`] are openraft's storage for one partition. A *checkpoint*
//! is a machine's state as records on this disk, and a *snapshot* is a checkpoint on its way from
//! one server to another. openraft calls both a snapshot.

mod extent;
mod hosted_machine;
mod log;
mod map_store;
mod snapshot;
mod state_machine;
#[cfg(test)]
mod tests;

pub(crate) use extent::{Extent, erase};
pub(crate) use hosted_machine::{HostedMachine, Leadership};
pub(crate) use log::{LogStore, VoteState};
pub(crate) use map_store::{MapStore, stored_map};
pub(crate) use snapshot::{
    CheckpointReader, Generations, Snapshot, SnapshotData, StagedSnapshot, decode_record,
    record_changes,
};
pub(crate) use state_machine::{Raft, StateMachineStore};

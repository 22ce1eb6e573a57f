//! Forming a cell, changing its servers, saving it and asking after it.

mod export;
mod init;
mod members;
mod status;
mod survey;

pub use export::Export;
pub use init::{InitOptions, Seeds, init, restore};
pub use members::{MemberChange, change_members};
pub use status::{CellStatus, PartitionStatus, ReplicaStatus, ServerStatus};
pub use survey::{require_level, status};

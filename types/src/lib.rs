//! The plain values that `rimlock-client` shares with Rimlock's servers.
//!
//! This crate is as stable as `rimlock-client`, which re-exports it. So nothing here depends on the
//! wire types, on I/O or on another crate of Rimlock.

mod endpoint;
mod ids;
mod init;
mod level;
mod sequencer;
mod status;

pub use endpoint::{DEFAULT_PORT, Endpoint, InvalidEndpoint};
pub use ids::{CellId, Epoch, PartitionId, ServerId};
pub use init::InitOptions;
pub use level::Level;
pub use sequencer::{InvalidSequencer, Mode, Sequencer};
pub use status::{CellStatus, PartitionStatus, ReplicaStatus, ServerStatus};

/// The most bytes that a file can hold.
pub const MAX_FILE_BYTES: usize = 256 * 1024;
/// The most contents that the steps of one transaction write between them: 3 MiB.
pub const MAX_TRANSACTION_BYTES: usize = 3 * 1024 * 1024;
/// The most steps of one transaction.
pub const MAX_TRANSACTION_STEPS: usize = 10_000;

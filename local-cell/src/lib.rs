//! A whole Rimlock cell in one process, for development and tests.
//!
//! It is the real thing on loopback: Raft, syncs, gRPC and a proxy.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut cell = rimlock_local_cell::LocalCell::start().await?;
//! let client = cell.client().await?;
//! let lock = client.lock("/jobs/nightly").await?;
//!
//! let master = cell.master_of("/jobs/nightly").await?;
//! cell.kill_server(master).await;
//! assert!(client.check_sequencer(lock.sequencer()).await?);
//! cell.stop().await;
//! # Ok(()) }
//! ```

mod builder;
mod cell;
mod ports;
mod relay;

pub use builder::Builder;
pub use cell::LocalCell;
pub use relay::{Direction, Relay};

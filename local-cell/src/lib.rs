//! A whole Rimlock cell in one process, for development and tests.
//!
//! Nothing is mocked. The servers run Raft and sync their data to disk, and clients reach them over
//! gRPC on loopback, by default through a proxy.
//!
//! - [`LocalCell`] is a running cell. A test can kill, stop and restart its servers and proxies.
//! - [`Builder`] starts a cell with other settings, or one whose data outlives the process.
//! - [`Relay`] goes between a client and the cell, to cut or delay the client's traffic.
//!
//! This example shows that a lock survives the crash of its master:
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

mod addresses;
mod builder;
mod cell;
mod ports;
mod relay;

pub use builder::Builder;
pub use cell::LocalCell;
pub use relay::{Direction, Relay};

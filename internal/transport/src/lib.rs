//! How Rimlock's processes reach each other: the clock, back-off, dialling, TLS, and both ends of
//! the `Batch` stream.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod backlog;
mod backoff;
pub mod batch;
mod budget;
mod clock;
pub mod deadline;
mod drive;
mod env;
mod io;
mod lease_network;
pub mod memory;
pub mod net;
mod network;
mod signal;
pub mod tls;
mod udp;

pub use backlog::{Backlog, Place};
pub use backoff::Backoff;
pub use budget::Budgets;
pub use clock::{Clock, TimeSource};
pub use drive::drive;
pub use env::Env;
pub use network::{Answer, ConnectionError, Network, PendingAnswer};
pub use signal::Signal;

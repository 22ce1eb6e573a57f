//! A Rimlock proxy: a carrier towards the masters, and a grantor towards its clients.
//!
//! A proxy holds one lease with each partition for all its clients. It answers their KeepAlives
//! itself, serves their reads from one cache, and passes each event and invalidation on to the
//! clients concerned. It keeps nothing on disk, and is a new carrier each time it starts.
//!
//! | Module | Job |
//! |---|---|
//! | `server` | Binds the ports, finds the cell, and starts afresh after a restore |
//! | `front` | Serves the clients' calls, makes the calls to masters, and keeps the time |
//! | `shards` | Divides the clients, so that the proxy can use all its cores, and joins the parts to its links |
//! | `clients` | Decides what each client is granted and told. It does no I/O |
//! | `bindings` | Tracks the sessions that one partition has bound to the proxy. It does no I/O |
//!
//! This crate is a part of Rimlock and may change with any release. To run a cell inside a test,
//! use `rimlock-local-cell`.

mod bindings;
mod clients;
mod front;
mod lease_thread;
mod server;
mod settings;
mod shards;

pub use front::Front;
pub use server::{Config, Proxy, StartError};
pub use settings::Settings;

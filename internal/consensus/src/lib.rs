//! The replicated logs of one server: a Raft group for each of its partitions, on one disk.
//!
//! This crate knows nothing of files, locks or leases. It replicates opaque entries into a
//! [`Machine`], and gives the master's machine a [`Log`] to append to. A partition's *master* is
//! its Raft leader, and an *epoch* is a Raft term. `docs/storage.md` follows one write through the
//! crate, and describes the formats on the disk.
//!
//! The crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.
//!
//! # Layers
//!
//! Each layer uses only the layers below it in this table.
//!
//! | Layer | What it does |
//! |---|---|
//! | `server`, `survivors` | Opens a server, or the data of stopped servers, for other crates |
//! | `services` | Answers the gRPC calls of other servers and of administrators |
//! | `server_state` | Holds what the services share, before and after the server has a cell |
//! | `members` | Decides on new maps: which servers the cell has, and its feature level |
//! | `cell` | Starts and erases this server's replicas as the map changes |
//! | `group` | Runs one replica: its elections, its leadership and its changes of voters |
//! | `peer` | Sends Raft's messages to the other servers |
//! | `store` | Keeps the map, and each partition's vote, log and checkpoint |
//! | `disk` | Writes keys and values durably, and recovers them after a crash |
//! | `raft` | Names openraft's types, and gives their settings and encodings |
//!
//! Below them all are the small modules that any layer may use: `config`, `error`, `lifecycle`,
//! `machine`, `meters`, `pb`, `placement` and `wire`.

mod cell;
mod config;
mod disk;
mod error;
mod group;
mod lifecycle;
mod machine;
mod members;
mod meters;
mod pb;
mod peer;
mod placement;
mod raft;
mod server;
mod server_state;
mod services;
mod store;
mod survivors;
mod wire;

pub use config::Config;
pub use error::OpenError;
pub use machine::{ChangedRecords, Damaged, Deposed, Host, Log, MAX_ENTRY_BYTES, Machine, Record};
pub use server::Server;
pub use survivors::Survivors;

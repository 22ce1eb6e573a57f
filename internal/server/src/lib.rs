//! What every serving process of Rimlock needs: a listener, the gRPC service, roles and ACLs, and
//! the HTTP port for metrics and health.
//!
//! A call passes through these modules, in order:
//!
//! | Module | Job |
//! |---|---|
//! | `listener`, `serving` | Bind the ports, accept connections, and stop them all together |
//! | `port` | Closes connections when there are too many, or when they hold too much memory |
//! | `connection` | Makes the TLS handshake, which says who is calling |
//! | `paced_io`, `http2`, `plain`, `service`, `datagrams` | Decode calls from `Batch` streams, other gRPC methods, and UDP |
//! | `client` | Bounds the memory of one connection's calls and replies |
//! | `admission` | Makes a call wait for its turn, or refuses it, when the process is short of CPU |
//! | `backend` | Hands each call to a server's masters or to a proxy, which use the rest |
//! | `routing` | Checks the call's cell, and finds its partition |
//! | `caller`, `access` | Check the caller's role, and the ACLs of what the caller reads |
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod access;
mod acl_versions;
mod admission;
mod allowed_hosts;
mod backend;
mod caller;
mod client;
mod connection;
mod datagrams;
mod fair_queue;
mod http2;
mod listener;
mod paced_io;
mod pages;
mod plain;
mod port;
mod read_turns;
mod read_window;
mod routing;
mod runtime;
mod service;
mod serving;
mod telemetry;
mod udp;

pub use access::{ACL_DIRECTORY, ADMINS_ONLY, Access, denied};
pub use admission::{Admission, CALLS_PER_SWEEP, Rank, SeenSweeps};
pub use allowed_hosts::AllowedHosts;
pub use backend::Backend;
pub use caller::{Caller, Roles};
pub use connection::Security;
pub use datagrams::answer_datagram;
pub use fair_queue::FairQueue;
pub use listener::{Listener, advertised};
pub use pages::CountedPages;
pub use port::{Occupant, Port, Slot, Standing};
pub use routing::{check_cell, partition_of};
pub use runtime::{Disk, runtime};
pub use service::routes;
pub use serving::Serving;
pub use telemetry::Telemetry;
pub use udp::{ReplySocket, ReturnPath};

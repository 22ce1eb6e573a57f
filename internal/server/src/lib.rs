//! What every serving process of Rimlock needs: a listener, the gRPC service, roles and ACLs, and
//! the HTTP port for metrics and health.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod access;
mod allowed_hosts;
mod caller;
mod connection;
mod datagrams;
mod http2;
mod listener;
mod routing;
mod runtime;
mod service;
mod telemetry;
mod udp;

pub use access::{ACL_DIRECTORY, ADMINS_ONLY, Access, denied};
pub use allowed_hosts::AllowedHosts;
pub use caller::{Caller, Roles};
pub use connection::Security;
pub use datagrams::answer_datagram;
pub use listener::{Listener, Serving, advertised};
pub use routing::{check_cell, partition_of};
pub use runtime::runtime;
pub use service::{Backend, routes};
pub use telemetry::Telemetry;
pub use udp::{ReplySocket, ReturnPath};

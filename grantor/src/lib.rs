//! What masters and proxies share. Both give leases, keep track of who caches and watches what,
//! send notices on held KeepAlives, and serve the same gRPC API.
//!
//! [`Grantor`] and [`PartitionClock`] are handed the time and do no I/O.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod access;
mod allowed_hosts;
mod batch;
mod caller;
mod clock;
mod connection;
mod datagrams;
mod deadline;
mod debts;
mod grantor;
mod holds;
mod http;
mod http2;
mod inspect;
mod listener;
mod metrics;
mod outbox;
mod policy;
mod routing;
mod runtime;
mod service;
mod udp;

pub use access::{ACL_DIRECTORY, ADMINS_ONLY, Access, denied};
pub use allowed_hosts::AllowedHosts;
pub use caller::{Caller, Roles};
pub use clock::{PartitionClock, PartitionTime};
pub use connection::Security;
pub use datagrams::answer_datagram;
pub use debts::Concern;
pub use grantor::{Admitted, Grantor, Lessee};
pub use holds::{Held, Renewal};
pub use http::Telemetry;
pub use inspect::delays;
pub use listener::{Listener, Serving, advertised};
pub use metrics::Metrics;
pub use policy::LeasePolicy;
pub use routing::{check_cell, partition_of};
pub use runtime::runtime;
pub use service::{Backend, routes};
pub use udp::{ReplySocket, ReturnPath};

/// Where a call's answer goes. It is closed once the caller has hung up.
pub type Responder = tokio::sync::oneshot::Sender<rimlock_proto::Outcome>;

/// Gives an answer to a caller, who may have hung up.
pub fn respond(responder: Responder, outcome: rimlock_proto::Outcome) {
    let _ = responder.send(outcome);
}

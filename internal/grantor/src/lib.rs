//! What gives leases. Masters and proxies both keep track of who caches and watches what, and send
//! notices on held KeepAlives.
//!
//! [`Grantor`] and [`PartitionClock`] are handed the time and do no I/O.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod clock;
mod debts;
mod grantor;
mod holds;
mod inspect;
mod metrics;
mod outbox;
mod policy;

pub use clock::{PartitionClock, PartitionTime};
pub use debts::Concern;
pub use grantor::{Admitted, Grantor, Lessee};
pub use holds::{Held, Renewal};
pub use inspect::delays;
pub use metrics::Metrics;
pub use policy::LeasePolicy;

/// Where a call's answer goes. It is closed once the caller has hung up.
pub type Responder = tokio::sync::oneshot::Sender<rimlock_proto::Outcome>;

/// Gives an answer to a caller, who may have hung up.
pub fn respond(responder: Responder, outcome: rimlock_proto::Outcome) {
    let _ = responder.send(outcome);
}

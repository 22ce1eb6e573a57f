//! What gives leases. A master is the grantor of its carriers, and a proxy of its clients.
//!
//! A [`Grantor`] knows who holds a lease from it, and what each of them caches and watches. It has
//! no way to call a carrier. Each carrier keeps one KeepAlive waiting at the grantor instead, and
//! the grantor answers that call when the lease is due a renewal or there is a notice to send.
//!
//! The grantor upholds one rule, on which "never stale" rests: once a key has been invalidated,
//! [`Grantor::awaits_ack`] is true of that key until every carrier that cached it has acknowledged
//! the invalidation or has outlived its term.
//!
//! Everything here is handed the time and does no I/O.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod busy;
mod caching;
mod carrier;
mod clock;
mod fan_out;
mod grantor;
mod held;
mod inspect;
mod invariants;
mod keep_alive;
mod key_index;
mod lag;
mod metrics;
mod outbox;
mod pending_acks;
mod policy;
mod renewals;
mod responder;
mod shard;
mod stretching;
mod watching;

pub use caching::CacheRight;
pub use carrier::KnownCarrier;
pub use clock::{LONGEST_COUNTED_SWEEP, PartitionClock, PartitionTime};
pub use grantor::Grantor;
pub use held::{HeldKeepAlive, NamedJoin};
pub use keep_alive::Admitted;
pub use lag::Lag;
pub use metrics::Metrics;
pub use pending_acks::AckSubject;
pub use policy::LeasePolicy;
pub use renewals::Renewal;
pub use responder::{Responder, respond};
pub use shard::Shard;
pub use stretching::{RequestedLeases, Stretching};
pub use watching::MAX_PROXY_SUBSCRIPTIONS;

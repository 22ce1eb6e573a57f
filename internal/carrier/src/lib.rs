//! The carrier: the side of a lease that holds it, and the cache that the lease covers.
//!
//! A client is a carrier of one session, and a proxy is a carrier of many. A master is a carrier
//! too when it reads ACL files. Each supplies a [`LeaseHandler`] for what is special to it.
//!
//! | Module | Job |
//! |---|---|
//! | `discover` | Makes first contact with a cell |
//! | `router` | Chooses the master or proxy for a call, and makes one attempt at it |
//! | `link` | Keeps one KeepAlive waiting at each grantor, and applies the replies |
//! | `cache` | Stores the results of reads, and serves them while the lease runs |
//! | `reads` | Reads through the cache |
//! | `carrier` | Holds all of that state under one lock |
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod cache;
mod carrier;
mod discover;
mod link;
mod misses;
mod pacing;
mod query;
mod reads;
mod route;
mod router;
mod timeout;

pub use cache::{Cache, CacheReader, HeldLease, Hit, Lookup, Readers};
pub use carrier::{Carrier, CarrierState, Profile};
pub use discover::{Contact, discover};
pub use link::{
    CacheAtCheckIn, LeaseHandler, LeaveCall, Links, Notice, Plan, ReceivedGrants, Scope,
    TimedGrant, Urgency,
};
pub use query::{Detail, Found, Query};
pub use reads::{Filling, Source};
pub use route::{Route, Via};
pub use router::{Router, describe_replacement};

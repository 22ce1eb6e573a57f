//! Links. A link is a carrier's stream of KeepAlives to one grantor.
//!
//! A direct carrier has one link for each partition that it uses, and a client of proxies has one
//! link for all partitions. Only the driver does I/O: the rest is handed the time.
//!
//! | File | Job |
//! |---|---|
//! | `machine.rs` | Decides when to call, how long to wait, and what to do after a failure |
//! | `driver.rs` | Carries out the machine's actions, in one task for each link |
//! | `exchange.rs` | Builds each request, and applies each reply |
//! | `links.rs`, `subscriptions.rs` | Hold the state that links share with other tasks |
//! | `handler.rs` | Defines what a client or a proxy adds to the exchange |

mod action;
mod driver;
mod exchange;
mod handler;
mod links;
mod machine;
mod scope;
#[cfg(test)]
mod script_tests;
mod subscriptions;

pub use handler::{
    CacheAtCheckIn, LeaseHandler, Notice, Plan, ReceivedGrants, TimedGrant, Urgency,
};
pub use links::{LeaveCall, Links};
pub use scope::Scope;

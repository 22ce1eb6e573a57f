//! One shard of a proxy's clients: what the proxy grants them, and what it passes on to them. This
//! code is handed the time and does no I/O.
//!
//! A master knows only the proxy. It lets a write go ahead, or a lock pass on, once the proxy has
//! acknowledged or the proxy's lease has run out. Two rules make that safe for the proxy's clients:
//!
//! 1. **The proxy never grants more than it holds.** When the proxy's lease on a partition runs
//!    out, so has every client's.
//! 2. **The proxy acknowledges only what its clients have acknowledged.** Until then it withholds
//!    its acknowledgement of an invalidation or an eviction.
//!
//! | File | Job |
//! |---|---|
//! | `state.rs` | Holds the state, to which the other files add methods |
//! | `keep_alive.rs` | Admits and holds a client's KeepAlive |
//! | `grants.rs` | Decides what a held KeepAlive is granted, by the first rule |
//! | `caching.rs` | Decides which replies a client may cache, by the first rule too |
//! | `withheld.rs` | Keeps the acknowledgements that the second rule holds back |
//! | `from_masters.rs` | Takes the masters' notices and renewals |
//! | `session_ends.rs` | Forgets, evicts and sends away clients, and counts expiries |
//! | `tick.rs` | Does what has become due, after each event and as time passes |
//! | `inspect.rs` | Lists the clients for an admin |

mod caching;
mod from_masters;
mod grants;
mod inspect;
mod keep_alive;
#[cfg(test)]
mod script_tests;
mod session_ends;
mod state;
mod tick;
mod withheld;

pub(crate) use from_masters::OwnRenewal;
pub(crate) use inspect::Inspection;
pub(crate) use session_ends::proxy_is_stopping;
pub(crate) use state::{Census, Clients};

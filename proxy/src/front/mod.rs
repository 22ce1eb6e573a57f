//! A proxy's calls: those that it serves, and those that it makes.
//!
//! [`Front`] is the driver of [`crate::clients`]. It hands each event to the shard that has the
//! client concerned: see [`crate::shards`].
//!
//! | File | Job |
//! |---|---|
//! | `state.rs` | Builds a `Front`, and says which leases it holds |
//! | `run.rs` | Runs the links, the ticks and the sending of events, and drains the proxy when it stops |
//! | `binding_calls.rs` | Sends the masters each `Attach` and each report of a session's end |
//! | `serve.rs` | Decides for each call whether to answer, forward or refuse it |
//! | `caching.rs` | Reads and writes through the cache |
//! | `forward.rs` | Passes a call on to a master |

mod binding_calls;
mod caching;
mod forward;
mod run;
mod serve;
mod state;

pub use state::Front;

//! A proxy's calls: those that it serves, and those that it makes.
//!
//! [`Front`] is the driver of [`crate::clients`]. It reads the clock, takes the carrier's lock, and
//! hands each event to that code. The one lock covers both the cache and the clients, so no
//! invalidation can come between a cache hit and the record of the client that may cache the reply.
//!
//! | File | Job |
//! |---|---|
//! | `state.rs` | Builds a `Front`, and says which leases it holds |
//! | `run.rs` | Runs the links and the tick, and drains the proxy when it stops |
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

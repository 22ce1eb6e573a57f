//! Divides a proxy's clients into shards, each under a lock of its own.
//!
//! A renewal or a cache hit takes only its own shard's lock, so the proxy can use all its cores. The
//! carrier's lock is needed for a miss, for a new subscription, and to tell a master something.
//! Whoever needs both takes the carrier's first.
//!
//! No invalidation can come between a hit and the record of the client that may cache the reply. An
//! invalidation removes the entry from the cache and then visits each shard under its lock. A hit
//! holds its shard's lock from before it looks in the cache until it has made its record.
//!
//! | File | Job |
//! |---|---|
//! | `table.rs` | Holds the shards, finds a client's, and wakes the tasks that a step has work for |
//! | `handler.rs` | Joins the shards to the proxy's links, under the carrier's lock |

mod handler;
mod table;

pub(crate) use handler::ProxyHandler;
pub(crate) use table::{ShardId, Shards};

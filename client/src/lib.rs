//! The client library of Rimlock, a lock and name service after Google's Chubby.
//!
//! A cell holds small files in directories. Any node is also a lock. Reads come from a cache that
//! is never stale, and changes take effect once, through any fail-over.
//!
//! ```no_run
//! use rimlock_client::Client;
//!
//! # async fn example() -> rimlock_client::Result<()> {
//! let client = Client::connect("127.0.0.1:7400").await?;
//! client.put("/config/motd", "hello").await?;
//! assert_eq!(client.get("/config/motd").await?.contents, "hello");
//!
//! let lock = client.lock("/jobs/nightly").await?;
//! tokio::select! {
//!     () = lock.lost() => eprintln!("the lock may have passed on"),
//!     () = run_job(lock.sequencer()) => {}
//! }
//! lock.release().await?;
//! # Ok(()) }
//! # async fn run_job(_: &rimlock_client::Sequencer) {}
//! ```
//!
//! Start at [`Client`], or at [`recipes`] for elections, registries and watched settings. It runs on
//! tokio. For tests, `rimlock-local-cell` starts a whole cell in your process.

mod acl;
pub mod admin;
mod builder;
mod client;
mod error;
mod files;
mod handle;
mod lock;
mod node;
mod options;
pub mod recipes;
mod session;
mod watch;

pub use builder::{Builder, Connections};
pub use bytes::Bytes;
pub use client::Client;
pub use error::{Error, Result};
pub use futures_util::Stream;
pub use handle::Handle;
pub use lock::Lock;
pub use node::{Acl, Entry, File, Kind, Page, Stat};
pub use options::{
    AclChange, Create, DeleteOptions, ListOptions, LockOptions, OpenOptions, PutOptions,
};
pub use rimlock_types::{InvalidSequencer, MAX_FILE_BYTES, Mode, Sequencer};
pub use session::{SessionEvent, SessionEvents, Status};
pub use watch::{Event, EventKind, Watch};

#[cfg(doctest)]
#[doc = include_str!("../../docs/recipes.md")]
struct RecipesPage;

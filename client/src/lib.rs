//! The client library of Rimlock, a lock and name service after Google's Chubby.
//!
//! A Rimlock *cell* holds small files in directories, and every file or directory is also a lock.
//! Programs use a cell to elect a primary, to find each other, and to share settings.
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
//! The library runs on tokio. `rimlock dev` starts a cell to try it on, and the crate
//! `rimlock-local-cell` starts one inside a test.
//!
//! # Where to start
//!
//! | To | Use |
//! |---|---|
//! | Read, write and list files | [`Client::get`], [`Client::put`], [`Client::list`] |
//! | Change several files together | [`Client::transact`] |
//! | Name files in the order of their creation | [`Client::put_sequential`] |
//! | Load, save, follow or mirror a whole tree | [`tree`] |
//! | Hold a lock | [`Client::lock`] |
//! | Hear of changes | [`Client::watch`] |
//! | Elect a primary, register a service, follow a setting or share work | [`recipes`] |
//! | Keep a file only while this process lives | [`Client::open`] with [`OpenOptions::ephemeral`] |
//! | Set timeouts, the lease or TLS | [`Client::builder`] |
//! | Form a cell, or see who holds what | [`admin`] |
//!
//! # What the library does for you
//!
//! - **Reads are never stale.** They are cached, and the cell holds a change back until every cache
//!   has dropped the old value. So read a file each time that you need it, and keep no copy.
//! - **Changes take effect once.** Calls are retried through fail-overs, so you need no retry loop.
//!   If the library gives up, the [`Error`] says whether the change may have happened.
//! - **The session is kept alive.** A client's *session* owns its locks and ephemeral files, and
//!   lasts for as long as the library renews its *lease* in the background.
//!
//! # When the cell is out of reach
//!
//! If the lease runs out, by default after 12 s, the session is in *jeopardy*. Its locks may then
//! pass to others, so stop the work that they protect: [`Lock::lost`] tells you when. If the cell
//! comes back within the *grace period*, by default 45 s, and has kept the session, nothing is
//! lost. Otherwise the session *expires*, and every call fails with [`Error::Expired`] until you
//! start a new session with [`Client::reconnect`].
//!
//! # Logging
//!
//! The library logs through `tracing`. At the `info` level it says why a session went into jeopardy
//! or expired. At the `debug` level it says why a session was closed and, under the target
//! `rimlock_carrier`, why a KeepAlive failed or the client moved to another proxy.

#![warn(unnameable_types)]

// These modules add methods to `Client`. The documentation lists the methods in this order, which
// puts the common ones first, and the blank lines keep rustfmt from sorting the modules.
mod builder;

mod files;
mod lock;
mod watch;

mod client;
mod handle;

mod sequential;
mod transaction;

mod acl;

pub mod admin;
mod arguments;
mod connections;
mod error;
mod node;
mod options;
mod parents;
pub mod recipes;
mod session;
pub mod tree;

pub use builder::Builder;
pub use bytes::Bytes;
pub use client::Client;
pub use connections::Connections;
pub use error::{Error, Result};
pub use futures_util::Stream;
pub use handle::Handle;
pub use lock::Lock;
pub use node::{Acl, Entry, File, Kind, Page, Stat};
pub use options::{
    AclChange, Create, DeleteOptions, ListOptions, LockOptions, OpenOptions, PutOptions,
};
pub use rimlock_types::{
    InvalidSequencer, MAX_FILE_BYTES, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_STEPS, Mode, Sequencer,
};
pub use sequential::{SequentialFile, SequentialOptions};
pub use session::{SessionEvent, SessionEvents, Status};
pub use transaction::{Committed, Step, TransactOptions, TransactionError};
pub use watch::{ChangeSignal, Event, EventKind, Watch};

#[cfg(doctest)]
#[doc = include_str!("../../docs/recipes.md")]
struct RecipesPage;

#[cfg(doctest)]
#[doc = include_str!("../../docs/tutorial.md")]
struct TutorialPage;

//! Rimlock's name service, for programs that link no client: DNS, read-only HTTP and a status page.
//!
//! A gateway is an ordinary client of the cell, and answers from that client's consistent cache.
//!
//! - `server` has the settings, and starts and stops a gateway.
//! - `cell` keeps the client connected.
//! - `dns` and `http` serve the two protocols.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = rimlock_gateway::Config::new("127.0.0.1:7400");
//! config.dns = Some("127.0.0.1:7453".parse()?);
//! let gateway = rimlock_gateway::Gateway::start(config).await?;
//! gateway.ready().await;
//! # Ok(()) }
//! ```
//!
//! This crate is a part of Rimlock, and its Rust items may change with any release. To run a
//! gateway, use `rimlock gateway`.

mod cell;
mod connections;
mod dns;
mod http;
mod listing;
mod meters;
mod server;

pub use dns::Resolver;
pub use server::{Config, Gateway, StartError};

//! Rimlock's name service, for programs that link no client: DNS, read-only HTTP and a status page.
//!
//! It is an ordinary client of the cell, and answers from that client's consistent cache.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = rimlock_gateway::Config::new("127.0.0.1:7400");
//! config.dns = Some("127.0.0.1:7453".parse()?);
//! let gateway = rimlock_gateway::Gateway::start(config).await?;
//! gateway.ready().await;
//! # Ok(()) }
//! ```

mod cell;
mod connections;
mod dns;
mod http;
mod meters;
mod server;

#[doc(hidden)]
pub use dns::Resolver;
#[doc(hidden)]
pub use server::{Config, Gateway, StartError};

//! Rimlock's real clients, proxies and masters, on a simulated clock, network and log.
//!
//! [`Cell::run`] runs a script in a simulated cell, and [`seeded::run`] runs random work under
//! random faults. Both use one thread, and do exactly the same each time for the same seed.

mod cell;
mod datagrams;
mod history;
mod log;
mod network;
mod process;
pub mod seeded;
mod world;

pub use cell::{Cell, Plan};
pub use history::{History, Node, Stay};
pub use log::Log;
pub use network::{Message, Trap, Weather};
pub use process::{Death, Process};
pub use world::World;

//! Rimlock's real clients, proxies and masters, on a simulated clock, network and log.
//!
//! [`Cell::run`] runs a script in a simulated cell, [`seeded::run`] runs random work under random
//! faults, and [`overload::run`] runs a crowd against a slow CPU. All use one thread, and do exactly
//! the same each time for the same seed.
//!
//! From the bottom up: the [`Scheduler`] keeps true time, the [`Network`] says which messages pass,
//! a [`Process`] has a clock and a CPU of its own and can pause or crash, and a [`Log`] stands
//! in for a partition's Raft group. The [`History`] records every committed state, for the checks.

mod call;
mod cell;
mod cpu;
mod datagrams;
mod history;
mod interceptor;
mod log;
mod network;
pub mod overload;
mod process;
mod process_env;
mod replica;
mod report;
mod rng;
mod scheduler;
pub mod seeded;
mod stream;

pub use cell::{Cell, Plan};
pub use history::{History, JoinRecord, Node};
pub use interceptor::{Interceptor, Message};
pub use log::Log;
pub use network::{Network, NetworkConditions};
pub use process::{Crash, Process};
pub use scheduler::Scheduler;

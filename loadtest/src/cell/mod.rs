//! The coordinator's view of the cell under test, and of the child processes of a run.
//!
//! The children are the generators and, unless the campaign names an existing cell, the servers and
//! proxies. [`Cell`] holds them all, and [`Process`] controls one of them.

mod command;
mod launch;
mod links;
mod meter;
mod ports;
mod process;
mod state;
mod throttle;

#[cfg(feature = "peers")]
pub use command::exec_command;
pub use links::ActiveFault;
#[cfg(feature = "peers")]
pub use ports::free_addresses;
pub use process::Process;
pub use state::{Cell, FaultSupport, sum_of_epochs};

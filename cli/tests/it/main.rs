//! The `rimlock` program, tested from outside with real processes.
#![allow(clippy::unwrap_used)]

mod acl_files;
mod backup;
mod bad_input;
mod cell;
mod certificates;
mod crashes;
mod docs;
mod files;
mod gateway;
mod hooks;
mod inspect;
mod lock;
mod long_running;
mod members;
mod mirror;
mod process;
mod recipes;
mod security;
mod terminal;
mod watch;

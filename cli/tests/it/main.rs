//! Tests of the `rimlock` program from outside, with real processes.
//!
//! `process` and `cell` are the harness. Every other module tests one group of commands.
#![allow(clippy::unwrap_used)]

mod acl_files;
mod backup;
mod bad_input;
mod cell;
mod certificates;
mod connections;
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
mod sharing;
mod terminal;
mod transactions;
mod tree_mirror;
mod trees;
mod watch;

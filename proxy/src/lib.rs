//! A Rimlock proxy: a carrier upstream and a grantor downstream.
//!
//! It holds one lease with each partition for all its clients, answers their KeepAlives itself,
//! serves reads from one cache, and fans events and invalidations out to the clients concerned. It
//! keeps nothing on disk, and is a new carrier each time it starts.
//!
//! This crate is a part of Rimlock and may change with any release. To run a cell inside a test,
//! use `rimlock-local-cell`.

mod bindings;
mod clients;
mod front;
mod server;

pub use front::{Front, Settings};
pub use server::{Config, Proxy, StartError};

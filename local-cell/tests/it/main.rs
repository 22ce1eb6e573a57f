//! Tests of a whole cell, through the client library.
#![allow(clippy::unwrap_used)]

mod balancers;
mod caching;
mod events;
mod failover;
mod greed;
mod locks;
mod namespace;
mod probes;
mod relay;
mod streams;
mod support;
mod trees;
mod udp;
mod wire;

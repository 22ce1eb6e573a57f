//! The seeded run, and scripts for the races that need exact timing.

// Scripts are closures and helpers, which the exemption for tests does not reach.
#![allow(clippy::unwrap_used)]

mod access;
mod acl_trees;
mod cache;
mod capacity;
mod crashes;
mod directories;
mod events;
mod gate;
mod large_directories;
mod lateness;
mod leases;
mod limits;
mod locks;
mod logs;
mod memory;
mod overload;
mod proxies;
mod restores;
mod retries;
mod seeds;
mod sessions;
mod sharing;
mod slowness;
mod support;
mod terms;
mod transactions;

//! The types that are generated from `proto/`: the disk format, and the messages between servers.

#![allow(clippy::all)]

tonic::include_proto!("rimlock.consensus");

//! Tests of a gateway in front of a real cell.
#![allow(clippy::unwrap_used)]

mod dns;
mod http;
mod large_directories;
mod limits;
mod outages;
mod support;
